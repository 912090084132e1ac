"""How many slots a run has, and how chains move into more of them."""

import jax
import numpy as np

from pkjax.kernels.state import State

DEFAULT_CAPACITY = 32


def capacity_above(num_clusters: int) -> int:
    """The next capacity on a ladder with few rungs, since each rung is compiled anew."""
    rung = 16
    while rung <= num_clusters:
        rung = rung * 3 // 2 if rung.bit_count() == 1 else rung * 4 // 3
    return rung


def with_room(num_clusters: int) -> int:
    """`num_clusters` and enough spare slots that a later overflow is rare."""
    return num_clusters + 2 + num_clusters // 16


def pad_slots(array: np.ndarray, axis: int, capacity: int, *, repeat: bool) -> np.ndarray:
    """`array` with its slots' axis filled up, by zeros or by repeating the last slot."""
    widths = [(0, 0)] * array.ndim
    widths[axis] = (0, capacity - array.shape[axis])
    return np.pad(array, widths, "edge" if repeat else "constant")


def grow(state: State, capacity: int) -> State:
    """All chains with more empty slots, which each sweep refills before it seats a row."""
    state = jax.device_get(state)
    return state._replace(
        counts=pad_slots(state.counts, 1, capacity, repeat=False),
        log_masses=pad_slots(state.log_masses, 1, capacity, repeat=False),
        params={k: pad_slots(v, 1, capacity, repeat=True) for k, v in state.params.items()},
    )
