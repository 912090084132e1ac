"""The moves that reseat every row."""

from functools import partial
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Bool, PRNGKeyArray

from pkjax._arrays import ACCELERATOR_STRETCH, entry
from pkjax._platforms import by_platform
from pkjax.components.base import Rows
from pkjax.kernels.batching import chain_by_chain
from pkjax.kernels.blocked import sweep_in_blocks
from pkjax.kernels.effects import BOTH, effects
from pkjax.kernels.scan import LikelihoodAt, Rule, scan_rows
from pkjax.kernels.state import Report, State, count_rows
from pkjax.model import Mixture
from pkjax.priors.base import Latent, Prior
from pkjax.random.basic import uniform

# A CPU scans short data with its vector units across the chains, and takes the rest in blocks.
CPU_SCAN_CELLS = 512
CPU_BLOCK = 976  # at 1024, all the slots of a row would compete for one set of the cache
KERNEL_SCAN_ROWS = 2048  # a GPU scans so many inside one kernel, which no host need test
ACCELERATOR_BLOCK = 1024 * ACCELERATOR_STRETCH


@effects(needs=BOTH, pads=True, heeds=("known",))
def seat(key: PRNGKeyArray, state: State, model: Mixture, x: Rows) -> tuple[State, Report]:
    """Seat by the clusters' masses. A freed mass stays in its slot, ready for the next birth."""
    rule = empty_rule(model.prior, state.latent, len(state.counts), len(x))
    uniforms = uniform(key, (len(x),), x.dtype, paired=True)

    def by_blocks(block: int) -> tuple[State, Bool[Array, ""]]:
        return sweep_in_blocks(rule, state, model.component, x, uniforms, block)[:2]

    def by_rows(gaps: bool = False) -> tuple[State, Bool[Array, ""]]:
        seated, _, full = scan_rows(
            rule._replace(gaps=gaps), (), state, model.component, x, uniforms
        )
        return seated, full

    def by_cached_blocks() -> tuple[State, Bool[Array, ""]]:
        return chain_by_chain(lambda: by_blocks(CPU_BLOCK))

    seated, full = by_platform(
        cpu=partial(by_rows, gaps=True) if x.size <= CPU_SCAN_CELLS else by_cached_blocks,
        kernel=by_rows if len(x) <= KERNEL_SCAN_ROWS else None,
        default=lambda: by_blocks(ACCELERATOR_BLOCK),
    )
    return seated, _report(seated, full)


def seat_rows(
    key: PRNGKeyArray,
    state: State,
    model: Mixture,
    x: Rows,
    rule: Rule,
    carry: Any = (),
    likelihood: LikelihoodAt | None = None,
) -> tuple[State, Any, Report]:
    """Seat one row at a time under `rule`, for a sampler whose weights change as it goes."""
    uniforms = uniform(key, (len(x),), x.dtype)
    state, carry, full = scan_rows(rule, carry, state, model.component, x, uniforms, likelihood)
    return state, carry, _report(state, full)


def empty_rule(prior: Prior, latent: Latent, capacity: int, n: int) -> Rule:
    """The rule that shares the prior's weight of a new cluster among the empty slots."""
    others = jnp.arange(capacity + 1, dtype=jnp.int32)
    log_open = prior.log_open(latent, jnp.minimum(others, n - 1), n)
    table = log_open - jnp.log(jnp.maximum(capacity - others, 1).astype(log_open.dtype))
    return Rule(lambda _, others: entry(table, others))


def _report(state: State, no_empty_slot: Bool[Array, ""]) -> Report:
    # With a slot for every row, none can be missing.
    short = len(state.counts) < count_rows(state)
    return {"overflow": (no_empty_slot | state.occupied.all()) & short}
