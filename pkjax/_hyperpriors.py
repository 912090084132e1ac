"""Numbers of a prior or a base measure that are unknown, and stand as NumPyro distributions.

NumPyro is slow to import, and whoever holds a distribution has imported it already.
"""

import math
import sys
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float, PRNGKeyArray

from pkjax._backend.arrays import cast
from pkjax._checks import Range, as_real
from pkjax.random.basic import uniform

Distribution = Any
Point = Float[Array, "..."]  # on the real line, or in real space


class Rescaled(eqx.Module):
    """An unknown that is drawn in the user's units, and used as (value - shift) / scale."""

    law: Distribution
    shift: Any
    scale: Any


def is_unknown(value: Any) -> bool:
    distributions = sys.modules.get("numpyro.distributions")
    return distributions is not None and isinstance(value, distributions.Distribution | Rescaled)


def law_of(value: Any) -> Distribution:
    return value.law if isinstance(value, Rescaled) else value


def rescaled(value: Any, scale: Any, shift: Any = 0.0) -> Any:
    """(value - shift) / scale, for a known value or an unknown one."""
    return Rescaled(value, shift, scale) if is_unknown(value) else (value - shift) / scale


def in_place_of(field: Any, value: Any) -> Any:
    """What a field holds once its unknown has `value`."""
    return rescaled(value, field.scale, field.shift) if isinstance(field, Rescaled) else value


def shape_of(value: Any) -> tuple[int, ...]:
    if isinstance(value, Rescaled):
        return np.broadcast_shapes(value.law.shape(), np.shape(value.scale))
    return value.shape() if is_unknown(value) else np.shape(value)


def as_hyperparameter(value: Any) -> Any:
    """A float, a float64 array, a traced value or a distribution."""
    if is_unknown(value):
        # Beta(2, 2) holds integers, which would not follow the chain's dtype.
        return jax.tree.map(as_real, value)
    return as_real(value)


def bounds(value: Any) -> tuple[Any, Any]:
    """The ends of a hyperparameter's support. A known one is its own support."""
    if not is_unknown(value):
        return value, value
    support = _of_entries(value.support)
    return getattr(support, "lower_bound", -math.inf), getattr(support, "upper_bound", math.inf)


def check_hyperparameter(owner: str, name: str, value: Any, allowed: Range) -> None:
    """Refuse a value, or a distribution's support, that leaves the range."""
    if value is None or isinstance(value, Rescaled):  # unset, or checked in the user's units
        return
    if not is_unknown(value):
        allowed.check(owner, name, value)
        return
    law = type(value).__name__
    if value.support.is_discrete:
        raise ValueError(f"{owner}: {name} needs a continuous distribution, which {law} is not.")
    low, high = bounds(value)
    if isinstance(low, jax.core.Tracer) or isinstance(high, jax.core.Tracer):
        return
    low, high = np.min(low), np.max(high)
    # NumPyro may have rounded the bounds to float32.
    if not np.float32(allowed.low) <= np.float32(low) < high <= allowed.high:
        raise ValueError(
            f"{owner}: {name} must lie in {allowed}, but its {law} distribution covers "
            f"({float(low):g}, {float(high):g}). Choose one that stays inside, or truncate it."
        )


def from_line(law: Distribution, point: Point) -> tuple[Array, Float[Array, ""]]:
    """The value that a point stands for, and the point's log density."""
    transform = _line_to_support(law)
    value = transform(point)
    log_density = law.log_prob(value).sum() + transform.log_abs_det_jacobian(point, value).sum()
    # Far out, a value rounds to the end of its support, or is held just inside it.
    low, high = bounds(law)
    inside = ((low < value) & (value < high)).all()
    faithful = inside & (jnp.abs(transform.inv(value) - point) < 1).all()
    return cast((value, jnp.where(faithful, log_density, -jnp.inf)), point.dtype)


def to_line(law: Distribution, value: Array) -> Point:
    return cast(_line_to_support(law).inv(value), value.dtype)


