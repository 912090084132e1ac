"""Rows added to short data, so that one compiled program serves all nearby lengths.

An added row has the label `NO_SLOT`, so no sum counts it and no move assigns it. Only the devices
see such rows: states, draws and checkpoints on the host hold the real ones alone.
"""

from dataclasses import replace
from typing import Any

import jax
import numpy as np

from pkjax._backend.hints import hints_of
from pkjax.kernels.assignment.categorical import ANTITHETIC_ROWS
from pkjax.kernels.effects import effects_of
from pkjax.kernels.kernel import Kernel
from pkjax.kernels.split_merge.reversible_jump import SplitMerge, default_attempts
from pkjax.kernels.state import CELLS, NO_SLOT, State
from pkjax.run.slots import capacity_above

# Beyond it the sweeps take longer than compiling them, and renumber every row's slot.
LONGEST_PADDED = ANTITHETIC_ROWS
_ONE_COLUMN = (16, 32, 96, 256, 512)


def rows_on_devices(kernel: Kernel, x: np.ndarray) -> int | None:
    """The length to pad `x` to, or `None` if the kernel takes no added rows."""
    if not can_be_padded(kernel, x):
        return None
    in_turn = any(hints_of(move).in_turn for move in kernel.moves)
    return padded_length(len(x), cheap=x.size == len(x) and not in_turn)


def padded_length(n: int, cheap: bool = False) -> int:
    """The next of 16, 24, 32, 48, 64 and so on, or of fewer lengths if added rows are `cheap`.

    They are when a sweep is nearly all one scan, which stops at the last real row.
    """
    if cheap and 2 <= n <= _ONE_COLUMN[-1]:
        return min(rows for rows in _ONE_COLUMN if rows >= n)
    return capacity_above(n - 1) if 2 <= n <= LONGEST_PADDED else n


def can_be_padded(kernel: Kernel, x: np.ndarray) -> bool:
    """Only what is known to pass over added rows. A user's own move or family might read them."""
    prior, families = kernel.model.prior, [f for _, f, _ in kernel.model.component.each_part(x[:1])]
    return (
        kernel.capacity > 1
        and prior.takes_traced_rows
        and all(type(law).__module__.startswith("pkjax.") for law in (prior, *families))
        and all(family.is_conjugate for family in families)
        and all(effects_of(move).pads for move in (*kernel.setup, *kernel.moves))
    )


def for_real_rows(kernel: Kernel, x: Any) -> Kernel:
    """The kernel, with whatever it would choose by the data's length chosen now."""
    chosen = SplitMerge(default_attempts(kernel.model, x))
    return replace(kernel, moves=tuple(chosen if m == SplitMerge() else m for m in kernel.moves))


def pad_rows(data: Any, rows: int, axis: int = 0) -> Any:
    """With the last row repeated, which is a row that every family can take."""
    if jax.tree.leaves(data)[0].shape[axis] == rows:
        return data
    return jax.tree.map(lambda a: a.take(np.arange(rows), axis, mode="clip"), data)


def pad_labels(labels: Any, rows: int) -> Any:
    assert rows <= LONGEST_PADDED or rows == labels.shape[1], "long data cannot be padded"
    return np.pad(labels, [(0, 0), (0, rows - labels.shape[1])], constant_values=NO_SLOT)


def with_rows(state: State, rows: int) -> State:
    """The chains' states on the host, with rows added or taken away again."""
    if rows == state.labels.shape[1]:
        return state
    cells = {CELLS: pad_rows(state.extras[CELLS], rows, 1)} if state.extras else {}
    return state._replace(labels=pad_labels(state.labels[:, :rows], rows), extras=cells)
