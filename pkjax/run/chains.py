"""Chains on their devices, advanced in compiled chunks and given more slots when they need them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from pkjax._backend.arrays import cast
from pkjax._backend.shards import Shards
from pkjax.kernels.state import State
from pkjax.model import Mixture
from pkjax.priors.base import Prior
from pkjax.run.arguments import build_kernel
from pkjax.run.chunk import Length, Record, Span, Tally, refill_chains, start_chains
from pkjax.run.compiling import Compiler
from pkjax.run.memory import return_freed_memory
from pkjax.run.padding import for_real_rows, pad_labels, pad_rows, with_rows
from pkjax.run.plan import Plan
from pkjax.run.slots import capacity_after_overflow, resize
from pkjax.run.starts import starting_labels


class Outcome(NamedTuple):
    """What a chunk did, over all chains."""

    sweeps: int
    peak_clusters: int
    exhausted: int
    draws: "Pending | None"


class Pending(NamedTuple):
    """A chunk's draws, which may still be on their way to the host.

    Attributes:
        fetch: gives them, leading with (chain, draw).
        stride: those numbered a multiple of it are whole.
    """

    fetch: Callable[[], Record]
    stride: int


class Chains:
    """All the chains of a plan, from its start or from a saved `state` after `sweeps` sweeps.

    A sweep's random numbers depend on the seed, the chain and the sweep's number, and slots grow
    exactly before the first draw that would overflow. So nothing depends on where chunks begin.
    """

    def __init__(self, plan: Plan, state: State | None = None, sweeps: int = 0) -> None:
        self.plan, self.sweeps = plan, sweeps
        self._placement = placement = plan.placement
        self._problems = plan.batch or (plan.problem,)
        self._models = [problem.working for problem in self._problems]
        indices = placement.spread(np.arange(plan.num_chains, dtype=np.int32))
        data = self._place([pad_rows(problem.data, plan.rows) for problem in self._problems])
        self._fixed = (placement.replicate(plan.seed), indices, data)
        self._program: Any = None
        capacity = plan.capacity if state is None else state.counts.shape[1]
        self.compiler = Compiler(plan)
        self.compiler.make_room(capacity)
        self._build(capacity)
        self._state = self._start() if state is None else self._spread(state)

    @property
    def state(self) -> State:
        """Every chain's state, in NumPy arrays that lead with the chains."""
        return with_rows(self._placement.gather(self._state), len(self.plan.problem.x))

    @property
    def sizes(self) -> State:
        """Only what the prior sees of the states, so that nothing as long as the rows is copied."""

        def small(state: State) -> State:
            return state._replace(labels=None, params=None, extras={})  # type: ignore[arg-type]

        own = self._state
        return self._placement.gather(
            Shards(map(small, own)) if type(own) is Shards else small(own)
        )

    def prepare(self) -> Any:
        """The program of a chunk, which is compiled now if it has not been."""
        return self._chunk(self._state, self._span(1, None))[0]

    def set_prior(self, prior: Prior) -> None:
        """Go on under other values of the prior's numbers, which compiles nothing."""
        prior = cast(prior, self.plan.problem.x.dtype)
        self._models = [Mixture(prior, model.component) for model in self._models]
        self._build(self.capacity)

    def resize(self, capacity: int) -> None:
        """Move every chain's clusters into `capacity` slots, or more if the plan grows by more."""
        if grows := capacity > self.capacity:
            capacity = self.plan.grown(self.capacity, capacity)
        self.compiler.make_room(capacity)
        self._state = self._spread(resize(self.state, capacity))
        self._program = None
        self._build(capacity)
        if grows:
            sweeps = self._placement.replicate(np.int32(self.sweeps))
            self._state = self._new_state(refill_chains, self._state, sweeps)

    def sweep(self, count: int) -> None:
        """Make `count` sweeps and record none."""
        last = self.sweeps + count
        while self.sweeps < last:
            self.advance(last - self.sweeps)

    def advance(
        self,
        count: int,
        thin: int | None = None,
        meanwhile: Callable[[], None] = lambda: None,
        *,
        draws_done: int = 0,
        stride: int = 1,
    ) -> Outcome:
        """One chunk of `count` draws of `thin` sweeps, or with no `thin` of unrecorded sweeps.

        It makes fewer if its records are full, or if the next would overflow; the slots then grow.
        The host does `meanwhile` while the devices work. Counting on from `draws_done`, only draws
        numbered a multiple of `stride` are wanted whole.
        """
        stride = 1 if self._placement.shape == "cpu" else stride  # there it would spare no transfer
        first = -draws_done % stride
        if thin is not None:
            length = self.plan.chunk_length(self.capacity)
            count = min(count, length.draws, first + (length.whole - 1) * stride + 1)

        def launch() -> Callable[[], tuple[State, Tally, Record]]:
            span = self._span(count, thin)._replace(first=np.int32(first), stride=np.int32(stride))
            return self._placement.start(*self._chunk(self._state, span))

        launched = launch()
        meanwhile()
        state, tally, records = launched()
        tally = self._placement.gather(tally)
        overflow = tally.stopped.any()
        while tally.stopped.any():
            count = (self._first_overflow(tally) - 1) // (thin or 1)
            state, tally, records = launch()()
            tally = self._placement.gather(tally)
        self._state = state
        self.sweeps += count * (thin or 1)
        draws = None
        if thin is not None and count:
            gathered = self._placement.gather_later(records, axis=1)
            length = Length(count, len(range(first, count, stride)))
            draws = Pending(lambda: self._trimmed(gathered(), length), stride)
        if overflow:
            self.resize(capacity_after_overflow(self.capacity, warming_up=thin is None))
        peak, exhausted = int(tally.peak_clusters.max()), int(tally.exhausted.sum())
        return Outcome(count * (thin or 1), peak, exhausted, draws)

    def _trimmed(self, records: Record, length: Length) -> Record:
        scalars, whole = (
            {name: a[:count].swapaxes(0, 1) for name, a in own.items()}
            for own, count in zip(records, length, strict=True)
        )
        whole["labels"] = whole["labels"][..., : len(self.plan.problem.x)]
        return Record(scalars, whole)

    def _build(self, capacity: int) -> None:
        kernels = [build_kernel(self.plan.factory, model, capacity) for model in self._models]
        if self.plan.padded_rows:
            kernels = [for_real_rows(kernel, self.plan.problem.x) for kernel in kernels]
        self.capacity = capacity
        with self.plan.problem.precision():
            self._kernel = self._place(kernels)

    def _place(self, each: list) -> Any:
        """What each problem has: shared by all the chains, or in a batch given to its own."""
        if not self.plan.batch:
            return self._placement.replicate(each[0])
        share = self.plan.num_chains // len(each)
        return self._placement.spread(jax.tree.map(lambda *a: np.repeat(a, share, 0), *each))

    def _spread(self, state: State) -> State:
        return self._placement.spread(with_rows(state, self.plan.rows))

    def _start(self) -> State:
        plan, limit = self.plan, self._models[0].prior.most_clusters
        share = plan.num_chains // len(self._problems)
        starts = (
            starting_labels(
                plan.init, problem.x, plan.seed, share, plan.capacity, limit, problem.design.known
            )
            for problem in self._problems
        )
        labels = np.concatenate([pad_labels(own, plan.rows) for own in starts])
        state = self._new_state(start_chains, self._placement.spread(labels))
        if plan.unknowns is None:
            return state
        state = self._placement.gather(state)
        unknowns = state.hyperparameters | plan.unknowns
        return self._placement.spread(state._replace(hyperparameters=unknowns))

    def _new_state(self, function: Any, *more: Any) -> State:
        """What `function` makes. The sweep is traced and compiled while that is compiling."""

        def prepare_sweep(shapes: State) -> None:
            blank = lambda a: np.zeros((self.plan.num_chains, *a.shape[1:]), a.dtype)  # noqa: E731
            self._chunk(self._placement.spread(jax.tree.map(blank, shapes)), self._span(1, None))

        arguments = (self._kernel, *self._fixed, *more)
        program = self.compiler.for_states(function, arguments, prepare_sweep)
        return self._placement.start(program, arguments)()

    def _span(self, count: int, thin: int | None) -> Span:
        draws, sweeps_each = (1, count) if thin is None else (count, thin)
        keep = np.bool_(thin is not None)
        return Span(np.int32(self.sweeps), np.int32(draws), np.int32(sweeps_each), keep)

    def _chunk(self, state: State, span: Span) -> tuple[Any, tuple]:
        """The program of a chunk, and its arguments."""
        arguments = (self._kernel, *self._fixed, state, self._placement.replicate(span))
        if self._program is None:
            self._program = self.compiler.for_chunks(arguments)
            return_freed_memory()
        return self._program, arguments

    def _first_overflow(self, tally: Tally) -> int:
        """The sweep of the chunk, from 1, that overflowed. Any other cause to stop is an error."""
        first = int(tally.sweeps[tally.stopped].min())
        # Other devices ran on, but what they met later may not happen with more slots.
        stopped = tally.stopped & (tally.sweeps == first)
        if (stopped & tally.overflow).any():
            return first
        chain = int(stopped.argmax())
        where = f"in sweep {self.sweeps + first} of chain {chain}"
        if tally.over_work_limit[chain]:
            raise RuntimeError(
                f"The conditional sampler met its work limit {where}, and to stop short would bias "
                "the answer. Use sampler='hybrid', which needs no limit, or raise it with "
                "sampler=functools.partial(pk.kernels.conditional, work_limit=...)."
            )
        raise FloatingPointError(
            f"The state was not finite {where}, so the run has stopped. Check that the base "
            "measure suits the data's scale (from_data gives one that does) and that no function "
            "of yours returns NaN, or pass float64 data after "
            "jax.config.update('jax_enable_x64', True)."
        )
