"""The moves of unknown numbers, in the prior and in the base measure."""

from collections.abc import Callable
from functools import partial
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from pkjax._backend.arrays import in_blocks
from pkjax._backend.fused_loops import fused_loop
from pkjax._backend.platforms import by_platform
from pkjax._hyperpriors import Distribution, from_line, stride, to_line
from pkjax._names import under
from pkjax.components.base import Component, Params, Rows
from pkjax.components.conjugate import Conjugate
from pkjax.kernels.effects import effects
from pkjax.kernels.moves import by_slot
from pkjax.kernels.state import TALLIES, Report, State, rows_for
from pkjax.model import Mixture
from pkjax.priors.base import Exhausted, Prior, Scalar
from pkjax.random.basic import fold_in, split, uniform
from pkjax.random.slice import slice_step
from pkjax.random.walk import Steps, plan_steps, steps_from, take_steps

Points = Float[Array, " unknowns"]  # each on the real line
Values = dict[str, Array]

_WIDTH = 2.0  # on a log or logit scale
_REACHES = (7, 3)  # on that scale, for one cluster
_BLOCK = 7  # with the base itself, they fill a CPU's vector
_BASE_REACHES = (0.2, 4.0)  # the least and the most, for one cluster
_BASE_STEPS = (6, 24)  # the least and the most in a sweep


@effects(leaves_stale=("masses",), pads=True, heeds=("groups", "known", "weights"))
def update_hyperparameters(
    key: PRNGKeyArray, state: State, model: Mixture, x: Rows
) -> tuple[State, Report]:
    """Move the prior's unknowns given the partition, with the masses integrated out.

    With nothing unknown it adds nothing to the program.
    """
    if not model.prior.hyperpriors:
        return state, {}
    return move_unknowns(key, state, model.prior, rows_for(model.prior, state))


def move_unknowns(key: PRNGKeyArray, state: State, prior: Prior, n: Any) -> tuple[State, Report]:
    """The same, for a partition of `n` things into blocks of the sizes in `state.counts`."""
    counts = state.counts
    line = Line(prior.hyperpriors, state.hyperparameters)
    if not prior.latent_pins_hyperparameters:
        target = line.density(lambda v: prior.bind(v).log_relative_joint(state.latent, counts, n))
        points, exhausted = _slice_each(key, target, line.points)
        return line.settle(state, points), {"exhausted": exhausted}
    move_key, latent_key = split(key)
    dtype = state.log_masses.dtype
    reaches = np.kron(np.eye(len(line.points)), np.c_[list(_REACHES)]).astype(dtype)
    steps = plan_steps(move_key, reaches / jnp.sqrt(state.num_clusters.astype(dtype)))
    target = line.density(lambda values: prior.bind(values).log_relative_eppf(counts, n))
    points, lost = take_steps(target, line.points, steps)
    state = line.settle(state, points)
    latent, exhausted = prior.bind(state.hyperparameters).draw_latent(latent_key, counts, n)
    return state._replace(latent=latent), {"exhausted": lost | exhausted}


@effects(leaves_stale=("params",), binds=True, pads=True, heeds=("groups", "known", "weights"))
def update_base(key: PRNGKeyArray, state: State, model: Mixture, x: Rows) -> tuple[State, Report]:
    """Move the base's unknowns given the labels, with the parameters integrated out."""
    exhausted = jnp.array(False)
    for index, (prefix, family, own) in enumerate(model.component.each_part(x)):
        if family.hyperpriors:
            state, lost = _update_family(fold_in(key, index), state, prefix, family, own)
            exhausted |= lost
    return state, {"exhausted": exhausted}


