"""Draws of a prior's unknown numbers, given the counts.

There are only a few, but a million draws pin them far from where any chain starts. So a population
first finds the posterior, and independent chains then propose from a law fitted to it.
"""

import math
import warnings
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from pkjax._hyperpriors import from_line, to_line, typical
from pkjax.fitting.species.counts import Abundances
from pkjax.posterior.diagnostics.convergence import ess, rhat
from pkjax.priors.base import Prior, Scalar
from pkjax.priors.levy import LevyPrior

Points = Float[np.ndarray, "chain unknowns"]  # each on the real line
LogDensity = Callable[[Points], Float[np.ndarray, " chain"]]

NUM_CHAINS = 32
_SEARCH_STEPS, _STEPS_TO_A_CULL, _MOST_SEARCHES = 100, 10, 10
_CULLED_BELOW = 15.0  # in log density, from the best chain's
_FITTING_STEPS = 60
_FREEDOM = 4  # of the Student-t proposal
_THINNINGS = (1, 4, 16)
_MOST_RHAT = 1.03
_LEAST_EFFECTIVE = 0.25  # as a share of the draws


class Learned(NamedTuple):
    """Draws of each unknown number, and for a `LevyPrior` of its latent."""

    values: dict[str, Float[np.ndarray, "chain draw"]]
    latent: Float[np.ndarray, "chain draw"] | None


def learn(prior: Prior, seen: Abundances, rng: np.random.Generator, length: int) -> Learned:
    """`length` draws from each chain. It must run with float64 on."""
    laws, has_latent = dict(sorted(prior.hyperpriors.items())), isinstance(prior, LevyPrior)
    if not laws and not has_latent:
        return Learned({}, None)

    def at(point: Array) -> tuple[Scalar, dict[str, Scalar]]:
        each = {name: from_line(law, point[j]) for j, (name, law) in enumerate(laws.items())}
        values = {name: value for name, (value, _) in each.items()}
        total = seen.log_probability(prior.bind(values), point[-1] if has_latent else None)
        total += sum(log_prior for _, log_prior in each.values())
        return jnp.where(jnp.isfinite(total), total, -jnp.inf), values

    at_each = jax.jit(lambda points: lax.map(at, points, batch_size=NUM_CHAINS))

    def log_density(points: Points) -> np.ndarray:
        return np.array(at_each(points)[0])

    centre = [float(to_line(law, jnp.asarray(typical(law), float))) for law in laws.values()]
    centre += [math.log(seen.num_draws)] * has_latent
    points = _search(log_density, rng, centre + rng.normal(size=(NUM_CHAINS, len(centre))))
    trace = _sample(log_density, rng, points, points[:, None], _FITTING_STEPS, 1)
    trace = _sample(log_density, rng, trace[:, -1], trace, _FITTING_STEPS, 1)
    for thin in _THINNINGS:
        trace = _sample(log_density, rng, trace[:, -1], trace, max(length, _FITTING_STEPS), thin)
        if all(map(_has_mixed, np.moveaxis(trace, -1, 0))):
            break
    else:
        warnings.warn(
            "The chains of the prior's unknown numbers have not mixed, so the answers may be "
            "biased. Give those numbers narrower hyperpriors, or fix one of them.",
            RuntimeWarning,
            stacklevel=3,
        )
    trace = trace[:, -length:]
    values = jax.jit(jax.vmap(jax.vmap(lambda point: at(point)[1])))(trace)
    return Learned(jax.device_get(values), trace[..., -1] if has_latent else None)


def _has_mixed(trace: Float[np.ndarray, "chain draw"]) -> bool:
    is_long = (ess(trace) or 0) > _LEAST_EFFECTIVE * trace.size
    return is_long and (rhat(trace) or math.inf) < _MOST_RHAT


def _search(log_density: LogDensity, rng: np.random.Generator, points: Points) -> Points:
    """Differential evolution (ter Braak 2006), until the best chain has stopped climbing."""
    log_p = log_density(points)
    if log_p.max() == -np.inf:
        raise ValueError(
            "These counts have no probability under this prior at any usual value of its unknown "
            "numbers. Widen the hyperpriors."
        )
    for _ in range(_MOST_SEARCHES):
        best = log_p.max()
        for step in range(_SEARCH_STEPS):
            if step % _STEPS_TO_A_CULL == 0:  # a straggler moves to where a better chain is
                level = min(np.median(log_p), log_p.max() - _CULLED_BELOW)
                is_kept = (log_p >= level) & (log_p > -np.inf)
                others = rng.choice(np.flatnonzero(is_kept), len(points))
                kept = np.where(is_kept, np.arange(len(points)), others)
                points, log_p = points[kept], log_p[kept]
            gaps = rng.permutation(points) - rng.permutation(points)
            jitter = 10 ** rng.uniform(-5, 0, points.shape) * rng.normal(size=points.shape)
            new = points + 2 ** rng.uniform(-2, 1, (len(points), 1)) * gaps + jitter
            points, log_p = _test(rng, points, log_p, new, log_density(new))
        if log_p.max() < best + 1:
            break
    return points


def _sample(
    log_density: LogDensity,
    rng: np.random.Generator,
    points: Points,
    past: Float[np.ndarray, "chain earlier unknowns"],
    length: int,
    thin: int,
) -> Float[np.ndarray, "chain draw unknowns"]:
    """Each draw takes an independent proposal and a random walk's, both shaped like the `past`."""
    past, d = past.reshape(-1, points.shape[1]), points.shape[1]
    mean, log_p, trace = past.mean(0), log_density(points), []
    root = np.linalg.cholesky(np.atleast_2d(np.cov(past.T)) + 1e-14 * np.eye(d))

    def log_proposal(points: Points) -> np.ndarray:
        distances = (np.linalg.solve(root, (points - mean).T) ** 2).sum(0)
        return -(_FREEDOM + d) / 2 * np.log1p(distances / _FREEDOM)

    for step in range(length * thin):
        far, near = rng.normal(size=(2, *points.shape)) @ root.T
        new = mean + far / np.sqrt(rng.chisquare(_FREEDOM, (len(points), 1)) / _FREEDOM)
        back = log_proposal(points) - log_proposal(new)
        points, log_p = _test(rng, points, log_p, new, log_density(new), back)
        new = points + 2.4 / math.sqrt(d) * near
        points, log_p = _test(rng, points, log_p, new, log_density(new))
        if (step + 1) % thin == 0:
            trace.append(points)
    return np.stack(trace, 1)


def _test(
    rng: np.random.Generator,
    points: Points,
    log_p: np.ndarray,
    new: Points,
    new_log_p: np.ndarray,
    log_ratio: np.ndarray | float = 0.0,
) -> tuple[Points, np.ndarray]:
    passes = log_p - rng.exponential(size=len(points)) < new_log_p + log_ratio
    return np.where(passes[:, None], new, points), np.where(passes, new_log_p, log_p)
