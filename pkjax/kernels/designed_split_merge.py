"""The split-merge move for rows in groups, and for the copies of weighted rows."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from pkjax._backend.unrolling import cumsum
from pkjax.components.maths.densities import log_dirichlet_density
from pkjax.components.rows import Data
from pkjax.kernels.assignment.categorical import random_row
from pkjax.kernels.effects import BOTH, effects
from pkjax.kernels.grouped.shared import surplus_of, weight_law
from pkjax.kernels.grouped.sizes import concentration_of, draw_log_masses, sum_by_group
from pkjax.kernels.split_merge.reversible_jump import LogOdds, Pair, Scalar, SplitMerge, Whole
from pkjax.kernels.state import TALLIES, Report, State, design_of
from pkjax.kernels.weighted.binned import Binned
from pkjax.kernels.weighted.tallies import random_copy, with_tallies
from pkjax.model import Mixture
from pkjax.priors.weights import Jump
from pkjax.random.basic import fold_in, split, uniform
from pkjax.random.binomial import binomial
from pkjax.random.numerics import log_rising


@effects(needs=BOTH, takes_data=True, heeds=("groups", "known", "weights"))
@dataclass(frozen=True)
class SplitMergeByDesign(SplitMerge):
    """`SplitMerge`, with each group's share of the pair among the things that it draws."""

    def __call__(
        self, key: PRNGKeyArray, state: State, model: Mixture, x: Any
    ) -> tuple[State, Report]:
        data: Data = x
        if TALLIES in state.extras and model.component.has_latent_cells:
            return self.jumps(key, state, model, Binned(model.component), jnp.stack(data, 1))
        return self.jumps(key, state, model, model.component, data.values)

    def pick(self, key: PRNGKeyArray, uniforms: Array, state: State) -> tuple[Whole, Whole]:
        if TALLIES not in state.extras:
            return super().pick(key, uniforms, state)
        row = random_row(uniforms[0], uniforms[1], len(state.labels))
        ends = cumsum(state.extras[TALLIES][:, row])
        copy = random_copy(fold_in(key, 0), ends[-1])
        return row, (ends <= copy).sum(dtype=jnp.int32)

    def exact(self, component: Any) -> Any:
        return component._replace(is_exact=True) if isinstance(component, Binned) else component

    def members(self, state: State, slot: Whole) -> Array:
        if TALLIES not in state.extras:
            return super().members(state, slot)
        return state.extras[TALLIES][slot]

    def weigh(
        self,
        key: PRNGKeyArray,
        state: State,
        model: Mixture,
        pair: Pair,
        logit: Scalar,
        odds: LogOdds,
    ) -> tuple[Jump, LogOdds]:
        if design_of(state).groups is None:
            return super().weigh(key, state, model, pair, logit, odds)
        jump_key, group_key = split(fold_in(key, 1))
        clusters = pair.others.sum(dtype=jnp.int32) + 1
        jump = weight_law(model).jump(
            jump_key, pair.merging, clusters, pair.log_total, logit, surplus_of(state)
        )
        sides = jnp.stack([self.members(state, slot) for slot in (pair.first, pair.second)])
        gain, odds = _by_group(group_key, state, model, pair, jump, sides.astype(odds.dtype), odds)
        return jump._replace(log_ratio=jump.log_ratio + gain), odds

    def allocate(
        self, key: PRNGKeyArray, uniforms: Array, state: State, pair: Pair, odds: LogOdds
    ) -> tuple[Array, State]:
        if TALLIES not in state.extras:
            return super().allocate(key, uniforms, state, pair, odds)
        copy_key, row_key = split(fold_in(key, 2))
        own = binomial(copy_key, jnp.where(pair.merging, 0, pair.members), odds)
        copy = random_copy(row_key, pair.members[pair.row])
        swap = ~pair.merging & (copy >= own[pair.row])
        moved = jnp.where(swap, own, jnp.where(pair.merging, 0, pair.members - own))
        tallies = state.extras[TALLIES].at[pair.first].set(pair.members - moved)
        return swap, with_tallies(state, tallies.at[pair.second].set(moved))


def _by_group(
    key: PRNGKeyArray,
    state: State,
    model: Mixture,
    pair: Pair,
    jump: Jump,
    sides: Float[Array, "2 rows"],
    odds: LogOdds,
) -> tuple[Scalar, LogOdds]:
    """What the log ratio gains, and the rows' log odds, once each group has a share of its own.

    Half the time the shares are proposed as the rows would have them, which finds a real division.
    Else they come from their prior, as do those of two copies of one cluster.
    """
    coin_key, share_key = split(key)
    concentration, members = concentration_of(model), sides.sum(0)
    log_chances = jax.nn.log_sigmoid(jnp.stack([odds, -odds]))
    expected = sum_by_group(state, jnp.where(members > 0, members * jnp.exp(log_chances), 0))
    expected = jnp.where(uniform(coin_key, (), odds.dtype) < 0.5, expected, 0)
    sizes, pulls = sum_by_group(state, sides), concentration * jnp.exp(jump.log_parts)
    own = draw_log_masses(share_key, pulls, jnp.where(pair.merging, sizes, expected))
    log_shares = jax.nn.log_softmax(own, 0)
    of_prior, of_proposal = (
        log_dirichlet_density(log_shares.T, pulls + more.T) for more in (0 * expected, expected)
    )
    tilts = (log_shares - (jump.log_parts - jump.log_sum)[:, None])[:, design_of(state).groups]
    first, second = log_chances + tilts
    of_rows = jnp.where(members > 0, members * jnp.logaddexp(first, second), 0).sum()
    # The pair as a whole may weigh more than the merged cluster.
    pull = concentration * jnp.exp(jump.log_whole)
    more = pull * jnp.expm1(jump.log_sum - jump.log_whole)
    of_pair = log_rising(pull + sizes.sum(0), more) - log_rising(pull, more)
    return of_rows + (of_prior - of_proposal + of_pair).sum(), first - second
