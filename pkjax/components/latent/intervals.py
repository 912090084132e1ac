"""The standard normal law on an interval, and Student's law as a mixture of normals."""

import jax
import jax.numpy as jnp
from jax.scipy.special import log_ndtr
from jaxtyping import Array, Bool, Float

from pkjax._backend.unrolling import short_scan
from pkjax.components.maths.densities import log_normal_density
from pkjax.components.rows import Data
from pkjax.random.numerics import log1mexp

Cells = Float[Array, "*cells"]

WIDE = 2.0  # in standard deviations: bounds or centres so far apart may pin a row to its cluster
_NARROW = 0.02  # below this width the midpoint rule beats a difference of two float32 tails
_NARROW_FOR_A_SERIES = 0.5  # times the distance from the mean, where that is more than one
_FAR = 1e6  # stands for an open end
_PRECISIONS = 24


def move_within(
    uniforms: Float[Array, "2 *cells"], x: Cells, mean: Cells, sd: Cells, low: Cells, high: Cells
) -> Cells:
    """A slice step that keeps the normal law between the bounds (Damien and Walker 2001).

    It needs no tail probability, so it is as exact far from the mean as near it.
    """
    reach = sd * jnp.sqrt(((x - mean) / sd) ** 2 - 2 * jnp.log(uniforms[0]))
    left, right = jnp.maximum(low, mean - reach), jnp.minimum(high, mean + reach)
    return jnp.where((low < high) & (left < right), left + uniforms[1] * (right - left), x)


def rough_log_probability(
    loc: Float[Array, "slots d"], sd: Float[Array, "slots d"], data: Data
) -> Float[Array, "slots rows"]:
    """Of independent normal columns, by the density at the nearest point within each cell."""

    def add(total: Array, column: tuple) -> tuple[Array, None]:
        loc, sharpness, log_sd, low, high = column
        z = (jnp.clip(loc, low, high) - loc) * sharpness
        return total - z * z / 2 - jnp.where(high - low < jnp.inf, log_sd, 0), None

    of_slots = (a.T[..., None] for a in (loc, 1 / sd, jnp.log(sd)))
    columns = (*of_slots, data.low.T, data.high.T)
    return short_scan(add, jnp.zeros((len(loc), len(data.low)), loc.dtype), columns)[0]


def is_carried(low: Cells, high: Cells, gap: Cells, sd: Cells) -> Bool[Array, "*cells"]:
    """Which cells move with their row between clusters `gap` apart, the narrower of width `sd`.

    A carried cell may land out of its bounds, so one with any goes only if it would pin the row.
    """
    is_missing = jnp.isinf(low) & jnp.isinf(high)
    return is_missing | ((high - low > WIDE * sd) & (abs(gap) > WIDE * sd))


def interval_moments(low: Cells, high: Cells) -> tuple[Cells, Cells, Cells]:
    """The log probability of the interval, and the mean and variance within it."""
    low, high = jnp.maximum(low, -_FAR), jnp.minimum(high, _FAR)
    width, middle = high - low, (low + high) / 2
    # In the lower tail, where small probabilities keep their digits.
    sign = jnp.where(middle > 0, -1, 1)
    a, b = jnp.minimum(sign * low, sign * high), jnp.maximum(sign * low, sign * high)
    log_p = log_ndtr(b) + log1mexp(log_ndtr(b) - log_ndtr(a))
    at_a, at_b = (jnp.exp(log_normal_density(end) - log_p) for end in (a, b))
    mean = jnp.clip(jnp.nan_to_num(at_a - at_b), a, b)
    variance = jnp.clip(jnp.nan_to_num(1 + a * at_a - b * at_b - mean**2), 0, 1)
    narrow = width < _NARROW
    return (
        jnp.where(narrow, jnp.log(jnp.abs(width)) + log_normal_density(middle), log_p),
        jnp.where(narrow, middle, sign * mean),
        jnp.where(narrow, 0, variance),
    )


def fine_interval_moments(low: Cells, high: Cells, width: Cells) -> tuple[Cells, Cells, Cells]:
    """`interval_moments` for an interval that a million copies share.

    They would magnify the rounding in a difference of two tails, so a narrow one takes a series.
    """
    log_p, mean, variance = interval_moments(low, high)
    middle = (low + high) / 2
    w, m = width**2, middle**2
    series = w * ((m - 1) / 24 + w * ((m - 6) * m + 3) / 1920)
    is_narrow = w * jnp.maximum(m, 1) < _NARROW_FOR_A_SERIES**2
    return (
        jnp.where(
            is_narrow, log_normal_density(middle) + jnp.log1p(series) + jnp.log(width), log_p
        ),
        jnp.where(is_narrow, middle * (1 - w / 12), mean),
        jnp.where(is_narrow, w / 12, variance),
    )


def precision_rule(
    shape: Float[Array, "*batch"],
) -> tuple[Float[Array, "nodes *batch"], Float[Array, "nodes *batch"]]:
    """The roots of some precisions, and log weights that make them Gamma(shape, shape)."""
    spread = 4.5 / jnp.sqrt(shape)
    log_tau = jnp.linspace(-spread - 7 / shape, jnp.log1p(spread + 7 / shape), _PRECISIONS)
    return jnp.exp(log_tau / 2), jax.nn.log_softmax(shape * (log_tau - jnp.expm1(log_tau)), 0)
