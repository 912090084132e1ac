"""Rounded, rated and counted cells of weighted rows.

Each copy would have a latent value of its own. So those are integrated out, and a cell has its
interval's probability. That is exact for independent normal columns, as in `Normal`. Correlated
ones have no closed form, and take the approximation of `given_cells`.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from pkjax._backend.arrays import select, unfused, zeros_like
from pkjax._names import under
from pkjax.components.base import Component, Params, Rows, slots_first
from pkjax.components.columnwise import sum_columns
from pkjax.components.latent.intervals import fine_interval_moments
from pkjax.components.latent.joint import given_cells
from pkjax.components.maths.cholesky import inverse
from pkjax.components.maths.densities import log_normal_density
from pkjax.components.moments import Moments, divide, outer, temper
from pkjax.components.multivariate_normal import MultivariateNormal
from pkjax.components.normal import Normal
from pkjax.components.rows import Data
from pkjax.kernels.effects import effects
from pkjax.kernels.moves import by_slot
from pkjax.kernels.state import TALLIES, Report, State
from pkjax.model import Mixture
from pkjax.random.basic import fold_in, split, uniform

Cells = Float[Array, "slots rows *event"]

_STEPS = 2


def can_be_tallied(component: Component, x: Any, exactly: bool = True) -> bool:
    """Whether every latent cell is in a normal column, which for `exactly` must be independent."""
    allowed = Normal if exactly else Normal | MultivariateNormal
    parts = component.each_part(x)
    return all(isinstance(own, allowed) or not own.has_latent_cells for _, own, _ in parts)


def log_probabilities(
    component: Component, params: Params, data: Data
) -> Float[Array, "slots rows"]:
    """Each row's log likelihood in each slot, with its latent cells integrated out."""
    terms = [
        _log_bins(family, under(prefix, params), own)
        if family.has_latent_cells
        else slots_first(family, under(prefix, params), own.values)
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


@effects(renews=("params",), takes_data=True, heeds=("groups", "known", "weights"))
def update_binned(
    key: PRNGKeyArray, state: State, model: Mixture, data: Data
) -> tuple[State, Report]:
    """Move the clusters' parameters given the tallies, and refill the empty slots."""
    params: Params = {}
    exhausted = jnp.array(False)
    for index, (prefix, family, own) in enumerate(model.component.each_part(data)):
        own_key, now = fold_in(key, index), under(prefix, state.params)
        if family.has_latent_cells:
            moved = _move_normals(own_key, family, now, own, state.extras[TALLIES])
        else:
            moved, lost = family.update_params(own_key, now, by_slot(state, own.values))
            exhausted |= lost
        params |= {prefix + name: value for name, value in moved.items()}
    return state._replace(params=params), {"exhausted": exhausted}


def _log_bins(family: Any, params: Params, data: Data) -> Float[Array, "slots rows"]:
    if isinstance(family, Normal):
        return sum_columns(_independent_bins(params, data)[0], leading=2)
    return _joint_bins(params, data, jnp.zeros((len(params["loc"]), len(data.low))))[0]


def _independent_bins(params: Params, data: Data) -> tuple[Cells, Cells, Cells]:
    """Each cell's log probability in each slot, and its latent value's mean and variance there."""
    loc, scale = params["loc"][:, None], params["scale"][:, None]
    x, low, high = data
    z_low = (low - loc) / scale
    log_p, z, spread = fine_interval_moments(z_low, (high - loc) / scale, (high - low) / scale)
    log_p = jnp.where(low < high, log_p, log_normal_density(z_low) - jnp.log(scale))
    log_p = jnp.where(jnp.isnan(x), 0, jnp.where(jnp.isnan(log_p), -jnp.inf, log_p))
    return log_p, loc + scale * z, scale**2 * spread


def _independent_look(params: Params, data: Data, copies: Cells) -> tuple[Cells, Moments]:
    (log_p, means, variances), count = _independent_bins(params, data), copies.sum(1)
    mean = divide(_total(copies, means), count)
    return log_p, Moments(count, mean, _total(copies, (means - mean[:, None]) ** 2 + variances))


def _joint_bins(params: Params, data: Data, copies: Cells) -> tuple[Cells, Moments]:
    """Each row's log probability in each slot, and the expected moments of the slots' copies."""

    def one_slot(own: tuple) -> tuple[Array, Moments]:  # since it holds a matrix for each row
        loc, root, copies = jax.tree.map(lambda a: a[None], own)
        covariance = (root[..., None, :] * root[:, None]).sum(-1)
        means, spreads, log_p = given_cells(loc, covariance, data.as_matrices(), is_fine=True)
        means, spreads = jnp.moveaxis(means, 0, -1), jnp.moveaxis(spreads, (0, 1), (-2, -1))
        count = copies.sum(1, keepdims=True)
        mean = divide(_total(copies[..., None], means), count)
        scatter = _total(copies[..., None, None], outer(means - mean[:, None]) + spreads)
        return log_p[0], Moments(count[0], mean[0], scatter[0])

    roots = inverse(params["whitener"])
    return lax.map(one_slot, (params["loc"], roots, copies.astype(roots.dtype)))


def _total(copies: Cells, terms: Cells) -> Array:
    return jnp.where(copies > 0, copies * terms, 0).sum(1)


def _move_normals(
    key: PRNGKeyArray, family: Any, params: Params, data: Data, tallies: Array
) -> Params:
    """Metropolis-Hastings, from the posterior that the latent values' expected moments would give.

    That is too sharp by what the rounding hides, so it is widened by a random amount.
    """
    copies, bins = tallies.astype(data.values.dtype), _joint_bins
    if isinstance(family, Normal):
        copies = copies.reshape(copies.shape + (1,) * (data.values.ndim - 1))
        copies, bins = jnp.where(jnp.isnan(data.values), 0, copies), _independent_look

    def look(params: Params) -> tuple[Params, Cells, Moments]:
        return params, *unfused(lambda: bins(params, data, copies))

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
            sum_columns(_total(copies, new[1] - now[1]))
            + log_weight(new, now)
            - log_weight(now, new)
        )
        return select((jnp.log(test) < log_ratio) | ~tallies.any(1) | (turn == 0), new, now)

    return lax.fori_loop(0, 1 + _STEPS, step, zeros_like(jax.eval_shape(look, params)))[0]
