"""One parameter of a `Custom` component, and the real coordinates in which it is sliced."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from pkjax.components.custom.slicing import slot_totals
from pkjax.random.basic import uniform

Values = Float[Array, "*shape"]

_SHORT_STEP = 0.25  # in the free coordinates


class Parameter(NamedTuple):
    """A parameter whose base is the NumPyro distribution `law`.

    An integer k is spread evenly over [k, k + 1), so that one move serves for all parameters.
    """

    law: Any

    def typed(self, value: Array) -> Array:
        """The value as the likelihood expects it. Chains keep integers as reals."""
        return value.astype(jnp.int32) if self.law.support.is_discrete else value

    def free(self, key: PRNGKeyArray, values: Values) -> Values:
        if self.law.support.is_discrete:
            spread = values + uniform(key, values.shape, values.dtype)
            return jnp.where(spread < values + 1, spread, values)
        return self._transform().inv(values).astype(values.dtype)

    def constrained(self, free: Values) -> Values:
        if self.law.support.is_discrete:
            return jnp.floor(free)
        return self._transform()(free).astype(free.dtype)

    def log_density(self, free: Values) -> Float[Array, " slots"]:
        """The base's density in the free coordinates."""
        values = self.constrained(free)
        terms = self.law.log_prob(self.typed(values))
        if self.law.support.is_discrete:
            inside = slot_totals(~self.law.support(values)) == 0
            return jnp.where(inside, slot_totals(terms), -jnp.inf).astype(free.dtype)
        log_stretch = self._transform().log_abs_det_jacobian(free, values)
        return (slot_totals(terms) + slot_totals(log_stretch)).astype(free.dtype)

    def at_edge(self, values: Values) -> Bool[Array, " slots"]:
        """Which values lie so near an end of the support that a short step is lost in rounding."""
        if self.law.support.is_discrete:
            return jnp.zeros(len(values), bool)
        transform = self._transform()
        free = transform.inv(values)
        near = jnp.stack([free - _SHORT_STEP, free + _SHORT_STEP], axis=1)
        faithful = jnp.abs(transform.inv(transform(near)) - near) < _SHORT_STEP / 2
        return slot_totals(~faithful) > 0

    def _transform(self) -> Any:
        from numpyro.distributions import biject_to

        return biject_to(self.law.support)


def is_distribution(value: Any) -> bool:
    from numpyro.distributions import Distribution

    return isinstance(value, Distribution)


def as_base(base: Any) -> dict[str, Any]:
    """A checked copy of a user's base."""
    if not isinstance(base, Mapping) or not base or not all(isinstance(n, str) for n in base):
        raise ValueError(
            "Custom: base must be a dict from the parameters' names to NumPyro distributions, "
            "as in {'loc': dist.Normal(0, 3)}."
        )
    return {name: _as_law(name, law) for name, law in base.items()}


def _as_law(name: str, law: Any) -> Any:
    from numpyro.distributions import constraints

    if not is_distribution(law):
        raise ValueError(
            f"Custom: the base of {name} must be a NumPyro distribution, not a "
            f"{type(law).__name__}. Write a fixed value into the likelihood."
        )
    if isinstance(law.support, constraints.multinomial):
        raise ValueError(f"Custom: {name} cannot be counts with a fixed total. Use a Dirichlet.")
    try:
        jax.eval_shape(lambda: Parameter(law).free(key := jax.random.key(0), 1.0 * law.sample(key)))
    except NotImplementedError:
        raise ValueError(
            f"Custom: the base of {name} must be a proper distribution that NumPyro can both "
            f"sample and unconstrain, and {type(law).__name__} is not."
        ) from None
    if law.support.is_discrete:
        return law
    # As reals, Normal(0, 3) follows the data's dtype and shares a program with Normal(0.5, 3.0).
    return jax.tree.map(lambda leaf: float(leaf) if type(leaf) is int else leaf, law)
