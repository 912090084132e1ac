"""The moves that reassign every row."""

from functools import partial
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Bool, PRNGKeyArray

from pkjax._backend.arrays import accelerator_rows, entry
from pkjax._backend.batching import by_chain_count, chain_by_chain
from pkjax._backend.platforms import by_platform
from pkjax.components.base import Rows
from pkjax.kernels.assignment.bitwise import sweep_by_bits
from pkjax.kernels.assignment.blocked import sweep_in_blocks
from pkjax.kernels.assignment.categorical import ANTITHETIC_ROWS, UNROLLED_SLOTS
from pkjax.kernels.assignment.scan import LikelihoodAt, Rule, scan_rows
from pkjax.kernels.effects import BOTH, effects
from pkjax.kernels.state import Report, State, count_rows
from pkjax.model import Mixture
from pkjax.priors.base import Latent, Prior
from pkjax.random.basic import uniform

# A CPU scans short data with its vector units across the chains, and takes the rest in blocks.
CPU_SCAN_CELLS = 512
CPU_BLOCK = 976  # at 1024, all the slots of a row would compete for one set of the cache
CHAINS_FOR_ONE_PASS = 2048  # with fewer, an H100's passes cost less than launches for each row


@effects(needs=BOTH, pads=True, heeds=("known",))
def assign(key: PRNGKeyArray, state: State, model: Mixture, x: Rows) -> tuple[State, Report]:
    """Assign by the clusters' masses. A freed mass stays in its slot, ready for the next birth."""
    rule = empty_rule(model.prior, state.latent, len(state.counts), len(x))
    uniforms = uniform(key, (len(x),), x.dtype, paired=True)

    def by_blocks(block: int) -> tuple[State, Bool[Array, ""]]:
        return sweep_in_blocks(rule, state, model.component, x, uniforms, block)[:2]

    def by_rows() -> tuple[State, Bool[Array, ""]]:
        assigned, _, full = scan_rows(
            rule._replace(gaps=True), (), state, model.component, x, uniforms
        )
        return assigned, full

    def by_cached_blocks() -> tuple[State, Bool[Array, ""]]:
        return chain_by_chain(lambda: by_blocks(CPU_BLOCK))

    def on_an_accelerator() -> tuple[State, Bool[Array, ""]]:
        slots = len(state.counts)
        in_passes = partial(by_blocks, accelerator_rows(x[0].size, slots))
        if len(x) > ANTITHETIC_ROWS or slots > UNROLLED_SLOTS:
            return in_passes()
        once = partial(sweep_by_bits, rule, state, model.component, x, uniforms)
        return by_chain_count(CHAINS_FOR_ONE_PASS, once, in_passes)

    on_a_cpu = by_rows if x.size <= CPU_SCAN_CELLS else by_cached_blocks
    assigned, full = by_platform(cpu=on_a_cpu, default=on_an_accelerator)
    return assigned, _report(state, assigned, full)


def assign_rows(
    key: PRNGKeyArray,
    state: State,
    model: Mixture,
    x: Rows,
    rule: Rule,
    carry: Any = (),
    likelihood: LikelihoodAt | None = None,
) -> tuple[State, Any, Report]:
    """Assign one row at a time under `rule`, for a sampler whose weights change as it goes."""
    uniforms = uniform(key, (len(x),), x.dtype)
    assigned, carry, full = scan_rows(rule, carry, state, model.component, x, uniforms, likelihood)
    return assigned, carry, _report(state, assigned, full)


def empty_rule(prior: Prior, latent: Latent, capacity: int, n: int) -> Rule:
    """The rule that shares the prior's weight of a new cluster among the empty slots."""
    others = jnp.arange(capacity + 1, dtype=jnp.int32)
    log_open = prior.log_open(latent, jnp.minimum(others, n - 1), n)
    table = log_open - jnp.log(jnp.maximum(capacity - others, 1).astype(log_open.dtype))
    return Rule(lambda _, others: entry(table, others))


def _report(state: State, assigned: State, no_empty_slot: Bool[Array, ""]) -> Report:
    # With a slot for every row, none can be missing.
    short = len(state.counts) < count_rows(state)
    return {"overflow": (no_empty_slot | assigned.occupied.all()) & short}
