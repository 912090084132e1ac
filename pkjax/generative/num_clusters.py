"""The prior law of the number of clusters."""

import itertools
import math
from collections.abc import Iterable
from functools import lru_cache, partial, singledispatch

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from pkjax._backend.arrays import cast
from pkjax._checks import as_count
from pkjax._hyperpriors import Distribution, from_line
from pkjax.generative.precision import host_float64
from pkjax.priors.base import Prior
from pkjax.priors.gibbs import GibbsPrior
from pkjax.priors.levy import LevyPrior
from pkjax.priors.quadrature import Window, find_window

Law = Float[np.ndarray, " n"]

_TOLERANCE = 1e-4
_NEGLIGIBLE = 1e-12
_MOST_WORK = 10**10  # rows times clusters, or the like; some tens of seconds
_LEVELS_AT_ONCE = 64
_CELLS_AT_ONCE = 2**16


def prior_num_clusters(prior: Prior, n: int) -> Law:
    """P(K = 1), ..., P(K = n) for the number of clusters among n rows, each to within 1e-4.

    The time grows with n times the largest likely K.

    Args:
        prior: the prior. Its unknown hyperparameters are integrated out.
        n: the number of rows.

    Returns:
        An array of n probabilities, of which entry k - 1 is P(K = k).

    Raises:
        ValueError: if the work would take minutes, or the quadrature cannot reach that accuracy.

    Examples:
        >>> import pkjax as pk
        >>> pk.prior_num_clusters(pk.DirichletProcess(1.0), 3).round(4).tolist()
        [0.3333, 0.5, 0.1667]
    """
    if not isinstance(prior, Prior):
        raise ValueError(
            "prior_num_clusters takes a prior, such as PitmanYor(0.3, 1.0) or model.prior, "
            f"but was given {type(prior).__name__}."
        )
    n = as_count("n", n)
    with host_float64():
        prior = cast(prior, np.float64)
        law = _mixed_law(prior, n) if prior.hyperpriors else _law(prior, n)
    if not abs(law.sum() - 1) < _TOLERANCE:
        raise _too_rough(prior)
    return law / law.sum()


@singledispatch
def _law(prior: Prior, n: int) -> Law:
    raise ValueError(f"{type(prior).__name__} is no LevyPrior. Count clusters with pk.simulate.")


def _too_rough(prior: Prior) -> ValueError:
    return ValueError(
        f"The law of K under {prior!r} did not reach an accuracy of {_TOLERANCE:g}. A tilt or a "
        "distribution may be too rough, or not integrable. Count clusters with pk.simulate."
    )


def _check_work(work: float, n: int) -> None:
    if work > _MOST_WORK:
        raise ValueError(
            f"The exact law of K for n = {n} is too much work under this prior. Take a smaller n, "
            "or count clusters with pk.simulate."
        )


def _settled(laws: Iterable[Law], tolerance: float, prior: Prior) -> Law:
    """The first of ever finer approximations that agrees with the one before it."""
    for coarse, fine in itertools.pairwise(laws):
        if np.abs(fine - coarse).max() < tolerance and abs(fine.sum() - 1) < tolerance:
            return fine
    raise _too_rough(prior)


# Unknown hyperparameters: a product of quadratures.


def _mixed_law(prior: Prior, n: int) -> Law:
    names, laws = zip(*prior.hyperpriors.items(), strict=True)

    def on_grid(size: int) -> Law:
        total = np.zeros(n)
        rules = (zip(*jax.device_get(_hyperprior_rule(law, size)), strict=True) for law in laws)
        for nodes in itertools.product(*rules):
            values, weights = zip(*nodes, strict=True)
            if abs(weight := math.prod(weights)) > _TOLERANCE / 10 / size ** len(names):
                total += weight * _law(prior.bind(dict(zip(names, values, strict=True))), n)
        return total

    sizes = (round(16 * 1.5**step) for step in range(11 if len(names) == 1 else 7))
    return _settled(map(on_grid, sizes), _TOLERANCE, prior)


@partial(jax.jit, static_argnames="size")
def _hyperprior_rule(law: Distribution, size: int) -> tuple[Array, Array]:
    """Values and their weights, whose sum falls short of one if the rule misses any mass."""
    on_line = jax.vmap(partial(from_line, law))
    window = find_window(lambda points: on_line(points)[1], np.float64)
    points, log_weights = window.rule(size)
    values, log_density = on_line(points)
    weights = jnp.exp(log_density + log_weights)
    # Half of Gamma(0.001, 0.001) lies below the least float. The law of K has long stopped
    # changing there, so the outermost value stands for it.
    cut_below, cut_above = on_line(jnp.stack([window.low, window.high]))[1] == -jnp.inf
    outermost = jnp.where(weights > 0, jnp.where(cut_below, -points, points), -jnp.inf).argmax()
    beyond = jnp.where(cut_below != cut_above, 1 - weights.sum(), 0)
    return values, weights.at[outermost].add(beyond)


# Gibbs type: P(K = k) is V(n, k) times a generalised Stirling number.


