"""Draws from a model, before any data."""

import warnings
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import numpy as np
import psutil
from jaxtyping import Float, Int, PRNGKeyArray

from pkjax._backend.arrays import cast
from pkjax._checks import as_count, as_key
from pkjax.components.base import Component, Rows
from pkjax.generative.precision import host_float64
from pkjax.generative.process import draw_partition
from pkjax.model import Mixture
from pkjax.priors.base import Prior
from pkjax.random.basic import fold_in, split

_CELLS_AT_ONCE = 2**17


@dataclass(frozen=True, eq=False, repr=False)
class Simulation:
    """The result of `pk.simulate`, in NumPy arrays that lead with the draws.

    Clusters are numbered in order of first appearance, which is their size-biased order. Past a
    draw's last cluster, weights and sticks are zero and parameters mean nothing.

    Attributes:
        labels: each row's cluster.
        data: the rows, encoded as the component encodes them.
        params: the clusters' parameters, by name.
        weights: the clusters' weights. With the surplus they sum to one.
        sticks: each weight as a share of what the weights before it left.
        surplus: the weight of all the atoms that no row picked.
        hyperparameters: the values drawn for the unknown ones.
    """

    labels: Int[np.ndarray, "draws rows"]
    data: Float[np.ndarray, "draws rows ..."]
    params: dict[str, Float[np.ndarray, "draws clusters ..."]]
    weights: Float[np.ndarray, "draws clusters"]
    sticks: Float[np.ndarray, "draws clusters"]
    surplus: Float[np.ndarray, " draws"]
    hyperparameters: dict[str, Float[np.ndarray, " draws"]]

    @property
    def num_clusters(self) -> Int[np.ndarray, " draws"]:
        return self.labels.max(1) + 1

    def __repr__(self) -> str:
        (draws, n), k = self.labels.shape, self.num_clusters
        clusters = f"{k.min()} to {k.max()} clusters, {k.mean():.3g} on average"
        return f"Simulation({draws} draws of {n} rows; {clusters})"


def simulate(
    model: Mixture, n: int, *, seed: Any = 0, num_draws: int = 1, like: Any = None
) -> Simulation:
    """Draw data sets of n rows from the model, by the size-biased generative process.

    Args:
        model: the mixture. Unknown hyperparameters are drawn afresh for each data set.
        n: the number of rows.
        seed: an integer or a JAX key.
        num_draws: the number of data sets.
        like: data of n rows whose shape and covariates are kept, as a regression needs.

    Returns:
        A `Simulation`, whose arrays lead with the data sets.

    Raises:
        ValueError: for a bad argument, or more data than fit in memory.

    Examples:
        >>> import pkjax as pk
        >>> model = pk.Mixture(pk.PitmanYor(0.3, 1.0), pk.Normal(0, 0.1, 2, 1))
        >>> pk.simulate(model, 50, num_draws=200).data.shape
        (200, 50)
    """
    if not isinstance(model, Mixture):
        raise ValueError(
            "simulate takes a model, as in Mixture(PitmanYor(0.3, 1.0), Normal(0, 0.1, 2, 1)), "
            f"but was given {type(model).__name__}."
        )
    n, num_draws, key = as_count("n", n), as_count("num_draws", num_draws), as_key(seed)
    x = None if like is None else model.component.encode(like)
    if x is not None and len(x) != n:
        raise ValueError(f"like must have n = {n} rows, but has {len(x)}.")
    _check_memory((model.component.row_template(1) if x is None else x)[0].size, n, num_draws)
    x = model.component.row_template(n) if x is None else x
    batch = min(num_draws, max(1, _CELLS_AT_ONCE // x.size))
    with host_float64():
        prior, component = cast((model.prior, model.component), np.float64)
        words = np.asarray(jax.random.key_data(key))[:2]  # all that `split` reads of any key
        batches = np.split(
            np.arange(-(-num_draws // batch) * batch), range(batch, num_draws, batch)
        )
        parts = [jax.device_get(_draw_partitions(prior, words, indices, n)) for indices in batches]
        values, assignment = _joined(parts, num_draws)
        width = int(assignment.num_clusters.max())
        slots = min(n, 1 << width.bit_length())  # few sizes, as each is compiled
        parts = [
            jax.device_get(_draw_rows(component, words, indices, part[1].labels, x, slots))
            for indices, part in zip(batches, parts, strict=True)
        ]
        of_base, params, data = _joined(parts, num_draws)
    if assignment.exhausted.any():
        warnings.warn("A rejection loop reached its bound, so a draw is not exact.", stacklevel=2)
    picked = np.arange(width) < assignment.num_clusters[:, None]
    return Simulation(
        labels=assignment.labels,
        data=data,
        params=model.component.present({name: a[:, :width] for name, a in params.items()}),
        weights=np.exp(assignment.log_weights[:, :width]) * picked,
        sticks=np.exp(assignment.log_sticks[:, :width]) * picked,
        surplus=np.exp(assignment.log_remaining[np.arange(num_draws), assignment.num_clusters - 1]),
        hyperparameters=values | of_base,
    )


def _check_memory(columns: int, n: int, num_draws: int) -> None:
    each = 2 * n * (8 * columns + 28)  # the data, a label and three logs for each row; twice
    if each * num_draws > (free := psutil.virtual_memory().available):
        raise ValueError(
            f"{num_draws} draws of {n} rows need {each * num_draws / 2**30:.3g} GiB. "
            f"There is room for {free // each} draws of this size."
        )


def _joined(parts: list, num_draws: int) -> Any:
    return jax.tree.map(lambda *arrays: np.concatenate(arrays)[:num_draws], *parts)


def _keys(key_data: jax.Array, index: jax.Array) -> PRNGKeyArray:
    return split(fold_in(jax.random.wrap_key_data(key_data, impl="threefry2x32"), index), 4)


def _draw_unknowns(key: PRNGKeyArray, owner: Prior | Component) -> dict[str, jax.Array]:
    laws = enumerate(sorted(owner.hyperpriors.items()))
    return {name: law.sample(fold_in(key, number)) for number, (name, law) in laws}


@partial(jax.jit, static_argnames="n")
def _draw_partitions(prior: Prior, key_data: jax.Array, indices: jax.Array, n: int) -> Any:
    def one(index: jax.Array) -> tuple:
        value_key, partition_key, *_ = _keys(key_data, index)
        values = _draw_unknowns(value_key, prior)
        # As many atoms as rows, so that none can be missing.
        return values, draw_partition(partition_key, prior.bind(values), n, n)

    return jax.vmap(one)(indices)


@partial(jax.jit, static_argnames="slots")
def _draw_rows(
    component: Component,
    key_data: jax.Array,
    indices: jax.Array,
    labels: jax.Array,
    x: Rows,
    slots: int,
) -> Any:
    def one(index: jax.Array, labels: jax.Array) -> tuple:
        value_key, _, base_key, row_key = _keys(key_data, index)
        values = _draw_unknowns(fold_in(value_key, 2**20), component)
        params = component.bind(values).draw_base(base_key, slots, x)
        return values, params, component.bind(values).draw_rows(row_key, params, labels, x)

    return jax.vmap(one)(indices, labels)
