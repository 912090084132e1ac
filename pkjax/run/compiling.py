"""A run's programs, in the shape that suits its devices and in as few microbatches as fit them."""

import warnings
from typing import Any

from pkjax._backend.compiler_options import accelerator_options, cpu_options
from pkjax._backend.hints import hints_of
from pkjax._backend.programs import Meanwhile, compiled
from pkjax._backend.shards import in_shard
from pkjax.run.chunk import run_chunk
from pkjax.run.memory import Need, least_free, microbatch_that_fits
from pkjax.run.plan import Plan, tracing
from pkjax.run.stages import Staged

SMALL_PROGRAM_BYTES = 2**23  # below this, a program's true size is not worth the wait

_MANY_WAITS = (
    "On this accelerator the sampler's loops of random length make hundreds of steps a sweep, and "
    "every chain waits for the slowest at each. Use sampler='hybrid', which has the same posterior."
)


class Compiler:
    """What compiles the programs of one plan.

    Attributes:
        shape: that of the sweeps.
        microbatch: how many chains a device works on at a time, or `None` for all that it holds.
    """

    def __init__(self, plan: Plan) -> None:
        self._plan, self._placement = plan, plan.placement
        self.shape = plan.placement.shape
        self.microbatch: int | None = None
        self._warned = False

    def make_room(self, capacity: int) -> None:
        """Choose the microbatch for so many slots by the estimate, or refuse if none would fit."""
        self._capacity, self._free = capacity, least_free(self._placement, on_all_hosts=True)
        self._estimate = self._plan.need(capacity)
        self.microbatch = microbatch_that_fits(
            self._estimate, self._free, capacity, self._placement
        )

    def for_states(self, function: Any, arguments: tuple, meanwhile: Meanwhile) -> Any:
        """The program that starts the chains, or fills their new slots."""
        return self._fitting(function, arguments, meanwhile)

    def for_chunks(self, arguments: tuple) -> Any:
        """The program of a chunk."""
        plan = self._plan
        if plan.in_stages and self._placement.mesh is None and self._in_turn(arguments):
            with plan.compiling, tracing(plan.problem, self.shape):
                staged = Staged.compiled(in_shard(arguments, 0), bool(plan.batch), plan.rows)
            if not any(self._unmet_need(program, None) for program in staged.programs):
                return staged
        length = plan.chunk_length(self._capacity)
        static: dict[str, Any] = {"length": length, "in_turn": self._in_turn(arguments)}
        if not self._warned and self._waits_often(arguments):
            self._warned = True
            warnings.warn(_MANY_WAITS, stacklevel=1)
        return self._fitting(run_chunk, arguments, **static)

    def _in_turn(self, arguments: tuple) -> bool:
        return self.shape == "cpu" and any(own.in_turn for own in _hints(arguments))

    def _waits_often(self, arguments: tuple) -> bool:
        return self.shape != "cpu" and any(own.nests_loops for own in _hints(arguments))

    def _fitting(
        self, function: Any, arguments: tuple, meanwhile: Meanwhile = None, **own: Any
    ) -> Any:
        """The program, in smaller microbatches if the compiler's own figure does not fit."""
        plan, placement = self._plan, self._placement
        for_cpu = cpu_options(self._in_turn(arguments), plan.rows, sweeps=function is run_chunk)
        options = for_cpu if placement.on_cpu else accelerator_options(placement.devices)
        in_a_shard = self.microbatch and self.microbatch // placement.shards
        static = own | {"mesh": placement.mesh, "batch": bool(plan.batch), "microbatch": in_a_shard}
        with plan.compiling, tracing(plan.problem, self.shape):
            program = compiled(function, in_shard(arguments, 0), static, options, meanwhile)
        if (need := self._unmet_need(program, self.microbatch)) is None:
            return program
        self.microbatch = microbatch_that_fits(need, self._free, self._capacity, placement)
        return self._fitting(function, arguments, **own)

    def _unmet_need(self, program: Any, microbatch: int | None) -> Need | None:
        """The compiler's own figure for a program with that microbatch, if it does not fit."""
        chains, shards = self._placement.chains_per_device, self._placement.shards
        if self._estimate.of(chains) <= SMALL_PROGRAM_BYTES:
            return None
        need = _need_of(program, chains // shards, microbatch and microbatch // shards)
        return need if need and need.of(chains, microbatch) > self._free else None


def _need_of(program: Any, chains: int, microbatch: int | None) -> Need | None:
    """The compiler's own figures, shared out among the chains of one shard."""
    if (sizes := program.memory_analysis()) is None:
        return None
    held = sizes.argument_size_in_bytes + sizes.output_size_in_bytes
    return Need(-(-held // chains), -(-sizes.temp_size_in_bytes // (microbatch or chains)))


def _hints(arguments: tuple) -> list:
    return [*map(hints_of, in_shard(arguments, 0)[0].moves)]
