"""What the samplers with an explicit surplus, and the generative process, ask of a measure."""

from abc import abstractmethod
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax.nn import logsumexp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from pkjax.random.basic import log_gamma, split, uniform
from pkjax.random.new_mass import Needed, NewMass
from pkjax.random.slice import slice_step

Scalar = Float[Array, ""]
Masses = Float[Array, " slots"]
Flag = Bool[Array, ""]


class Measure(eqx.Module):
    """A Lévy measure ρ, with the density f of its total mass.

    Masses go in and out as logs, and each flag says that a bounded loop reached its bound.
    """

    @abstractmethod
    def log_intensity(self, log_s: Float[Array, "*s"]) -> Float[Array, "*s"]:
        """log s ρ(s): the intensity of the atoms in log s.

        Args:
            log_s: the logs of some masses.

        Returns:
            An array in the shape of `log_s`.
        """

    @abstractmethod
    def log_density(self, log_v: Scalar, auxiliary: Any) -> Scalar:
        """log v f(v), up to a constant; jointly with the auxiliary, where there is one.

        Args:
            log_v: the log of the total mass v.
            auxiliary: what `draw_auxiliary` gave, which is `None` where f is tractable.

        Returns:
            One number.
        """

    @abstractmethod
    def draw_log_total(self, key: PRNGKeyArray, log_tilt: Scalar) -> tuple[Scalar, Flag]:
        """A total mass ∝ exp(-tilt v) f(v).

        Args:
            key: a JAX random key.
            log_tilt: the log of the tilt. With -inf the law is f itself.

        Returns:
            The log total, and a flag that is true if a bounded loop gave up.
        """

    @abstractmethod
    def break_off(self, key: PRNGKeyArray, log_v: Scalar, needed: Needed = True) -> NewMass:
        """A size-biased atom from a total of v.

        Args:
            key: a JAX random key.
            log_v: the log of the total mass v.
            needed: false where the result will go unused, so that a loop under `vmap` does not wait
                for it.

        Returns:
            The logs of the atom and of what is left, and a flag that is true if a bounded loop gave
            up.
        """

    def draw_auxiliary(self, key: PRNGKeyArray, log_v: Scalar) -> tuple[Any, Flag]:
        """An exact draw, given the total, of whatever makes an intractable f tractable."""
        return None, jnp.array(False)

    def log_total_width(self) -> Scalar | float:
        """A slice width that suits the logs of the total mass and of its parts."""
        return 3.0

    def num_sticks(self, log_v: Scalar, log_level: Scalar) -> Scalar:
        """About how many atoms must be broken from v to leave less than the level; 0 if few."""
        return jnp.zeros_like(log_v)

    def update_masses(
        self,
        key: PRNGKeyArray,
        log_masses: Masses,
        counts: Int[Array, " slots"],
        log_surplus: Scalar,
        log_h: Callable[[Scalar], Scalar],
    ) -> tuple[Masses, Flag]:
        """A move that keeps T^-n h(T) ∏ s^(n_k) ρ(s), and at least reshares the occupied mass.

        Writing T^-n as an integral over U frees the masses of each other but for h. So all are
        sliced at once, and the result is accepted by the ratio of h.
        """
        rate_key, slice_key, test_key = split(key, 3)
        occupied, sizes = counts > 0, counts.astype(log_masses.dtype)

        def log_total(log_masses: Masses) -> Scalar:
            return jnp.logaddexp(logsumexp(log_masses, where=occupied), log_surplus)

        before = log_total(log_masses)
        rates = jnp.exp(log_gamma(rate_key, sizes.sum()) - before + log_masses)

        def log_density(shift: Masses) -> Masses:
            value = sizes * shift - rates * jnp.expm1(shift)
            return jnp.where(occupied, value + self.log_intensity(log_masses + shift), -(shift**2))

        width = 4 / jnp.sqrt(jnp.maximum(sizes, 1))
        shift, exhausted = slice_step(slice_key, log_density, jnp.zeros_like(sizes), width)
        moved = jnp.where(occupied, log_masses + shift, log_masses)
        log_ratio = log_h(log_total(moved)) - log_h(before)
        accepted = jnp.log(uniform(test_key, (), sizes.dtype)) < log_ratio
        return jnp.where(accepted, moved, log_masses), exhausted
