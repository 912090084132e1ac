"""Running many chains to a posterior."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from tqdm.auto import tqdm

from pkjax._arrays import cast
from pkjax._checks import as_count, as_key
from pkjax.kernels.kernel import Kernel
from pkjax.kernels.samplers import SAMPLERS
from pkjax.model import Mixture
from pkjax.posterior.draws import Draws, RunInfo, Traces
from pkjax.posterior.posterior import Posterior
from pkjax.run.chunk import advance, start_chains
from pkjax.run.slots import DEFAULT_CAPACITY, capacity_above, grow, pad_slots


def sample(
    model: Mixture,
    data: Any,
    *,
    seed: Any = 0,
    num_chains: int | None = None,
    num_warmup: int = 500,
    num_samples: int = 500,
    thin: int = 1,
    sampler: str | Callable[[Mixture, int], Kernel] = "hybrid",
    capacity: int | None = None,
    init: Any = None,
    progress: bool = True,
    devices: Any = None,
    checkpoint: Any = None,
) -> Posterior:
    """Draw from the posterior of `model` given `data`."""
    encoded = model.component.encode(data)
    units = model.component.units(encoded)
    dtype = jax.dtypes.canonicalize_dtype(np.float64)
    x = jax.device_put(units.apply(encoded).astype(dtype))
    working = cast(Mixture(model.prior, model.component.in_units(units)), dtype)
    build = SAMPLERS[sampler] if isinstance(sampler, str) else sampler
    key, n = as_key(seed), len(x)
    indices = np.arange(as_count("num_chains", num_chains or 16), dtype=np.int32)
    capacity, labels = capacity or DEFAULT_CAPACITY, None
    if init is not None:
        one = np.random.default_rng(0).permutation(n) % init if np.ndim(init) == 0 else init
        labels = np.tile(np.unique(one, return_inverse=True)[1].astype(np.int32), (len(indices), 1))
        if labels.max() + 1 >= capacity:
            capacity = capacity_above(int(labels.max()) + 1)
    state = start_chains(build(working, capacity), key, indices, x, labels)
    length = int(np.clip(2**22 // (n * len(indices)), 1, 128))
    kept, done, total = [], 0, num_warmup + num_samples * thin
    with tqdm(total=total, disable=not progress, unit="sweep") as bar:
        while done < total:
            warm = done < num_warmup
            stride = 1 if warm else thin
            count = min(length, ((num_warmup if warm else total) - done) // stride)
            kernel = build(working, capacity)

            def run(count: int) -> tuple:
                numbers = np.int32(done), np.int32(count), np.int32(stride)
                new, records = advance(kernel, key, indices, state, x, *numbers, length=length)
                return new, jax.tree.map(lambda a: np.asarray(a)[:count], records)

            new, records = run(count)
            if records.over_work_limit.any():
                raise RuntimeError("The conditional sampler met its work limit.")
            if records.overflow.any():
                count = int(records.overflow.any(1).argmax())
                new, records = run(count)
                capacity = capacity_above(capacity)
                new = grow(new, capacity)
            state, done = new, done + count * stride
            bar.update(count * stride)
            if not warm and count:
                kept.append(records)
    kept = [
        r._replace(
            weights=pad_slots(r.weights, 2, capacity, repeat=False),
            params={k: pad_slots(v, 2, capacity, repeat=True) for k, v in r.params.items()},
        )
        for r in kept
    ]
    r = jax.tree.map(lambda *parts: np.concatenate(parts).swapaxes(0, 1), *kept)
    name = sampler if isinstance(sampler, str) else "custom"
    return Posterior(
        model,
        encoded,
        units,
        Traces(r.num_clusters, r.largest_cluster, r.hyperparameters, r.rates),
        Draws(np.arange(num_samples), r.labels, r.params, r.weights, r.surplus),
        RunInfo(name, num_warmup, thin, capacity, int(r.exhausted.sum())),
    )
