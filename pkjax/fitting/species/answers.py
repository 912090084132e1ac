"""`pk.species`, and the answers that it gives."""

import math
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from pkjax._backend.arrays import cast
from pkjax._checks import as_count, as_generator
from pkjax._wording import counted
from pkjax.fitting.species.counts import Abundances
from pkjax.fitting.species.learning import NUM_CHAINS, Learned, learn
from pkjax.fitting.species.unseen import Discoveries, discoveries
from pkjax.generative.precision import host_float64
from pkjax.posterior.text import align
from pkjax.priors.base import Prior
from pkjax.priors.hierarchical import Hierarchical

_MOST_FURTHER_DRAWS = 10**15
_MOST_SIMULATED = 10**10  # new species, over all the posterior draws
_ANSWERS_KEPT = 64


class Species:
    """The result of `pk.species`. Arrays lead with (chain, draw).

    Each posterior draw has one future, so the answers for different `m` belong together.

    Attributes:
        prior: the prior that was given.
        num_draws: the individuals counted, which is n.
        num_species: the species among them, which is k.
        hyperparameters: posterior draws of each of the prior's unknown numbers.
    """

    def __init__(
        self, prior: Prior, _seen: Abundances, _learned: Learned, _length: int, _seed: int
    ) -> None:
        self.prior, self.num_draws, self.num_species = prior, _seen.num_draws, _seen.num_species
        self.hyperparameters: dict[str, Float[np.ndarray, "chain draw"]] = _learned.values
        self._seen, self._learned, self._seed = _seen, _learned, _seed
        self._shape = NUM_CHAINS, _length
        self._discoveries: Discoveries | None = None
        self._answers: dict[int, tuple[np.ndarray, np.ndarray]] = {}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_discoveries": None}  # it holds programs, and the seed remakes it

    def discovery(self, m: int = 0) -> Float[np.ndarray, "chain draw"]:
        """The chance that draw n + m + 1 is of a species not seen before it.

        This is the missing mass, or surplus, after `m` more draws. One less it is the coverage.

        Args:
            m: the number of further draws.

        Returns:
            Posterior draws of that chance. Their mean is the predictive probability.

        Raises:
            ValueError: if `m` is no whole number from zero, or too large to simulate.
        """
        return self._after(m)[1].reshape(self._shape).copy()

    def new_species(self, m: int) -> Int[np.ndarray, "chain draw"]:
        """The number of species that `m` more draws would add to those seen.

        Args:
            m: the number of further draws.

        Returns:
            Posterior draws of that number.

        Raises:
            ValueError: if `m` is no whole number from zero, or too large to simulate.
        """
        return self._after(m)[0].reshape(self._shape).copy()

    def __repr__(self) -> str:
        rows = [["", "mean", "5%", "95%"]]
        for name, draws in (
            self.hyperparameters | {"chance of a new one": self.discovery()}
        ).items():
            rows.append(
                [name, *(f"{a:.3g}" for a in (draws.mean(), *np.quantile(draws, [0.05, 0.95])))]
            )
        title = f"{self.num_species:,} species in {counted(self.num_draws, 'draw')}"
        return "\n".join([title, *align(rows)])

    def _after(self, m: Any) -> tuple[np.ndarray, np.ndarray]:
        m = as_count("m", int(m) if isinstance(m, float) and m.is_integer() else m, least=0)
        if m not in self._answers:
            if m:
                self._check_work(m)
            with host_float64():
                found = self._simulate(m)
            self._answers = dict([*self._answers.items()][-_ANSWERS_KEPT:]) | {m: found}
        return self._answers[m]

    def _simulate(self, m: int) -> tuple[np.ndarray, np.ndarray]:
        size = math.prod(self._shape)
        if self._discoveries is None:
            rng, prior = np.random.default_rng([self._seed, 0]), cast(self.prior, np.float64)
            self._discoveries = discoveries(prior, self._seen, self._learned, size, rng)
        new, chance = np.zeros(size, np.int64), np.zeros(size)
        spent, is_open = np.zeros(size), np.ones(size, bool)
        for waits, missing in self._discoveries(np.random.default_rng([self._seed, 1])):
            times = spent + waits.cumsum(0)
            found, spent = (times <= m).sum(0), times[-1]
            if (ended := np.flatnonzero(is_open & (found < len(times)))).size:
                chance[ended], is_open[ended] = missing()[found[ended], ended], False
            new += found
            if not is_open.any():
                break
        if not np.isfinite(chance).all():
            raise FloatingPointError(
                "The unseen species' mass is not finite in some draws. Keep the prior's numbers "
                "away from the ends of their ranges."
            )
        return new, chance

    def _check_work(self, m: int) -> None:
        like = self.prior.bind(self.hyperparameters).like_pitman_yor()
        sigma, n = max(float(np.max(like[0])) if like else 0.0, 1e-6), self.num_draws
        growth = math.expm1(sigma * math.log1p(m / n)) / sigma
        work = self.discovery().max() * n * growth * math.prod(self._shape)
        if m > _MOST_FURTHER_DRAWS or work > _MOST_SIMULATED:
            raise ValueError(
                f"m = {m:,} is too far ahead to simulate, as every new species is drawn. Ask about "
                "fewer draws, or pass a smaller num_samples to pk.species."
            )


def species(prior: Prior, counts: Any, *, seed: Any = 0, num_samples: int = 64) -> Species:
    """Learn a prior's unknown numbers from counts of species, and predict those still unseen.

    The species may be words, alleles or any other labels. The work is done in float64.

    Args:
        prior: the prior, with a NumPyro distribution in place of each number to be learned.
        counts: how often each species was seen: a list, an array, a Series or a `Counter`. A count
            of zero is ignored.
        seed: an integer or a JAX key.
        num_samples: draws to keep from each of 32 chains.

    Returns:
        A `Species`, with `hyperparameters`, `discovery(m)` and `new_species(m)`.

    Raises:
        ValueError: for a count that is negative, fractional or missing, for a `Hierarchical` prior,
            or for more species than the prior allows.

    Examples:
        >>> import pkjax as pk
        >>> found = pk.species(pk.PitmanYor(0.5, 1.0), [5, 2, 1, 1])
        >>> round(float(found.discovery().mean()), 1)  # (θ + σk) / (θ + n)
        0.3
    """
    if not isinstance(prior, Prior) or isinstance(prior, Hierarchical):
        raise ValueError(
            "species takes one ungrouped prior and then the counts, as in "
            f"species(PitmanYor(0.5, 1.0), counts), but was given {prior!r:.80}."
        )
    seen, length = Abundances.of(counts), as_count("num_samples", num_samples)
    if seen.num_species > (prior.most_clusters or math.inf):
        raise ValueError(
            f"The counts have {seen.num_species:,} species, but {prior!r} allows only "
            f"{prior.most_clusters:,}. Raise components, or leave it out."
        )
    rng = as_generator(seed)
    with host_float64():
        learned = learn(cast(prior, np.float64), seen, rng, length)
    return Species(prior, seen, learned, length, int(rng.integers(2**63)))
