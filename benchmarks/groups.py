"""Many groups, and a histogram of large counts, on one core: CPU time and peak memory."""

import multiprocessing
import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import numpy as np

from benchmarks import yardstick

ROWS, GROUPS, CLUSTERS = 100_000, 1000, 5
CHAINS, SWEEPS = 2, 40
BINS, COUNT = 200, 10**7


def peak_mebibytes() -> float:
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 2**20


def grouped_rows() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Two columns, each row's group, and each group's true shares of the clusters."""
    random = np.random.default_rng(0)
    groups, shares = random.integers(GROUPS, size=ROWS), random.dirichlet([1] * CLUSTERS, GROUPS)
    labels = (shares.cumsum(1)[groups, :-1] < random.random((ROWS, 1))).sum(1)
    angles = 2 * np.pi * labels / CLUSTERS
    return 6 * np.c_[np.cos(angles), np.sin(angles)] + random.normal(size=(ROWS, 2)), groups, shares


def sweep_seconds(model: Any, x: np.ndarray, groups: Any, sampler: Any) -> float:
    """Of one chain, once the chains have been compiled and have run as long again."""
    from pkjax.data.annotating import annotate
    from pkjax.run.chains import Chains
    from pkjax.run.plan import make_plan

    annotation = annotate(x, groups, None, None)[1]
    chains = Chains(make_plan(model, x, num_chains=CHAINS, sampler=sampler, annotation=annotation))
    chains.sweep(SWEEPS)
    began = time.process_time()
    chains.sweep(SWEEPS)
    return (time.process_time() - began) / SWEEPS / CHAINS


def many_groups(sampler: str = "hybrid") -> None:
    import pkjax as pk
    from pkjax.kernels import samplers

    (x, groups, _), prior = grouped_rows(), pk.DirichletProcess(1.0)
    plain = pk.Mixture(prior, pk.Normal.from_data(x))
    grouped = pk.Mixture(pk.Hierarchical(prior, 5.0), plain.component)
    factory = getattr(samplers, sampler)
    without, within = (
        sweep_seconds(*own, factory) for own in [(plain, x, None), (grouped, x, groups)]
    )
    print(
        f"{ROWS:,} rows in {GROUPS:,} groups, {sampler}: a sweep takes {within * 1e3:.0f} ms "
        f"against {without * 1e3:.0f} ungrouped, ratio {within / without:.2f}; "
        f"peak memory {peak_mebibytes():,.0f} MiB",
        flush=True,
    )


def many_groups_allocating() -> None:
    """With the sampler that `pk.fit` takes for a long table."""
    many_groups("hybrid_allocating")


def histogram() -> None:
    import pkjax as pk

    random = np.random.default_rng(0)
    edges = np.linspace(-5, 15, BINS + 1)
    parts = [(0.5, 0.0, 1.0), (0.3, 5.0, 0.7), (0.2, 9.0, 1.2)]
    counts = sum(
        np.histogram(random.normal(mean, sd, int(share * COUNT)), edges)[0]
        for share, mean, sd in parts
    )
    table = {"x": np.round(edges[:-1] + 0.05, 2), "count": counts}
    post = pk.fit(table, weights="count", progress=False)
    print(post, post.partition().parameters().to_string(), sep="\n")
    print(
        f"{BINS} rows whose weights sum to {counts.sum():,}: {time.process_time():.0f} s from "
        f"starting Python to the printed answer, of which {post.run.compile_cpu_seconds:.0f} s "
        f"compiling; peak memory {peak_mebibytes():,.0f} MiB",
        flush=True,
    )


CASES = {case.__name__: case for case in (many_groups, many_groups_allocating, histogram)}


def main() -> None:
    yardstick.pin_to_one_core()
    for name in sys.argv[1:] or CASES:
        # A process for each, so that each peak of memory is its own.
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            pool.submit(CASES[name]).result()


if __name__ == "__main__":
    main()
