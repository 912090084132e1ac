"""How many slots a run has, and how chains move into more or fewer of them."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from pkjax._hyperpriors import typical
from pkjax.kernels.samplers import DEFAULT_CAPACITY
from pkjax.kernels.state import BY_SLOT, State
from pkjax.priors.base import Prior

FEWEST_SLOTS = 16
_ROWS_FORESEEN = 100
_FEW_CHAINS = 512
_FEWEST_FOR_GOOD = 48
_ROWS_WORKED_OUT = 2000  # beyond them, the clusters are taken to grow at the limiting rate


def capacity_above(num_clusters: int) -> int:
    """The next capacity on a ladder with few rungs, since each rung is compiled anew."""
    rung = FEWEST_SLOTS
    while rung <= num_clusters:
        rung = rung * 3 // 2 if rung.bit_count() == 1 else rung * 4 // 3
    return rung


def capacity_with_room(num_clusters: int) -> int:
    """A capacity that chains which have peaked at `num_clusters` will seldom fill."""
    return capacity_above(with_room(num_clusters) - 1)


def capacity_foreseen(prior: Prior, n: int, chains: int = 1) -> int:
    """The slots that a prior will want for n rows, if more than the usual number, or else zero.

    A chain seldom passes the prior's 99th percentile of K, but one among thousands soon does.
    Further rows mostly join the clusters that the first hundred found, so only those count.
    """
    if (like := like_pitman_yor(prior)) is None:
        return 0
    sigma, theta = map(float, like)
    law = law_of_clusters(sigma, theta, min(n, _ROWS_FORESEEN))
    most = int(np.searchsorted(law.cumsum(), 1 - 0.01 / (chains if chains > _FEW_CHAINS else 1)))
    if with_room(most) <= DEFAULT_CAPACITY:
        return 0
    return min(-(-max(most, DEFAULT_CAPACITY + 1) // 8) * 8, capacity_above(n))  # whole vectors


def capacity_for_good(like: tuple[Any, Any] | None, n: int) -> int:
    """For slots that cannot grow: more than a Pitman-Yor process `like` the prior would fill."""
    most = 0.0
    if like is not None:
        (sigma, theta), rows = map(float, like), min(n, _ROWS_WORKED_OUT)
        most = float(np.searchsorted(law_of_clusters(sigma, theta, rows).cumsum(), 1 - 1e-6))
        most = most * (n / rows) ** sigma + max(theta, 0) * np.log(n / rows)
    return min(max(-(-with_room(int(most)) // 8) * 8, _FEWEST_FOR_GOOD), n)


def like_pitman_yor(prior: Prior) -> tuple[Any, Any] | None:
    """At typical values of any unknown numbers."""
    values = {name: typical(law) for name, law in prior.hyperpriors.items()}
    return (prior.bind(values) if values else prior).like_pitman_yor()


def law_of_clusters(sigma: float, theta: float, n: int) -> np.ndarray:
    """The chance of each K from 0 to n, among n rows of a Pitman-Yor process."""
    clusters = np.arange(n + 1)
    law = (clusters == 1).astype(float)
    for assigned in range(1, n):
        opened = law * (theta + sigma * clusters) / (theta + assigned)
        law += np.roll(opened, 1) - opened
    return law


def with_room(num_clusters: int) -> int:
    """`num_clusters` and enough spare slots that a later overflow is rare."""
    return num_clusters + 2 + num_clusters // 16


def capacity_after_overflow(capacity: int, *, warming_up: bool) -> int:
    """Chains that outgrow many slots in warm-up are still climbing, so they skip a rung."""
    climbing = warming_up and capacity >= 2 * DEFAULT_CAPACITY
    return capacity_above(capacity * 3 // 2 if climbing else with_room(capacity))


def pad_slots(array: Any, axis: int, capacity: int, *, repeat: bool) -> Any:
    """`array` with its slots' axis filled up, by zeros or by repeating the last slot."""
    if array.shape[axis] == capacity:
        return array
    widths = [(0, 0)] * array.ndim
    widths[axis] = (0, capacity - array.shape[axis])
    return np.pad(array, widths, "edge" if repeat else "constant")


def resize(state: State, capacity: int) -> State:
    """The same clusters in `capacity` slots, for NumPy arrays that lead with the chains.

    A new slot holds a placeholder, which must be redrawn before the next sweep.
    """
    if capacity < state.counts.shape[1]:
        return _shrink(state, capacity)
    return state._replace(
        counts=pad_slots(state.counts, 1, capacity, repeat=False),
        log_masses=pad_slots(state.log_masses, 1, capacity, repeat=False),
        params=jax.tree.map(lambda a: pad_slots(a, 1, capacity, repeat=True), state.params),
        extras=_by_slot(state, lambda a: pad_slots(a, 1, capacity, repeat=False)),
    )


def _by_slot(state: State, change: Callable[[Any], Any]) -> dict[str, Any]:
    return {name: change(a) if name.startswith(BY_SLOT) else a for name, a in state.extras.items()}


def _shrink(state: State, capacity: int) -> State:
    order = np.argsort(state.counts == 0, axis=1, kind="stable")
    chain = np.arange(len(order))[:, None]
    new_slot = np.argsort(order, axis=1).astype(state.labels.dtype)
    counts, log_masses, params = jax.tree.map(
        lambda a: a[chain, order[:, :capacity]], (state.counts, state.log_masses, state.params)
    )
    labels: Any = new_slot[chain, state.labels]
    state = state._replace(extras=_by_slot(state, lambda a: a[chain, order[:, :capacity]]))
    return state._replace(labels=labels, counts=counts, log_masses=log_masses, params=params)