def _update_family(
    key: PRNGKeyArray, state: State, prefix: str, component: Component, x: Rows
) -> tuple[State, Exhausted]:
    family = cast(Conjugate, component)
    statistics = family.statistics(by_slot(state, x))
    now = {name: state.hyperparameters[prefix + name] for name in family.hyperpriors}
    near = family.bind(now).evidence_point(statistics)
    # The copies of a weighted row hold no latent cells, so there the parameters must stay.
    given_params = TALLIES in state.extras and family.has_latent_cells
    if given_params:
        statistics, near = jax.tree.map(jnp.zeros_like, statistics), under(prefix, state.params)

    def log_terms(bound: Conjugate, statistics: Any, near: Params) -> Float[Array, " slots"]:
        if given_params:
            return bound.log_posterior(near, statistics)
        return bound.log_evidence(statistics, near)

    line = Line(family.hyperpriors, now, prefix)
    steps = _some_steps(key, line.strides() / jnp.sqrt(state.num_clusters.astype(x.dtype)))

    def in_blocks_of_slots() -> tuple[Points, Exhausted]:
        # Most slots are empty. So the occupied ones go first, and the rest are passed over.
        order = jnp.argsort(~state.occupied, stable=True)
        held = jax.tree.map(lambda a: in_blocks(a[order], _BLOCK), (statistics, near))
        counted = in_blocks(state.occupied[order], _BLOCK, "constant")

        def log_evidence(values: Values) -> Scalar:
            def add(block: Array, total: Scalar) -> Scalar:
                at = partial(lax.dynamic_index_in_dim, index=block, keepdims=False)
                terms = log_terms(family.bind(values), *jax.tree.map(at, held))
                return total + jnp.where(at(counted), terms, 0).sum()

            return lax.fori_loop(0, counted[:, 0].sum(), add, jnp.zeros((), x.dtype))

        return fused_loop(partial(take_steps, line.density(log_evidence), line.points, steps))

    def all_slots_at_once() -> tuple[Points, Exhausted]:
        def log_evidence(values: Values) -> Scalar:
            return log_terms(family.bind(values), statistics, near).sum(where=state.occupied)

        return take_steps(line.density(log_evidence), line.points, steps)

    points, lost = by_platform(cpu=in_blocks_of_slots, default=all_slots_at_once)
    return line.settle(state, points), lost


class Line:
    """Some unknowns, as one point of real space."""

    def __init__(self, laws: dict[str, Distribution], values: Values, prefix: str = "") -> None:
        self._laws, self._prefix = dict(sorted(laws.items())), prefix
        self._each = [to_line(law, values[name]) for name, law in self._laws.items()]
        self.points = jnp.concatenate([point.ravel() for point in self._each])

    def strides(self) -> Points:
        each = zip(self._laws.values(), self._each, strict=True)
        return jnp.concatenate([jnp.full_like(point, stride(law)).ravel() for law, point in each])

    def density(self, log_likelihood: Callable[[Values], Scalar]) -> Callable[[Points], Scalar]:
        @jax.jit  # traced once
        def log_density(points: Points) -> Scalar:
            values, log_prior = self._on_supports(points)
            total = log_prior + log_likelihood(values)
            return jnp.where(jnp.isfinite(total), total, -jnp.inf)

        return log_density

    def settle(self, state: State, points: Points) -> State:
        values = {self._prefix + name: a for name, a in self._on_supports(points)[0].items()}
        return state._replace(hyperparameters=state.hyperparameters | values)

    def _on_supports(self, points: Points) -> tuple[Values, Scalar]:
        values, log_prior, start = {}, jnp.zeros((), points.dtype), 0
        for (name, law), like in zip(self._laws.items(), self._each, strict=True):
            point = points[start : start + like.size].reshape(like.shape)
            values[name], log_density = from_line(law, point)
            log_prior, start = log_prior + log_density, start + like.size
        return values, log_prior


def _some_steps(key: PRNGKeyArray, strides: Points) -> Steps:
    """Steps along one unknown after another, from a random one on, each of a random size."""
    count, (shortest, longest) = len(strides), _BASE_REACHES
    steps = int(np.clip(count, *_BASE_STEPS))
    u = uniform(key, (3, steps + 1), strides.dtype)
    turns = ((u[0, 0] * count).astype(jnp.int32) + np.arange(steps, dtype=np.int32)) % count
    sizes = shortest * (longest / shortest) ** u[0, 1:]
    is_turn = turns[:, None] == np.arange(count, dtype=np.int32)
    return steps_from(u[1:], jnp.where(is_turn, sizes[:, None] * strides, 0))


def _slice_each(
    key: PRNGKeyArray, log_density: Callable[[Points], Scalar], points: Points
) -> tuple[Points, Exhausted]:
    """A slice step of each unknown in turn, in one loop so that the density is compiled once."""

    def along(points: Points, plan: tuple[PRNGKeyArray, Array]) -> tuple[Points, Exhausted]:
        key, index = plan

        def placed(point: Scalar) -> Points:
            return jnp.where(jnp.arange(len(points)) == index, point, points)

        point, exhausted = slice_step(key, lambda p: log_density(placed(p)), points[index], _WIDTH)
        return placed(point), exhausted

    plan = (split(key, len(points)), jnp.arange(len(points)))
    points, exhausted = lax.scan(along, points, plan)
    return points, exhausted.any()
