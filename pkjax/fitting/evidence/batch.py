"""One batch of particles, taken through the rows: an unbiased estimate of the evidence."""

import math
import threading
from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, UInt32
from scipy.special import logsumexp

from pkjax._backend.compiler_options import cpu_options, known
from pkjax._backend.platforms import chosen_shape, shape_for
from pkjax.components.rows import Data, parts_of
from pkjax.fitting.evidence import particle
from pkjax.fitting.evidence.cells import is_latent
from pkjax.fitting.evidence.particle import Outcome
from pkjax.kernels.state import State
from pkjax.random.basic import split
from pkjax.run.arguments import Problem
from pkjax.run.plan import tracing
from pkjax.run.slots import FEWEST_SLOTS, capacity_above, capacity_foreseen, resize, with_room

_RESAMPLE_BELOW = 0.6  # the effective share of the particles
_GROWTH_BETWEEN_SWEEPS = 1.15  # of the rows seen, should the weights stay even
_NARROW = 1.0  # a cell's width in working units, in which a cluster's is near one
_MOST_LOST = 0.01  # the share of the hyperpriors' draws that the dtype may fail to hold
_MOST_SLOTS = 512


class Effort(NamedTuple):
    """So many `blocks` of particles, which make so many `sweeps` each time they move."""

    blocks: int
    sweeps: int


class Batch(NamedTuple):
    """The estimate in working units, and the row that left the fewest effective particles."""

    log_evidence: float
    fewest: float
    row: int


class Filter:
    """A problem's particle filter. Particles come in blocks, so more of them compile nothing."""

    def __init__(self, problem: Problem, block: int, device: Any) -> None:
        self.problem, self.block, self._device = problem, block, device
        self._shape, rows = shape_for(device), len(problem.x)
        self._is_wide = _wide_rows(problem)
        options = cpu_options(rows=rows) if device.platform == "cpu" else {}
        self._options = tuple((known(options) or {}).items())
        foreseen = capacity_foreseen(problem.model.prior, rows)
        is_small = problem.model.prior.shuns_small_clusters
        self._capacity = min(foreseen or FEWEST_SLOTS * (1 if is_small else 2), rows + 1)
        self._lock = threading.Lock()
        self._called: set[tuple] = set()
        self.stopped = threading.Event()

    def run(self, rng: np.random.Generator, effort: Effort) -> Batch:
        """Each batch has its own order of the rows, so that no order's bad luck is shared."""
        with tracing(self.problem, self._shape), jax.default_device(self._device):
            return self._run(rng, effort)

    def _run(self, rng: np.random.Generator, effort: Effort) -> Batch:
        problem, size = self.problem, effort.blocks * self.block
        order = rng.permutation(len(problem.x))
        data = jax.tree.map(lambda a: a[order], problem.data)
        shared = jax.device_put((problem.working, data), self._device)
        begin = partial(self._call, _start, (self.block, self._capacity))
        made = [begin(_words(rng), *shared) for _ in range(effort.blocks)]
        blocks, log_weights = [own.state for own in made], _log_weights(made)
        if np.isinf(log_weights).mean() > _MOST_LOST + 3 / size:
            raise ValueError(
                f"A hyperprior is so vague that {problem.x.dtype} cannot hold "
                f"{np.isinf(log_weights).mean():.0%} of its draws. The evidence depends on all of "
                "it, so choose a narrower one, such as Gamma(1, 1) for Gamma(0.001, 0.001)."
            )
        total, fewest, hardest, last_moved = -math.log(size), float(size), 0, 0
        for at, row in enumerate(order):
            if self.stopped.is_set():
                return Batch(math.nan, fewest, hardest)
            take = partial(self._call, _take_row, (bool(self._is_wide[row]),))
            blocks, gains = self._step(take, rng, blocks, *shared, np.int32(at))
            gains = np.where(log_weights > -np.inf, gains, 0)
            if not (gains < np.inf).all():
                raise FloatingPointError(
                    f"The density of row {row} is not finite for some particles. Narrow the base "
                    "or its hyperpriors, or pass float64 data with x64 on."
                )
            log_weights = log_weights + gains
            if log_weights.max() == -np.inf:
                return Batch(-math.inf, 0.0, int(row))
            weights = np.exp(log_weights - log_weights.max())
            effective = weights.sum() ** 2 / (weights**2).sum()
            if effective < fewest:
                fewest, hardest = effective, int(row)
            seen = at + 1
            is_uneven = effective < _RESAMPLE_BELOW * size or not weights.all()
            if seen == len(order) or not (is_uneven or seen > _GROWTH_BETWEEN_SWEEPS * last_moved):
                continue
            if is_uneven:
                total += logsumexp(log_weights) - math.log(size)
                blocks, log_weights = self._resampled(rng, blocks, weights), np.zeros(size)
            # The fewer that survive, the more sweeps their copies need to part.
            turns = effort.sweeps * max(1, round(math.log2(size / effective))) * (seen > 1)
            for _ in range(turns):
                move, rows = partial(self._call, _sweep, ()), problem.x.dtype.type(seen)
                blocks = self._step(move, rng, blocks, *shared, rows)[0]
            last_moved = seen
        return Batch(total + logsumexp(log_weights), fewest, hardest)

    def _step(
        self, program: Callable, rng: np.random.Generator, blocks: list[State], *arguments: Any
    ) -> tuple[list[State], Float[np.ndarray, " particles"]]:
        """A step of every block, made again with more slots if any particle ran out."""
        seeds = [_words(rng) for _ in blocks]
        while True:
            made = [program(seed, own, *arguments) for seed, own in zip(seeds, blocks, strict=True)]
            if not any(np.asarray(own.overflow).any() for own in made):
                break
            capacity = capacity_above(with_room(blocks[0].counts.shape[1]))
            if capacity > _MOST_SLOTS:
                raise RuntimeError(
                    f"A particle has about {_MOST_SLOTS} clusters or more, which is too many to "
                    "estimate the evidence. Choose a prior that expects fewer."
                )
            blocks = [self._placed(resize(jax.device_get(own), capacity)) for own in blocks]
        return [own.state for own in made], _log_weights(made)

    def _resampled(
        self, rng: np.random.Generator, blocks: list[State], weights: np.ndarray
    ) -> list[State]:
        """Systematic resampling, across the blocks."""
        edges, size = weights.cumsum(), len(weights)
        kept = np.searchsorted(edges, (np.arange(size) + rng.random()) / size * edges[-1])
        whole = jax.tree.map(lambda *parts: np.concatenate(parts), *jax.device_get(blocks))
        each = np.minimum(kept, size - 1).reshape(len(blocks), -1)
        return [
            self._placed(jax.tree.map(partial(np.take, indices=i, axis=0), whole)) for i in each
        ]

    def _placed(self, state: State) -> State:
        return jax.device_put(state, self._device)

    def _call(self, function: Callable, static: tuple, seed: np.ndarray, *rest: Any) -> Outcome:
        program = _program(function, static, self._options)
        form = function, static, rest[0].counts.shape if isinstance(rest[0], State) else ()
        if form not in self._called:
            with self._lock:  # or two threads would each compile it
                made = program(seed, *rest)
                self._called.add(form)
                return made
        return program(seed, *rest)


