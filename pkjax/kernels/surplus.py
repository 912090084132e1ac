"""The moves of the samplers that keep the surplus explicit (the paper's Algorithms 1, 2 and 4).

Here the state's masses are the measure's own, unscaled, and the target is

    T^-n h(T) f(V) ∏ s_k^(n_k) ρ(s_k),    T = S + V,    S = Σ s_k.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.nn import softplus
from jaxtyping import Array, Bool, Int, PRNGKeyArray

from pkjax._backend.hints import hints
from pkjax._backend.on_demand import on_demand
from pkjax._checks import Range, as_real
from pkjax.components.base import Rows
from pkjax.kernels.assignment.hybrid import assign_rows
from pkjax.kernels.assignment.scan import Rule
from pkjax.kernels.effects import BOTH, effects
from pkjax.kernels.state import Report, State
from pkjax.model import Mixture
from pkjax.priors.base import Prior, Scalar, log_occupied_mass
from pkjax.priors.measures import PowerMeasure
from pkjax.random.basic import fold_in, split
from pkjax.random.metropolis import tilted_mh_step
from pkjax.random.new_mass import Needed
from pkjax.random.slice import slice_step

Whole = Int[Array, ""]

# The axes of a slice: log S with V held, log T with S/V held, and log S/V with T held.
_OCCUPIED, _TOTAL, _RATIO = range(3)


@effects(needs=("masses",), heeds=("known",))
def expose_surplus(
    key: PRNGKeyArray, state: State, model: Mixture, x: Rows
) -> tuple[State, Report]:
    """Go from the prior's latent and scaled masses to raw masses and a surplus."""
    log_masses, log_surplus, exhausted = model.prior.to_raw(
        key, state.latent, state.log_masses, state.counts, len(x)
    )
    return state._replace(log_masses=log_masses, log_surplus=log_surplus), {"exhausted": exhausted}


@effects(needs=("masses",), heeds=("known",))
def hide_surplus(key: PRNGKeyArray, state: State, model: Mixture, x: Rows) -> tuple[State, Report]:
    """Go back to the latent form, in which the hyperparameters can move."""
    latent, log_masses, exhausted = model.prior.from_raw(
        key, state.log_masses, _surplus(state), state.counts, len(x)
    )
    state = state._replace(latent=latent, log_masses=log_masses, log_surplus=None)
    return state, {"exhausted": exhausted}


@effects(needs=("masses",), heeds=("known",))
def share_masses(key: PRNGKeyArray, state: State, model: Mixture, x: Rows) -> tuple[State, Report]:
    """Move the clusters' masses against each other."""
    log_masses, exhausted = model.prior.measure().update_masses(
        key, state.log_masses, state.counts, _surplus(state), model.prior.log_tilt
    )
    return state._replace(log_masses=log_masses), {"exhausted": exhausted}


@effects(needs=("masses",), heeds=("known",))
@dataclass(frozen=True)
class SliceTotals:
    """Slice the occupied mass, its shares held, and if `with_surplus` the surplus too.

    Which of S, T and S/V is loosely held depends on σ and on h, so each has a turn.
    """

    with_surplus: bool

    def __call__(
        self, key: PRNGKeyArray, state: State, model: Mixture, x: Rows
    ) -> tuple[State, Report]:
        measure, log_surplus = model.prior.measure(), _surplus(state)
        log_occupied = log_occupied_mass(state.log_masses, state.counts)
        shares = jnp.where(state.occupied, state.log_masses - log_occupied, 0)
        auxiliary_key, key = split(key)
        axes, auxiliary, exhausted = [_OCCUPIED], None, jnp.array(False)
        if self.with_surplus:
            axes += [_TOTAL, _RATIO]
            # Assignment moved V with the auxiliary integrated out, so only a fresh one is valid.
            auxiliary, exhausted = measure.draw_auxiliary(auxiliary_key, log_surplus)

        def log_density(log_s: Scalar, log_v: Scalar) -> Scalar:
            value = _log_weight(model.prior, len(x), log_s, log_v)
            value += measure.log_intensity(shares + log_s).sum(where=state.occupied)
            return value + measure.log_density(log_v, auxiliary) if self.with_surplus else value

        def slice_along(point: tuple[Scalar, Scalar], axis: Whole) -> tuple[tuple, Array]:
            shift, exhausted = slice_step(
                fold_in(key, axis),
                lambda shift: log_density(*_shifted(*point, axis, shift)),
                jnp.zeros_like(log_surplus),
                measure.log_total_width(),
            )
            return _shifted(*point, axis, shift), exhausted

        (log_occupied, log_surplus), flags = lax.scan(
            slice_along, (log_occupied, log_surplus), jnp.array(axes, jnp.int32)
        )
        state = state._replace(log_masses=shares + log_occupied, log_surplus=log_surplus)
        return state, {"exhausted": exhausted | flags.any()}


