"""The weights that the groups share, and the unknown numbers above them.

A group's rows in one cluster sit at some number of tables (Teh and others 2006). Given those
numbers, the shared weights are those of the ungrouped prior for a partition of the tables.
"""

from typing import cast

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from pkjax.components.base import Rows
from pkjax.kernels.effects import effects
from pkjax.kernels.grouped.sizes import Sizes, concentration_of, group_sizes
from pkjax.kernels.hyperparameters import Line, move_unknowns
from pkjax.kernels.state import Report, State, count_rows
from pkjax.model import Mixture
from pkjax.priors.base import Exhausted, Scalar
from pkjax.priors.hierarchical import Hierarchical
from pkjax.priors.special import log_beta_function
from pkjax.priors.weights import Surplus, WeightLaw, Weights
from pkjax.random.basic import fold_in, split, uniform
from pkjax.random.walk import walk

_REACHES = (6.0, 3.0, 3.0, 1.0)  # of the log concentration, for one table


@effects(renews=("masses",), heeds=("groups", "known", "weights"))
def start_shared(key: PRNGKeyArray, state: State, model: Mixture, x: Rows) -> tuple[State, Report]:
    """Weights in proportion to the clusters' sizes, which the first sweep replaces."""
    log_total = jnp.log1p(count_rows(state).astype(x.dtype))
    log_masses = jnp.log(jnp.maximum(state.counts, 1).astype(x.dtype)) - log_total
    return state._replace(log_masses=log_masses, log_surplus=-log_total), {}


def weight_law(model: Mixture) -> WeightLaw:
    return cast(Hierarchical, model.prior).prior.weight_law()


def surplus_of(state: State) -> Surplus:
    assert state.log_surplus is not None
    return Surplus(state.log_surplus, state.latent)


def renew_shared(key: PRNGKeyArray, state: State, model: Mixture) -> tuple[State, Mixture, Weights]:
    """The state and the model with their unknowns moved, and with shared weights drawn afresh."""
    table_key, own_key, latent_key, unknown_key, weight_key = split(key, 5)
    sizes = group_sizes(state)
    pull = concentration_of(model) * jnp.exp(jnp.where(state.occupied, state.log_masses, 0))
    tables = draw_tables(table_key, pull, sizes)
    n = tables.sum().astype(pull.dtype)
    state, lost = _move_concentration(own_key, state, model, n, sizes.sum(0))

    # The old latent went with another number of tables, so only a fresh one is valid.
    prior = cast(Hierarchical, model.prior).prior
    latent, exhausted = prior.draw_latent(latent_key, tables, n)  # type: ignore[arg-type]
    top = state._replace(counts=tables, latent=latent)
    if prior.hyperpriors:
        top, report = move_unknowns(unknown_key, top, prior, n)
        exhausted |= report["exhausted"]
    model = Mixture(model.prior.bind(top.hyperparameters), model.component)
    weights = weight_law(model).draw(weight_key, top.latent, tables, n)
    state = state._replace(
        log_masses=weights.log_occupied,
        log_surplus=weights.surplus.log_weight,
        latent=weights.surplus.scale,
        hyperparameters=top.hyperparameters,
    )
    return state, model, weights._replace(exhausted=weights.exhausted | exhausted | lost)


def draw_tables(
    key: PRNGKeyArray, pull: Float[Array, " slots"], sizes: Sizes
) -> Int[Array, " slots"]:
    """Each slot's tables. After i others, a group's row opens one with chance pull / (pull + i).

    That chance only falls, so the rows up to the next candidate are skipped, and the cost follows
    the tables and not the rows.
    """
    pull = pull[:, None]

    def skip(carry: tuple) -> tuple:
        turn, assigned, tables = carry
        wait, test = uniform(fold_in(key, turn), (2, *sizes.shape), pull.dtype)
        i, left = assigned.astype(pull.dtype), sizes - assigned
        gap = jnp.minimum(-jnp.log(wait) / jnp.log1p(pull / i), 2.0**31 - 2**8)
        gap = jnp.minimum(jnp.nan_to_num(gap).astype(jnp.int32), left)
        opens = (gap < left) & (test * (pull + i + gap.astype(pull.dtype)) < pull + i)
        return turn + 1, assigned + gap + (gap < left), tables + opens

    first = jnp.minimum(sizes, 1)
    start = (jnp.int32(0), first, first)
    return lax.while_loop(lambda carry: (carry[1] < sizes).any(), skip, start)[2].sum(1, jnp.int32)


def _move_concentration(
    key: PRNGKeyArray, state: State, model: Mixture, tables: Scalar, rows: Int[Array, " groups"]
) -> tuple[State, Exhausted]:
    if (law := model.prior.hyperpriors.get("concentration")) is None:
        return state, jnp.array(False)

    def log_likelihood(values: dict[str, Array]) -> Scalar:
        alpha = values["concentration"]
        assigned = log_beta_function(alpha, jnp.maximum(rows, 1).astype(alpha.dtype))
        return tables * jnp.log(alpha) + jnp.where(rows > 0, assigned, 0).sum()

    line = Line({"concentration": law}, state.hyperparameters)
    # It is known to within about one over the root of the tables, or of the rows that open none.
    evidence = 1 + jnp.minimum(tables, rows.sum().astype(tables.dtype) - tables)
    reaches = np.array(_REACHES, tables.dtype)[:, None] / jnp.sqrt(evidence)
    points, lost = walk(key, line.density(log_likelihood), line.points, reaches)
    return line.settle(state, points), lost
