"""Rounded, rated and counted cells of weighted rows.

Each copy would have a latent value of its own. So those are integrated out, and a cell has its
interval's probability. That is exact for independent normal columns, as in `Normal`.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from pkjax._arrays import select, unfused, zeros_like
from pkjax.components.base import Component, Params, Rows, slots_first
from pkjax.components.columnwise import sum_columns
from pkjax.components.data import ANY_DESIGN, Data
from pkjax.components.densities import log_normal_density
from pkjax.components.intervals import interval_moments
from pkjax.components.moments import Moments, divide, temper
from pkjax.components.normal import Normal
from pkjax.kernels.effects import effects
from pkjax.kernels.hyperparameters import params_of
from pkjax.kernels.moves import by_slot
from pkjax.kernels.state import TALLIES, Report, State
from pkjax.model import Mixture
from pkjax.random.basic import fold_in, split, uniform

Cells = Float[Array, "slots rows *event"]

_STEPS = 2
_NARROW = 0.5  # in SDs, times the distance from the mean where that is more than one


def can_be_tallied(component: Component, x: Any) -> bool:
    """Whether every latent cell is in an independent normal column."""
    parts = component.each_part(x)
    return all(isinstance(family, Normal) or not family.has_latent_cells for _, family, _ in parts)


def log_probabilities(
    component: Component, params: Params, data: Data
) -> Float[Array, "slots rows"]:
    """Each row's log likelihood in each slot, with its latent cells integrated out."""
    terms = [
        sum_columns(_Bins.of(params_of(params, prefix), own).log_p, leading=2)
        if family.has_latent_cells
        else slots_first(family, params_of(params, prefix), own.values)
        for prefix, family, own in component.each_part(data)
    ]
    return sum(terms[1:], terms[0])


class Binned(NamedTuple):
    """A conjugate component for rows that hold their values and both bounds, on a second axis.

    Its statistics are those of the values, which serve a proposal well enough. So is its
    likelihood unless `is_exact`, since each use of the bins takes long to compile.
    """

    inner: Any
    is_exact: bool = False

    def __getattr__(self, name: str) -> Any:
        return getattr(self.inner, name)

    def log_likelihood(self, params: Params, x: Rows) -> Float[Array, "rows slots"]:
        if not self.is_exact:
            return self.inner.log_likelihood(params, x[:, 0])
        return log_probabilities(self.inner, params, Data(*x.swapaxes(0, 1))).T

    def statistics(self, groups: Any) -> Any:
        return self.inner.statistics(groups._replace(x=groups.x[:, 0]))

    def no_statistics(self, num_slots: int, x: Rows) -> Any:
        return self.inner.no_statistics(num_slots, x[:, 0])


@effects(renews=("params",), takes_data=True, heeds=ANY_DESIGN)
def update_binned(
    key: PRNGKeyArray, state: State, model: Mixture, data: Data
) -> tuple[State, Report]:
    """Move the clusters' parameters given the tallies, and refill the empty slots."""
    params: Params = {}
    exhausted = jnp.array(False)
    for index, (prefix, family, own) in enumerate(model.component.each_part(data)):
        own_key, now = fold_in(key, index), params_of(state.params, prefix)
        if family.has_latent_cells:
            moved = _move_normals(own_key, family, now, own, state.extras[TALLIES])
        else:
            moved, lost = family.update_params(own_key, now, by_slot(state, own.values))
            exhausted |= lost
        params |= {prefix + name: value for name, value in moved.items()}
    return state._replace(params=params), {"exhausted": exhausted}


class _Bins(NamedTuple):
    """Each cell's log probability in each slot, and its latent value's mean and variance there."""

    log_p: Cells
    mean: Cells
    variance: Cells

    @classmethod
    def of(cls, params: Params, data: Data) -> "_Bins":
        loc, scale = params["loc"][:, None], params["scale"][:, None]
        x, low, high = data
        log_p, z, spread = interval_moments((low - loc) / scale, (high - loc) / scale)
        # A million copies would magnify the rounding in a difference of two tails. So a narrow bin
        # takes a series about its middle, which at no width is the density.
        width, middle = (high - low) / scale, ((low + high) / 2 - loc) / scale
        w, m = width**2, middle**2
        series = w * ((m - 1) / 24 + w * ((m - 6) * m + 3) / 1920)
        near = log_normal_density(middle) + jnp.log1p(series) - jnp.log(scale)
        near += jnp.log(jnp.where(low < high, high - low, 1))
        is_narrow = w * jnp.maximum(m, 1) < _NARROW**2
        log_p = jnp.where(is_narrow, near, log_p)
        z = jnp.where(is_narrow, middle * (1 - w / 12), z)
        spread = jnp.where(is_narrow, w / 12, spread)
        log_p = jnp.where(jnp.isnan(x), 0, jnp.where(jnp.isnan(log_p), -jnp.inf, log_p))
        return cls(log_p, loc + scale * z, scale**2 * spread)


def _move_normals(
    key: PRNGKeyArray, family: Any, params: Params, data: Data, tallies: Array
) -> Params:
    """Metropolis-Hastings, from the posterior that the latent values' expected moments would give.

    That is too sharp by what the rounding hides, so it is widened by a random amount.
    """
    shape = tallies.shape + (1,) * (data.values.ndim - 1)
    copies = jnp.where(jnp.isnan(data.values), 0, tallies.reshape(shape).astype(data.values.dtype))

    def total(terms: Cells) -> Array:
        return jnp.where(copies > 0, copies * terms, 0).sum(1)

    def look(params: Params) -> tuple[Params, Cells, Moments]:
        bins, count = unfused(lambda: _Bins.of(params, data)), copies.sum(1)
        mean = divide(total(bins.mean), count)
        scatter = total((bins.mean - mean[:, None]) ** 2 + bins.variance)
        return params, bins.log_p, Moments(count, mean, scatter)

    # The first turn only looks at the present parameters, so that `look` compiles once.
    def step(turn: Array, now: tuple) -> tuple:
        draw_key, test_key = split(fold_in(key, turn))
        blur, test = uniform(test_key, (2, len(tallies)), copies.dtype)
        sharpness, nothing = 1 - 0.95 * blur**2, jax.tree.map(jnp.zeros_like, now[2])
        drawn = family.draw_posterior(draw_key, temper(now[2], sharpness))
        new = look(select(turn == 0, params, drawn))

        def log_weight(at: tuple, other: tuple) -> Array:
            proposed = family.log_posterior(at[0], temper(other[2], sharpness))
            return family.log_posterior(at[0], nothing) - proposed

        log_ratio = (
            sum_columns(total(new[1] - now[1])) + log_weight(new, now) - log_weight(now, new)
        )
        return select((jnp.log(test) < log_ratio) | ~tallies.any(1) | (turn == 0), new, now)

    return lax.fori_loop(0, 1 + _STEPS, step, zeros_like(jax.eval_shape(look, params)))[0]