@effects(needs=("masses",), heeds=("known",))
@dataclass(frozen=True)
class SurplusMH:
    """Propose the surplus from the total mass's law, tilted by `tilt` or by one that suits S."""

    tilt: float | None = None

    def __post_init__(self) -> None:
        if self.tilt is not None:
            object.__setattr__(self, "tilt", float(as_real(self.tilt)))
            Range(0, closed_low=True).check("hybrid_mh", "tilt", self.tilt)

    def __call__(
        self, key: PRNGKeyArray, state: State, model: Mixture, x: Rows
    ) -> tuple[State, Report]:
        measure = tiltable_measure(model.prior)
        log_occupied = log_occupied_mass(state.log_masses, state.counts)
        if self.tilt is None:
            log_tilt = _matched_log_tilt(model.prior, measure, len(x), log_occupied)
        else:
            log_tilt = jnp.full_like(log_occupied, math.log(self.tilt) if self.tilt else -math.inf)
        log_surplus, rate, exhausted = tilted_mh_step(
            key,
            lambda log_v: _log_weight(model.prior, len(x), log_occupied, log_v),
            _surplus(state),
            lambda key: measure.draw_log_total(key, log_tilt),
            log_tilt,
        )
        report = {"acceptance_rate": rate, "exhausted": exhausted}
        return state._replace(log_surplus=log_surplus), report


def tiltable_measure(prior: Prior) -> PowerMeasure:
    """The prior's measure, or a `ValueError` if the Metropolis-Hastings step has no use for it."""
    measure = prior.measure()
    if not isinstance(measure, PowerMeasure):
        raise ValueError(
            f'"hybrid_mh" proposes the surplus from a tilted stable law, and '
            f"{type(prior).__name__} is not a stable prior. "
            'Use "hybrid", "hybrid_slice", "marginal" or "conditional".'
        )
    return measure


class _Surplus(NamedTuple):
    log_v: Scalar
    births: Whole
    exhausted: Bool[Array, ""]


@hints(nests_loops=True)
@effects(
    needs=BOTH,
    heeds=("known",),
)
def assign_from_surplus(
    key: PRNGKeyArray, state: State, model: Mixture, x: Rows
) -> tuple[State, Report]:
    """Assign by the masses. A death returns its mass to the surplus; a birth breaks one off."""
    measure, capacity = model.prior.measure(), len(state.counts)
    assign_key, mass_key = split(key)

    def log_empty(surplus: _Surplus, others: Whole) -> Scalar:
        return surplus.log_v - jnp.log(jnp.maximum(capacity - others, 1).astype(x.dtype))

    def give_back(surplus: _Surplus, count: Whole, log_mass: Scalar) -> tuple:
        log_v = jnp.where(count == 0, jnp.logaddexp(surplus.log_v, log_mass), surplus.log_v)
        return surplus._replace(log_v=log_v), log_mass

    def take(surplus: _Surplus, count: Whole, log_mass: Scalar) -> tuple:
        def break_off(needed: Needed) -> tuple[_Surplus, Scalar]:
            new = measure.break_off(fold_in(mass_key, surplus.births), surplus.log_v, needed)
            exhausted = surplus.exhausted | new.exhausted
            return _Surplus(new.log_rest, surplus.births + 1, exhausted), new.log_mass

        return on_demand(count == 1, break_off, (surplus, log_mass))

    start = _Surplus(_surplus(state), jnp.int32(0), jnp.array(False))
    state, end, report = assign_rows(
        assign_key, state, model, x, Rule(log_empty, give_back, take), start
    )
    return state._replace(log_surplus=end.log_v), report | {"exhausted": end.exhausted}


def _surplus(state: State) -> Scalar:
    if state.log_surplus is None:
        raise ValueError("This move needs an explicit surplus: start from this kernel's `init`.")
    return state.log_surplus


def _log_weight(prior: Prior, n: int, log_s: Scalar, log_v: Scalar) -> Scalar:
    """log (S/T)^n h(T), in a form whose terms stay small however large n is."""
    return prior.log_tilt(jnp.logaddexp(log_s, log_v)) - n * softplus(log_v - log_s)


def _shifted(log_s: Scalar, log_v: Scalar, axis: Whole, shift: Scalar) -> tuple[Scalar, Scalar]:
    """log S and log V after a shift along an axis. Each axis has a Jacobian of one."""
    ratio = log_s - log_v
    for_s = jnp.where(axis == _RATIO, softplus(-ratio) - softplus(-ratio - shift), shift)
    for_v = jnp.where(axis == _RATIO, softplus(ratio) - softplus(ratio + shift), shift)
    return log_s + for_s, log_v + jnp.where(axis == _OCCUPIED, 0, for_v)


def _matched_log_tilt(prior: Prior, measure: PowerMeasure, n: int, log_occupied: Scalar) -> Scalar:
    """The log of the tilt whose exp(-tilt v) falls as T^-n h(T) does at the proposal's mean.

    It never looks at the current surplus, so the step is exact however roughly this is solved.
    """

    def bisect(halvings: Whole, log_tilt: Scalar) -> Scalar:
        log_t = jnp.logaddexp(log_occupied, measure.log_mean_total(log_tilt))
        slope = jax.jvp(prior.log_tilt, (log_t,), (jnp.ones_like(log_t),))[1]
        too_steep = jnp.exp(log_tilt + log_t) > n - jnp.nan_to_num(slope)
        step = jnp.ldexp(jnp.full_like(log_tilt, 32), -halvings)
        return log_tilt + jnp.where(too_steep, -step, step)

    return lax.fori_loop(jnp.int32(0), jnp.int32(18), bisect, math.log(n) - log_occupied)