def stride(law: Distribution) -> Any:
    """The length of a fair step from a point: one on a log or logit scale, else the law's SD."""
    if not all(isinstance(end, float) and math.isinf(end) for end in bounds(law)):
        return 1.0
    variance = _moment(law, "variance") if is_entrywise(law) else None
    return 1.0 if variance is None else jnp.sqrt(jnp.where(variance < jnp.inf, variance, 1))


def is_entrywise(law: Distribution) -> bool:
    """Whether each entry has bounds of its own, as a matrix's or a simplex's have not."""
    return _of_entries(law.support).event_dim == 0


def typical(value: Any) -> Any:
    """A known value, or one that its law finds ordinary."""
    if not is_unknown(value):
        return value
    law, (low, high) = law_of(value), bounds(law_of(value))
    core = getattr(law, "base_dist", law)
    # A truncated law's mean would compile for a second, and its uncut centre serves as well.
    mean = getattr(core, "loc", None) if _is_truncated(law) else _moment(law, "mean")
    if not is_entrywise(law):
        transform = _line_to_support(law)
        origin = transform(jnp.zeros(transform.inverse_shape(law.shape())))
        return in_place_of(value, origin if mean is None else mean)
    held = (mean, *jax.tree.leaves(law))
    xp = jnp if any(isinstance(leaf, jax.core.Tracer) for leaf in held) else np
    # A heavy tail leaves no mean, but such a law has a place and a scale.
    ordinary = xp.where(xp.isfinite(low), low + getattr(core, "scale", 1), getattr(core, "loc", 0))
    ordinary = xp.where(ordinary < high, ordinary, (xp.maximum(low, high - 2) + high) / 2)
    if mean is not None:
        ordinary = xp.where((low < mean) & (mean < high), mean, ordinary)
    return in_place_of(value, xp.broadcast_to(ordinary, law.shape()))


def start_low(key: PRNGKeyArray, law: Distribution, dtype: DTypeLike) -> Float[Array, ""]:
    """A random value near the support's lower end.

    A draw from a vague law could underflow, or put each row in a cluster of its own.
    """
    point = 2.5 * uniform(key, (), dtype) - 2
    value, low = _line_to_support(law)(point), bounds(law)[0]
    near = jnp.minimum(value, low + 4 * jnp.exp(point))
    return cast(jnp.where(jnp.isfinite(near), near, value), dtype)


def start_typical(key: PRNGKeyArray, law: Distribution, dtype: DTypeLike) -> Array:
    """A random value near a typical one, for a number that has the data's units."""
    point = to_line(law, jnp.asarray(typical(law), dtype))
    point += stride(law) * (uniform(key, point.shape, dtype) - 0.5)
    return cast(_line_to_support(law)(point), dtype)


def describe(value: Any) -> str:
    """A hyperparameter as one would type it."""
    if is_unknown(value):
        value = law_of(value)
        names = [name for name in value.arg_constraints if hasattr(value, name)]
        if hasattr(value, "base_dist") and (not names or _is_truncated(value)):
            names = ["base_dist", *names]
        arguments = ", ".join(f"{name}={describe(getattr(value, name))}" for name in names)
        return f"{type(value).__name__}({arguments})"
    if callable(value):
        return getattr(value, "__name__", repr(value))
    if isinstance(value, jax.core.Tracer):
        return repr(value)
    return show_array(value) if np.ndim(value) else str(np.asarray(value))


def show_array(value: Any) -> str:
    """Numbers on one line, to six digits, with the middle of a long list left out."""
    text = np.array2string(
        np.asarray(value), separator=", ", threshold=16, formatter={"all": "{:.6g}".format}
    )
    return " ".join(text.split())


def _is_truncated(law: Distribution) -> bool:
    return "Truncated" in type(law).__name__


def _moment(law: Distribution, name: str) -> Any:
    try:
        return getattr(law, name)
    except NotImplementedError:
        return None


def _of_entries(support: Any) -> Any:
    return getattr(support, "base_constraint", support)


def _line_to_support(law: Distribution) -> Any:
    from numpyro.distributions import biject_to

    return biject_to(law.support)
