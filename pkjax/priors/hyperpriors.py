"""Hyperparameters that are unknown, and stand as NumPyro distributions.

NumPyro is slow to import, and whoever holds a distribution has imported it already.
"""

import math
import sys
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float, PRNGKeyArray

from pkjax._arrays import cast
from pkjax._checks import Range, as_real
from pkjax.random.basic import uniform

Distribution = Any


def is_unknown(value: Any) -> bool:
    distributions = sys.modules.get("numpyro.distributions")
    return distributions is not None and isinstance(value, distributions.Distribution)


def as_hyperparameter(value: Any) -> Any:
    """A float, a traced value or a distribution."""
    if is_unknown(value):
        # Beta(2, 2) holds integers, which would not follow the chain's dtype.
        return jax.tree.map(as_real, value)
    return as_real(value)


def bounds(value: Any) -> tuple[Any, Any]:
    """The ends of a hyperparameter's support. A known one is its own support."""
    if not is_unknown(value):
        return value, value
    support = value.support
    return getattr(support, "lower_bound", -math.inf), getattr(support, "upper_bound", math.inf)


def check_hyperparameter(owner: str, name: str, value: Any, allowed: Range) -> None:
    """Refuse a value, or a distribution's support, that leaves the range."""
    if value.shape() if is_unknown(value) else jnp.ndim(value):
        raise ValueError(f"{owner}: {name} must be one number, or the distribution of one.")
    if not is_unknown(value):
        allowed.check(owner, name, value)
        return
    law = type(value).__name__
    if value.support.is_discrete:
        raise ValueError(f"{owner}: {name} needs a continuous distribution, which {law} is not.")
    low, high = bounds(value)
    if isinstance(low, jax.core.Tracer) or isinstance(high, jax.core.Tracer):
        return
    # NumPyro may have rounded the bounds to float32.
    if not np.float32(allowed.low) <= np.float32(low) < high <= allowed.high:
        raise ValueError(
            f"{owner}: {name} must lie in {allowed}, but its {law} distribution covers "
            f"({float(low):g}, {float(high):g}). Choose one that stays inside, or truncate it."
        )


def from_line(law: Distribution, point: Float[Array, ""]) -> tuple[Array, Array]:
    """The value that a point of the real line stands for, and the point's log density."""
    transform = _line_to_support(law)
    value = transform(point)
    log_density = law.log_prob(value) + transform.log_abs_det_jacobian(point, value)
    # Far out, a value rounds to the end of its support, or is held just inside it.
    low, high = bounds(law)
    faithful = (low < value) & (value < high) & (jnp.abs(transform.inv(value) - point) < 1)
    return cast((value, jnp.where(faithful, log_density, -jnp.inf)), point.dtype)


def to_line(law: Distribution, value: Float[Array, ""]) -> Float[Array, ""]:
    return cast(_line_to_support(law).inv(value), value.dtype)


def starting_value(key: PRNGKeyArray, law: Distribution, dtype: DTypeLike) -> Float[Array, ""]:
    """A random value near the support's lower end.

    A draw from a vague law could underflow, or put each row in a cluster of its own.
    """
    point = 2.5 * uniform(key, (), dtype) - 2
    value, low = _line_to_support(law)(point), bounds(law)[0]
    near = jnp.minimum(value, low + 4 * jnp.exp(point))
    return cast(jnp.where(jnp.isfinite(near), near, value), dtype)


def describe(value: Any) -> str:
    """A hyperparameter as one would type it."""
    if is_unknown(value):
        names = [name for name in value.arg_constraints if hasattr(value, name)]
        names = ["base_dist", *names] if not names and hasattr(value, "base_dist") else names
        arguments = ", ".join(f"{name}={describe(getattr(value, name))}" for name in names)
        return f"{type(value).__name__}({arguments})"
    if callable(value):
        return getattr(value, "__name__", repr(value))
    return repr(value) if isinstance(value, jax.core.Tracer) else str(np.asarray(value))


def _line_to_support(law: Distribution) -> Any:
    from numpyro.distributions import biject_to

    return biject_to(law.support)
