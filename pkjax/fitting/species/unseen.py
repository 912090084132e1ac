"""The species not yet seen, in the order in which further draws would find them.

That order is size-biased. Each species comes with the number of draws until it is found, so the
cost follows the new species and not the draws. Every function must run with float64 on.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from pkjax._checks import as_key
from pkjax.fitting.species.counts import Abundances
from pkjax.fitting.species.learning import Learned
from pkjax.priors.base import Prior, log_occupied_mass
from pkjax.priors.finite_mixture import FiniteMixture
from pkjax.priors.generalized_gamma import NormalizedGeneralizedGamma
from pkjax.priors.levy import LevyPrior
from pkjax.priors.pitman_yor import DirichletProcess, NormalizedStable, PitmanYor
from pkjax.priors.stable_pk import StablePK
from pkjax.random.basic import split
from pkjax.random.stable import draw_tilted_stable

Each = Float[np.ndarray, " draws"]  # one number for each posterior draw
Block = Float[np.ndarray, "species draws"]

_SPECIES_AT_ONCE = 128
_DEAR_SPECIES_AT_ONCE = 16
_NEVER = 1e18  # draws, which is the most that a Poisson variate may expect


class Found(NamedTuple):
    """The next few species.

    Attributes:
        waits: the draws after the last discovery, up to and including this one.
        missing: gives the share of all the mass that is unseen during each wait.
    """

    waits: Block
    missing: Callable[[], Block]


Discoveries = Callable[[np.random.Generator], Iterator[Found]]


def discoveries(
    prior: Prior, seen: Abundances, learned: Learned, size: int, rng: np.random.Generator
) -> Discoveries:
    """A way to draw the future of each of `size` posterior draws."""
    values = {name: a.ravel() for name, a in learned.values.items()}
    each, (n, k) = partial(_for_each, prior, values, size), (seen.num_draws, seen.num_species)
    bound: Any = prior.bind(values)
    counts = seen.counts

    def latent_of(prior: Prior, key: PRNGKeyArray) -> tuple:
        return prior.draw_latent(key, jnp.asarray(counts), n)

    if isinstance(prior, PitmanYor | DirichletProcess | NormalizedStable):
        sigma, theta = (np.broadcast_to(a, size) for a in (bound.sigma, bound.theta))
        return partial(_by_sticks, sigma, theta + sigma * k, n - sigma * k)
    if isinstance(prior, FiniteMixture):
        gamma = np.broadcast_to(bound.gamma, size)
        if prior.components:
            empty = np.full(size, prior.components - k)
        else:
            log_ratio = np.log1p(-bound.p) - gamma * np.logaddexp(0, each(latent_of)(rng))
            empty = rng.negative_binomial(k + 1, -np.expm1(log_ratio))
        return partial(_by_sticks, -gamma, gamma * empty, n + gamma * k)
    if isinstance(prior, NormalizedGeneralizedGamma):
        sigma, power = np.broadcast_to(bound.sigma, size), bound.tau + np.exp(each(latent_of)(rng))
        atoms = partial(_stable_atoms, sigma, power, each(_stable_total))
        return partial(_by_clocks, atoms, np.log(rng.gamma(n - sigma * k)))
    if isinstance(prior, LevyPrior):
        assert learned.latent is not None
        log_u, log_seen = each(partial(_levy_masses, counts))(rng, learned.latent.ravel())
        atoms = partial(_levy_atoms, each(_levy_block), log_u)
        return partial(_by_clocks, atoms, log_seen)
    if isinstance(prior, StablePK):  # whose latent holds both totals, so the masses are not needed
        latent = each(latent_of)(rng)
        totals = latent.log_total - np.logaddexp(0, latent.log_odds), latent.log_total
    else:
        totals = each(partial(_raw_totals, counts, n))(rng)
    return partial(_by_breaking, each(_break_off), *totals)


def _for_each(prior: Prior, values: dict[str, Each], size: int, function: Callable) -> Callable:
    """`function(prior, key, ...)`, which ends with an `exhausted` flag, for each posterior draw."""

    def one(own: tuple) -> tuple:
        return function(prior.bind(own[0]).with_arrays(), *own[1:])

    # In turn, so that no rejection loop waits for another's.
    program = jax.jit(lambda key, *rest: lax.map(one, (values, split(key, size), *rest)))

    def run(rng: np.random.Generator, *rest: Any) -> Any:
        made, exhausted = jax.device_get(program(as_key(int(rng.integers(2**63))), *rest))
        if np.any(exhausted):
            raise RuntimeError(
                "A rejection loop reached its bound, which would bias the answer. Keep the prior's "
                "numbers away from the ends of their ranges."
            )
        return made

    return run


def _waits(rng: np.random.Generator, missing: Block) -> Block:
    with np.errstate(divide="ignore", over="ignore"):
        return 1 + np.floor(rng.standard_exponential(missing.shape) / -np.log1p(-missing))


def _by_sticks(sigma: Each, unseen: Each, seen: Each, rng: np.random.Generator) -> Iterator[Found]:
    """For weights that are Dirichlet, with these shapes in all on the `unseen` and the `seen`."""

    def shares(rest: np.ndarray, taken: np.ndarray) -> np.ndarray:
        # A finite mixture's last component leaves nothing, but for rounding.
        rest = rng.standard_gamma(np.where(rest > -sigma / 2 * (sigma < 0), rest, 0))
        return rest / np.maximum(rest + rng.standard_gamma(taken, rest.shape), 1e-300)

    left, steps = shares(unseen, seen), np.arange(1, _SPECIES_AT_ONCE + 1)[:, None]
    while True:
        after = left * shares(unseen + sigma * steps, 1 - sigma).cumprod(0)
        missing = np.vstack([left, after[:-1]])
        yield Found(_waits(rng, missing), missing.copy)
        left, unseen = after[-1], unseen + sigma * _SPECIES_AT_ONCE


def _by_breaking(
    break_off: Callable, log_left: Each, log_total: Each, rng: np.random.Generator
) -> Iterator[Found]:
    """For any Lévy measure that can break a size-biased mass from a surplus."""
    while True:
        log_left, before = break_off(rng, log_left)
        missing = np.exp(before.T - log_total)
        yield Found(_waits(rng, missing), missing.copy)


def _break_off(prior: Prior, key: PRNGKeyArray, log_left: Array) -> tuple:
    def one(log_left: Array, key: PRNGKeyArray) -> tuple[Array, Any]:
        new = prior.measure().break_off(key, log_left)
        return new.log_rest, (log_left, new.exhausted)

    scanned: Any = lax.scan(one, log_left, split(key, _DEAR_SPECIES_AT_ONCE))
    log_left, (before, exhausted) = scanned
    return (log_left, before), exhausted


def _raw_totals(counts: np.ndarray, n: int, prior: Prior, key: PRNGKeyArray) -> tuple:
    (latent_key, mass_key, raw_key), sizes = split(key, 3), jnp.asarray(counts)
    latent, lost = prior.draw_latent(latent_key, sizes, n)
    log_masses, stuck = prior.draw_log_masses(mass_key, latent, sizes)
    log_masses, log_surplus, exhausted = prior.to_raw(raw_key, latent, log_masses, sizes, n)
    log_total = jnp.logaddexp(log_occupied_mass(log_masses, sizes), log_surplus)
    return (log_surplus, log_total), lost | stuck | exhausted


class _Atoms(NamedTuple):
    """Some atoms of a Poisson process, each of which has an exponential clock of its mass's rate.

    Attributes:
        log_gaps: the time from the last clock that rang to each one's.
        log_rest: gives the mass of all the atoms that are still silent after these.
    """

    log_gaps: Block
    log_masses: Block
    log_rest: Callable[[], Each]


def _by_clocks(
    atoms: Callable[[np.random.Generator], Iterator[_Atoms]],
    log_seen: Each,
    rng: np.random.Generator,
) -> Iterator[Found]:
    """In continuous time, the species already seen are drawn at the rate of their total mass.

    So no wait depends on the rest, which may be drawn for one block and forgotten for the next.
    """
    for log_gaps, log_masses, log_rest in atoms(rng):
        masses = np.exp(log_masses - log_seen)
        after = 1 + masses.cumsum(0)
        with np.errstate(over="ignore"):
            repeats = (after - masses) * np.exp(log_gaps + log_seen)
        waits = 1.0 + rng.poisson(np.fmin(repeats, _NEVER))
        yield Found(waits, partial(_missing, masses, log_rest, log_seen))
        log_seen = log_seen + np.log(after[-1])


def _missing(masses: Block, log_rest: Callable[[], Each], log_seen: Each) -> Block:
    unseen = masses[::-1].cumsum(0)[::-1] + np.exp(log_rest() - log_seen)
    return unseen / (1 + unseen[0])


def _log_gaps(log_times: Block, log_start: Each) -> Block:
    before = np.vstack([log_start, log_times[:-1]])
    with np.errstate(divide="ignore"):
        return log_times + np.log(-np.expm1(np.minimum(before - log_times, 0)))


def _stable_atoms(
    sigma: Each, power: Each, total: Callable, rng: np.random.Generator
) -> Iterator[_Atoms]:
    """With masses scaled so that the first tilt is one. Clocks ring at unit rate in its `power`."""
    last, log_tilt = power, np.zeros(len(power))
    while True:
        powers = last + rng.standard_exponential((_SPECIES_AT_ONCE, len(power))).cumsum(0)
        log_tilts = np.log(powers / power) / sigma
        with np.errstate(divide="ignore"):
            log_masses = np.log(rng.standard_gamma(1 - sigma, powers.shape)) - log_tilts
        own = rng.spawn(1)[0]  # so that asking for the rest changes no later draw
        log_rest = partial(total, own, np.log(powers[-1]), log_tilts[-1])
        yield _Atoms(_log_gaps(log_tilts, log_tilt), log_masses, log_rest)
        last, log_tilt = powers[-1], log_tilts[-1]


def _stable_total(prior: Any, key: PRNGKeyArray, log_power: Array, log_tilt: Array) -> tuple:
    log_total, exhausted = draw_tilted_stable(key, prior.sigma, log_power, times_tilt=True)
    return log_total - log_tilt, exhausted


def _levy_masses(counts: np.ndarray, prior: Any, key: PRNGKeyArray, latent: Array) -> tuple:
    log_u = prior.log_u(latent)
    log_masses, exhausted = prior.draw_tilted_masses(key, log_u, jnp.asarray(counts, float))
    return (log_u, jax.nn.logsumexp(log_masses)), exhausted


def _levy_atoms(block: Callable, log_u: Each, rng: np.random.Generator) -> Iterator[_Atoms]:
    while True:
        log_times, log_masses, log_rest = block(rng, log_u)
        yield _Atoms(_log_gaps(log_times.T, log_u), log_masses.T, log_rest.copy)
        log_u = log_times[:, -1]


def _levy_block(prior: Any, key: PRNGKeyArray, log_u: Array) -> tuple:
    after = prior.laplace_exponent(log_u)
    *made, exhausted = prior.draw_timed_atoms(key, _DEAR_SPECIES_AT_ONCE, after)
    return made, exhausted
