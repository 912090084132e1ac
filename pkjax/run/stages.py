"""A chunk as several programs, which the host calls in turn for each sweep.

Much of XLA's work on a program takes one core, so several compile far sooner than one. Each call
then costs about a fifth of a millisecond, which suits a short run of dear sweeps. The moves and
their keys are those of `run_chunk`.
"""

from collections import defaultdict
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Int, PRNGKeyArray, UInt32

from pkjax._backend.arrays import select
from pkjax._backend.compiler_options import cpu_options
from pkjax._backend.hints import hints_of
from pkjax._backend.programs import Program, compiled, compiled_together
from pkjax.components.base import Rows
from pkjax.kernels.effects import effects
from pkjax.kernels.kernel import Kernel
from pkjax.kernels.state import Report, State
from pkjax.model import Mixture
from pkjax.run.chunk import (
    Record,
    Seed,
    Span,
    Tally,
    count_sweep,
    key_now,
    rates_of,
    record_draw,
    streams_of,
)

# Calls cost less in a burst, with no wait between them. Each holds a state meanwhile.
_BURST_SWEEPS = 8
_BURST_BYTES = 2**24


class _Fixed(NamedTuple):
    kernel: Kernel
    seed: Seed
    indices: Int[Array, " chains"]
    x: Rows


class _Going(NamedTuple):
    """What the stages hand on. The key and the two flags are those of the present sweep."""

    state: State
    tally: Tally
    key: UInt32[Array, "*chains 2"]
    overflow: Bool[Array, "*chains"]
    exhausted: Bool[Array, "*chains"]

    @classmethod
    def at(cls, state: State) -> "_Going":
        count = np.zeros(len(state.counts), np.int32)
        blanks = count, count > 0, np.zeros((len(count), 2), np.uint32)
        count, flag, key = jax.device_put(blanks, state.counts.sharding)
        return cls(state, Tally(count, count, count, flag, flag, flag), key, flag, flag)


class Staged(NamedTuple):
    """It is called as the program of `run_chunk` is, with one device's chains."""

    stages: list[Program]
    record: Program

    @classmethod
    def compiled(cls, arguments: tuple, batch: bool, rows: int) -> "Staged":
        *fixed, state, span = arguments
        own, moves = (_Fixed(*fixed), _Going.at(state), span), fixed[0].moves
        ends = [i + 1 for i, move in enumerate(moves[:-1]) if hints_of(move).ends_stage]
        static, options = {"mesh": None, "batch": batch}, partial(cpu_options, True, rows)
        # The stage with the most moves is begun first, so that all finish at about the same time.
        ranges = sorted(pairwise([0, *ends, len(moves)]), key=lambda some: some[0] - some[1])
        stages = [
            partial(compiled, _run_stage, own, static | {"moves": some}, options())
            for some in ranges
        ]
        record = partial(compiled, _record_chains, own, static, options(sweeps=False))
        # The record goes first, to be compiled while the first stage is traced.
        first, *programs = compiled_together(record, *stages)
        return cls([programs[ranges.index(some)] for some in sorted(ranges)], first)

    def __call__(self, *arguments: Any) -> tuple[State, Tally, Record | None]:
        *fixed, state, span = arguments
        fixed, going, draws = jax.tree.leaves(fixed), _Going.at(state), []
        _, num_draws, thin, keep = map(int, jax.device_get(span[:4]))
        held = sum(leaf.nbytes for leaf in jax.tree.leaves(state))
        burst, rates = np.clip(_BURST_BYTES // held, 1, _BURST_SWEEPS), defaultdict(list)
        for sweeps in range(1, num_draws * thin + 1):
            for stage in self.stages:
                changed, own = stage(fixed, going, span)
                going = jax.tree.map(_latest, going, changed)
                for name in own if keep else ():
                    rates[name].append(own[name])
            if keep and sweeps % thin == 0:
                tally, draw = self.record(fixed, going, span)
                going = going._replace(tally=tally)
                draws.append(draw)
            if sweeps % burst == 0 and _has_stopped(going.tally):
                break
        if not draws or _has_stopped(going.tally):
            return going.state, going.tally, None
        records = jax.tree.map(lambda *arrays: np.stack(arrays), *draws)
        for name, each in rates.items():
            by_draw = np.reshape(each, (num_draws, -1, len(state.counts)))
            records.scalars[f"rates/{name}"] = by_draw.mean(1)
        return going.state, going.tally, records

    @property
    def programs(self) -> list[Program]:
        return [*self.stages, self.record]

    def as_text(self) -> str:
        return "\n".join(program.as_text() for program in self.programs)


def _has_stopped(tally: Tally) -> bool:
    return Tally(*map(np.asarray, tally)).stopped.any()


def _latest(old: Array, new: Array | None) -> Array:
    return old if new is None else new


@effects(binds=True, pads=True, heeds=("groups", "known", "weights"))
def _elsewhere(key: PRNGKeyArray, state: State, model: Mixture, x: Rows) -> tuple[State, Report]:
    """It holds the place of another stage's move."""
    return state, {}


@partial(jax.jit, static_argnames=("mesh", "batch", "moves"))
def _run_stage(
    fixed: _Fixed, going: _Going, span: Span, *, mesh: None, batch: bool, moves: tuple[int, int]
) -> tuple[_Going, dict[str, Array]]:
    """A range of the moves, for one chain after another. What they leave alone is `None`."""
    kernel, seed, indices, x = fixed
    own = (move if i in range(*moves) else _elsewhere for i, move in enumerate(kernel.moves))
    kernel, is_last = replace(kernel, moves=tuple(own)), moves[1] == len(kernel.moves)

    def one_chain(chain: tuple) -> tuple[_Going, dict[str, Array]]:
        (own_kernel, own_x), index, (state, tally, words, overflow, exhausted) = chain
        if moves[0] == 0:
            words = jax.random.key_data(key_now(streams_of(seed, index)[1], span, tally))
        key = jax.random.wrap_key_data(words, impl="threefry2x32")
        state, info = (own_kernel or kernel).step(key, state, own_x if batch else x)
        flags = {"overflow": overflow | info.overflow, "exhausted": exhausted | info.exhausted}
        if is_last:
            # The host may see a stop some sweeps later, and must still learn when it was.
            tally = select(tally.stopped, tally, count_sweep(tally, info._replace(**flags), state))
            flags = jax.tree.map(jnp.zeros_like, flags)
        after = _Going(state, tally, words, **flags)
        changed = jax.tree.map(lambda old, new: None if new is old else new, chain[2], after)
        return changed, rates_of(info, state.log_masses.dtype)

    return lax.map(one_chain, ((kernel, x) if batch else (None, None), indices, going))


@partial(jax.jit, static_argnames=("mesh", "batch"))
def _record_chains(
    fixed: _Fixed, going: _Going, span: Span, *, mesh: None, batch: bool
) -> tuple[Tally, Record]:
    def one_chain(kernel: Kernel, index: Array, going: _Going) -> tuple[Tally, Record]:
        stream = streams_of(fixed.seed, index)[2]
        return record_draw(span, kernel, stream, going.state, going.tally, {})

    return jax.vmap(one_chain, (0 if batch else None, 0, 0))(fixed.kernel, fixed.indices, going)