def _wide_rows(problem: Problem) -> Bool[np.ndarray, " rows"]:
    rows = parts_of(problem.data).rows
    if not isinstance(rows, Data):
        return np.zeros(len(rows), bool)
    wide = is_latent(rows) & (rows.high - rows.low > _NARROW)
    return np.asarray(wide).reshape(len(wide), -1).any(1)


def _words(rng: np.random.Generator) -> UInt32[np.ndarray, "2"]:
    return rng.integers(2**32, size=2, dtype=np.uint32)


def _log_weights(made: list[Outcome]) -> Float[np.ndarray, " particles"]:
    if any(np.asarray(own.exhausted).any() for own in made):
        raise RuntimeError(
            "A slice or rejection loop reached its bound, which would bias the evidence. Narrow "
            "the base or the hyperpriors, or pass float64 data with x64 on."
        )
    return np.concatenate([np.asarray(own.log_weight, float) for own in made])


@cache
def _program(function: Callable, static: tuple, options: tuple) -> Callable[..., Outcome]:
    return jax.jit(partial(function, *static), compiler_options=dict(options) or None)


def _keys(seed: UInt32[Array, "2"], count: int) -> Array:
    return split(jax.random.wrap_key_data(seed, impl="threefry2x32"), count)


def _start(block: int, capacity: int, seed: Array, model: Any, data: Any) -> Outcome:
    return jax.vmap(lambda key: particle.start(key, model, data, capacity))(_keys(seed, block))


def _take_row(
    is_wide: bool, seed: Array, states: State, model: Any, data: Any, at: Array
) -> Outcome:
    def one(key: Array, state: State) -> Outcome:
        return particle.take_row(key, state, model, data, at, is_wide)

    return jax.vmap(one)(_keys(seed, len(states.counts)), states)


def _sweep(seed: Array, states: State, model: Any, data: Any, seen: Array) -> Outcome:
    def one(own: tuple[Array, State]) -> Outcome:
        return particle.sweep(*own, model, data, seen)

    each = _keys(seed, len(states.counts)), states
    if chosen_shape() == "cpu" and model.component.is_conjugate:  # whose moves go chain by chain
        return lax.map(one, each)
    return jax.vmap(one)(each)
