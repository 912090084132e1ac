"""Gibbs sweeps over the labels, one row at a time."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from pkjax.components.base import Rows
from pkjax.kernels.state import Report, State
from pkjax.model import Mixture
from pkjax.random.basic import uniform

Counts = Int[Array, " slots"]


def _unchanged(carry: Any, slot: Int[Array, ""], happened: Bool[Array, ""]) -> Any:
    return carry


class Rule(NamedTuple):
    """How a sampler weighs the slots for a row, and what it carries through the sweep.

    Attributes:
        log_weights: `(carry, counts)` to each slot's log weight, the row being removed.
        on_death: `(carry, slot, died)` to the carry after a row left `slot`.
        on_birth: `(carry, slot, born)` to the carry after a row took `slot`.
    """

    log_weights: Callable[[Any, Counts], Float[Array, " slots"]]
    on_death: Callable[[Any, Int[Array, ""], Bool[Array, ""]], Any] = _unchanged
    on_birth: Callable[[Any, Int[Array, ""], Bool[Array, ""]], Any] = _unchanged


def scan_rows(
    rule: Rule,
    carry: Any,
    log_likelihood: Callable[[Any], Float[Array, "rows slots"]],
    rows: Any,
    labels: Int[Array, " rows"],
    counts: Counts,
    uniforms: Float[Array, " rows"],
) -> tuple[Int[Array, " rows"], Counts, Any, Bool[Array, ""]]:
    """Reseat each row in turn: the labels, the counts, the carry, and whether slots ran out."""
    slots = jnp.arange(len(counts), dtype=jnp.int32)

    def reseat(state: tuple, row: tuple) -> tuple[tuple, Array]:
        counts, carry, full = state
        log_like, old, u = row
        counts = counts - (slots == old)
        carry = rule.on_death(carry, old, counts[old] == 0)
        log_p = rule.log_weights(carry, counts) + log_like
        cumulative = jnp.cumsum(jnp.exp(log_p - log_p.max()))
        new = jnp.argmax(cumulative >= u * cumulative[-1]).astype(jnp.int32)
        carry = rule.on_birth(carry, new, counts[new] == 0)
        counts = counts + (slots == new)
        return (counts, carry, full | (counts > 0).all()), new

    start = (counts, carry, (counts > 0).all())
    (counts, carry, full), labels = lax.scan(reseat, start, (log_likelihood(rows), labels, uniforms))
    return labels, counts, carry, full & (len(slots) < len(labels))


def seat_rows(
    key: PRNGKeyArray, state: State, model: Mixture, x: Rows, rule: Rule, carry: Any = ()
) -> tuple[State, Any, Report]:
    """A sweep of the state's labels under `rule`."""
    labels, counts, carry, overflow = scan_rows(
        rule,
        carry,
        lambda rows: model.component.log_likelihood(state.params, rows),
        x,
        state.labels,
        state.counts,
        uniform(key, (len(x),), x.dtype),
    )
    return state._replace(labels=labels, counts=counts), carry, {"overflow": overflow}


def log_empty_weights(state: State, model: Mixture, n: int) -> Float[Array, " slots+1"]:
    """An empty slot's share of the weight of a new cluster, for each K from 0 to the capacity."""
    capacity = len(state.counts)
    others = jnp.arange(capacity + 1, dtype=jnp.int32)
    log_open = model.prior.log_open(state.latent, jnp.minimum(others, n - 1), n)
    return log_open - jnp.log(jnp.maximum(capacity - others, 1).astype(log_open.dtype))


def seat(key: PRNGKeyArray, state: State, model: Mixture, x: Rows) -> tuple[State, Report]:
    """Seat by the clusters' masses. A freed mass stays in its slot, ready for the next birth."""
    empty = log_empty_weights(state, model, len(x))
    rule = Rule(lambda _, counts: jnp.where(counts > 0, state.log_masses, empty[(counts > 0).sum()]))
    state, _, report = seat_rows(key, state, model, x, rule)
    return state, report