@_law.register
def _gibbs_law(prior: GibbsPrior, n: int) -> Law:
    log_levels, width = np.empty(0), _LEVELS_AT_ONCE
    while True:
        width = min(4 * width, n)
        _check_work(n * width, n)
        starts = range(len(log_levels), width, _LEVELS_AT_ONCE)
        log_levels = np.concatenate([log_levels, *(_log_levels(prior, k, n) for k in starts)])
        law = np.exp(log_levels[:width] + _log_stirling(float(prior.sigma), n, width))
        if width == n or (law.sum() > 1 - _TOLERANCE and law[-1] < _NEGLIGIBLE):
            return np.pad(law, (0, n - width))


@partial(jax.jit, static_argnames="n")
def _log_levels(prior: GibbsPrior, done: int, n: int) -> Array:
    k = jnp.minimum(done + 1 + jnp.arange(min(n, _LEVELS_AT_ONCE)), n)
    return jax.vmap(partial(prior.log_level, n=n))(k)


@lru_cache(maxsize=8)  # a search or a quadrature varies the other hyperparameter first
def _log_stirling(sigma: float, n: int, width: int) -> np.ndarray:
    """log S(n, k) / Γ(n) for k ≤ `width`, where S(m + 1, k) = S(m, k - 1) + (m - kσ) S(m, k)."""
    first = math.lgamma(n - sigma) - math.lgamma(1 - sigma) - math.lgamma(n)
    return first + np.cumsum(np.log(np.append(1, _stirling_ratios(sigma, n, width))))


@partial(jax.jit, static_argnames="width")
def _stirling_ratios(sigma: float, n: int, width: int) -> Array:
    """S(n, k) / S(n, k - 1) from k = 2. The ratios neither overflow nor need a logarithm."""
    k = jnp.arange(2.0, width + 1)

    def add_row(m: Array, ratios: Array) -> Array:
        rows = m.astype(k.dtype)
        inverse_before = jnp.pad(1 / ratios, (1, 0))[:-1]
        return (1 + (rows - k * sigma) * ratios) / (rows - (k - 1) * sigma + inverse_before)

    return lax.fori_loop(1, n, add_row, jnp.zeros_like(k))


# A Lévy measure: let rows arrive until time u. Clusters of m rows are then Poisson, with mean
# q_m = exp(log_moment) / m, and P(K = k) = n ∫ P(k clusters hold n rows in all | u) d log u.


@_law.register
def _levy_law(prior: LevyPrior, n: int) -> Law:
    window = _first_arrival(prior)
    batch = max(1, min(32, _CELLS_AT_ONCE // n))

    def on_grid(size: int) -> Law:
        size = -(-size // batch) * batch
        total = np.zeros(n)
        for start in range(0, size, batch):
            shares = (np.arange(start, start + batch) + 0.5) / size
            means, log_weights = jax.device_get(_cluster_means(prior, window, shares, n))
            _add_compound_poisson(total, means, log_weights + math.log(n / size), size)
        return total

    _check_work(n * 5000, n)
    return _settled(map(on_grid, (32 * 2**step for step in range(9))), _TOLERANCE / 10, prior)


@jax.jit
def _first_arrival(prior: LevyPrior) -> Window:
    """Where the latent lies for one row. The n-th arrives about n times later, and no vaguer."""
    return find_window(prior.latent_curve(jnp.ones(1, jnp.int32), 1), np.float64)


@partial(jax.jit, static_argnames="n")
def _cluster_means(prior: LevyPrior, window: Window, shares: Array, n: int) -> tuple[Array, Array]:
    """At each node: q_1 to q_n, and the log of the map's slope times the chance of no cluster."""
    latents, log_slopes = window.at(shares)
    log_u, sizes = prior.log_u(latents) + math.log(n), jnp.arange(1.0, n + 1)
    means = jnp.exp(jax.vmap(lambda log_u: prior.log_moment(log_u, sizes))(log_u)) / sizes
    return means, log_slopes - jax.vmap(prior.laplace_exponent)(log_u)


def _add_compound_poisson(
    total: Law, means: np.ndarray, log_weights: np.ndarray, size: int
) -> None:
    """Add to total[k - 1] the weighted sum over nodes of the coefficient of z^n in Q(z)^k / k!."""
    n = len(total)
    # On a circle of radius exp(-damping / n), the aliases of z^n are e^(-2 damping) as large.
    length, damping = 1 << (2 * n).bit_length(), 10.0
    damped = np.pad(means * np.exp(-damping * np.arange(1, n + 1) / n), ((0, 0), (1, 0)))
    scale = np.maximum(damped.sum(1), np.finfo(float).tiny)
    unit = np.fft.rfft(damped / scale[:, None], length)
    reader = np.exp(2j * np.pi * (np.arange(length // 2 + 1) * n % length) / length) * 2 / length
    reader[[0, -1]] /= 2
    power, log_factors = np.ones_like(unit), log_weights + damping
    for k in range(1, n + 1):
        _check_work(k * size * length / 4, n)
        power *= unit
        log_factors = log_factors + np.log(scale / k)
        total[k - 1] += max(0, np.exp(log_factors) @ (power @ reader).real)
        if k > scale.max() and log_factors.max() < math.log(_NEGLIGIBLE):
            return
