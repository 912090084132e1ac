"""The makings of a posterior, from chains that a user has run."""

from typing import Any

import jax
import numpy as np

from pkjax._backend.arrays import narrowest_int
from pkjax._checks import as_key
from pkjax.components.base import Component
from pkjax.components.units import Units
from pkjax.kernels.kernel import Kernel
from pkjax.kernels.state import State
from pkjax.model import Mixture
from pkjax.posterior.draws import Draws, RunInfo, Traces
from pkjax.posterior.storage.source import Source
from pkjax.priors.hierarchical import Hierarchical
from pkjax.random.basic import split

Parts = tuple[Mixture, np.ndarray, Units, Traces, Draws, RunInfo, Source | None]


def parts_of_states(kernel: Kernel, x: Any, states: State, seed: Any) -> Parts:
    """The fields of a `Posterior`, in their order."""
    if not isinstance(kernel, Kernel) or not isinstance(states, State):
        raise ValueError(
            "from_states takes a kernel of pk.kernels, the data, and the states that its step gave "
            f"(without their Info), but was given a {type(kernel).__name__} and a "
            f"{type(states).__name__}."
        )
    if isinstance(kernel.model.prior, Hierarchical) or isinstance(x, tuple):
        raise ValueError(
            "from_states takes plain rows. For groups, known classes or weights, use pk.sample."
        )
    component = kernel.model.component.name_columns(x)
    is_encoded = isinstance(x, np.ndarray | jax.Array) and x.dtype.kind in "biuf"
    encoded = np.asarray(x, float) if is_encoded else component.encode(x)
    _check_states(states, len(encoded), kernel.capacity)
    keys = split(as_key(seed), states.counts[..., 0].size).reshape(states.counts.shape[:2])
    weigh = jax.jit(lambda *each: jax.lax.map(lambda own: jax.vmap(kernel.weights)(*own), each))
    weights, surplus, exhausted = jax.device_get(weigh(keys, states))
    states = jax.device_get(states)
    if not np.isfinite(surplus).all():
        chain, draw = np.argwhere(~np.isfinite(surplus))[0]
        raise ValueError(
            f"The masses of chain {chain} are not finite at draw {draw}. Centre and scale the "
            "data, or use pk.sample, which does that."
        )
    units, counts = component.units(encoded), np.asarray(states.counts)
    unknowns = {name: np.asarray(a) for name, a in states.hyperparameters.items()}
    traces = Traces((counts > 0).sum(-1), counts.max(-1), unknowns, {})
    draws = as_draws(component, units, states.labels, states.params, weights, surplus)
    run = RunInfo("custom", 0, 1, kernel.capacity, exhausted_sweeps=int(exhausted.sum()))
    source = None if is_encoded else Source.of(x, component, encoded)
    return Mixture(kernel.model.prior, component), encoded, units, traces, draws, run, source


def as_draws(
    component: Component, units: Units, labels: Any, params: Any, weights: Any, surplus: Any
) -> Draws:
    """From draws in the data's units, which a posterior keeps in its working `units`."""
    weights, surplus = np.asarray(weights), np.asarray(surplus)
    with np.errstate(all="ignore"):  # an empty slot may hold anything
        working = component.convert({name: np.asarray(a) for name, a in params.items()}, units)
        working = {name: a.astype(params[name].dtype) for name, a in working.items()}
    labels = np.asarray(labels, narrowest_int(weights.shape[-1]))
    return Draws(np.arange(labels.shape[1]), labels, working, weights, surplus)


def _check_states(states: State, n: int, capacity: int) -> None:
    shape = np.shape(states.labels)
    if len(shape) != 3 or shape[-1] != n or 0 in shape:
        raise ValueError(
            f"The states' labels must have the shape (chains, draws, {n}), but have {shape}. For "
            "one chain, add its axis with jax.tree.map(lambda a: a[None], states)."
        )
    if states.counts.shape[-1] != capacity:
        raise ValueError(
            f"The states have {states.counts.shape[-1]} slots, but the kernel has {capacity}. Pass "
            "the kernel that made them."
        )
    if capacity < n and (full := int((np.asarray(states.counts) > 0).all(-1).sum())):
        raise ValueError(
            f"In {full:,} of the states all {capacity} slots are taken, which biases the draws "
            "towards too few clusters. Raise the kernel's capacity, and run again."
        )
