"""A chunk as several programs, which the host calls in turn for each sweep.

Much of XLA's work on a program takes one core, so several compile far sooner than one. Each call
then costs about a fifth of a millisecond, which suits a short run of dear sweeps. The moves and
their keys are those of `run_chunk`.
"""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Int, PRNGKeyArray, UInt32

from pkjax.components.base import Rows
from pkjax.components.data import ANY_DESIGN
from pkjax.kernels.effects import effects, effects_of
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
from pkjax.run.programs import Program, compiled, compiled_together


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
    def compiled(cls, arguments: tuple, batch: bool, options: dict) -> "Staged":
        *fixed, state, span = arguments
        own, moves = (_Fixed(*fixed), _Going.at(state), span), fixed[0].moves
        ends = [i + 1 for i, move in enumerate(moves[:-1]) if effects_of(move).ends_stage]
        static = {"mesh": None, "batch": batch}
        stages = [
            partial(compiled, _run_stage, own, static | {"moves": some}, options)
            for some in zip([0, *ends], [*ends, len(moves)], strict=True)
        ]
        record = partial(compiled, _record_chains, own, static, options)
        *programs, last = compiled_together(*stages, record)
        return cls(programs, last)

    def __call__(self, *arguments: Any) -> tuple[State, Tally, Record | None]:
        *fixed, state, span = arguments
        fixed, going, draws = jax.tree.leaves(fixed), _Going.at(state), []
        _, num_draws, thin, keep = jax.device_get(span)
        for _ in range(num_draws):
            rates: dict[str, list] = {}
            for _ in range(thin):
                for stage in self.stages:
                    going, own = stage(fixed, going, span)
                    for name, rate in own.items():
                        rates.setdefault(f"rates/{name}", []).append(rate)
                if _has_stopped(going.tally):
                    return going.state, going.tally, None
            if keep:
                tally, draw = self.record(fixed, going, span)
                going = going._replace(tally=tally)
                if _has_stopped(tally):
                    return going.state, tally, None
                draw.scalars.update({name: np.mean(each, 0) for name, each in rates.items()})
                draws.append(draw)
        return going.state, going.tally, jax.tree.map(_stacked, *draws) if draws else None

    @property
    def programs(self) -> list[Program]:
        return [*self.stages, self.record]

    def as_text(self) -> str:
        return "\n".join(program.as_text() for program in self.programs)


def _has_stopped(tally: Tally) -> bool:
    return Tally(*map(np.asarray, tally)).stopped.any()


def _stacked(*arrays: Any) -> np.ndarray:
    return np.stack(arrays)


@effects(binds=True, pads=True, heeds=ANY_DESIGN)
def _elsewhere(key: PRNGKeyArray, state: State, model: Mixture, x: Rows) -> tuple[State, Report]:
    """It holds the place of another stage's move."""
    return state, {}


@partial(jax.jit, static_argnames=("mesh", "batch", "moves"))
def _run_stage(
    fixed: _Fixed, going: _Going, span: Span, *, mesh: None, batch: bool, moves: tuple[int, int]
) -> tuple[_Going, dict[str, Array]]:
    """A range of the moves, for one chain after another."""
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
            tally = count_sweep(tally, info._replace(**flags), state)
            flags = jax.tree.map(jnp.zeros_like, flags)
        return _Going(state, tally, words, **flags), rates_of(info, state.log_masses.dtype)

    return lax.map(one_chain, ((kernel, x) if batch else (None, None), indices, going))


@partial(jax.jit, static_argnames=("mesh", "batch"))
def _record_chains(
    fixed: _Fixed, going: _Going, span: Span, *, mesh: None, batch: bool
) -> tuple[Tally, Record]:
    def one_chain(kernel: Kernel, index: Array, going: _Going) -> tuple[Tally, Record]:
        stream = streams_of(fixed.seed, index)[2]
        return record_draw(span, kernel, stream, going.state, going.tally, {})

    return jax.vmap(one_chain, (0 if batch else None, 0, 0))(fixed.kernel, fixed.indices, going)
