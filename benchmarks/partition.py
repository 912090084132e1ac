"""Time `Posterior.partition` on many rows: python -m benchmarks.partition [ROWS ...]

The draws are made up, so that only the search is timed: ten unit normals, three apart on a line,
whose means wobble from draw to draw. Neighbours overlap, so one row in seven is in doubt.
"""

import resource
import sys
import time

import numpy as np

import pkjax as pk
from pkjax.components.units import Units
from pkjax.posterior.draws import Draws, RunInfo, Traces

CLUSTERS, GAP, DRAWS = 10, 3.0, 500


def overlapping_clusters(n: int) -> pk.Posterior:
    random = np.random.default_rng(0)
    x = GAP * random.integers(CLUSTERS, size=n) + random.normal(size=n)
    left = np.clip(x // GAP, 0, CLUSTERS - 2).astype(np.uint8)
    log_odds = GAP * (x - GAP * (left + 0.5))  # of the right-hand neighbour
    labels = np.empty((1, DRAWS, n), np.uint8)
    for draw in labels[0]:
        wobble = GAP * random.normal(size=CLUSTERS) * (CLUSTERS / n) ** 0.5
        draw[:] = left + (random.random(n) * (1 + np.exp(wobble[left] - log_odds)) < 1)
    sizes = np.array([[np.bincount(draw, minlength=CLUSTERS) for draw in labels[0]]])
    return pk.Posterior(
        pk.Mixture(pk.DirichletProcess(1.0), pk.Normal.from_data(x)),
        x,
        Units(np.zeros(()), np.ones(())),
        Traces((sizes > 0).sum(-1), sizes.max(-1), {}, {}),
        Draws(np.arange(DRAWS), labels, {}, sizes / n, np.zeros((1, DRAWS))),
        RunInfo("made up", 0, 1, CLUSTERS),
    )


def main() -> None:
    print("     rows  loss    draws  clusters  CPU seconds  peak GiB")
    for n in [int(float(word)) for word in sys.argv[1:]] or [100_000]:
        post = overlapping_clusters(n)
        for loss in ("vi", "binder"):
            start = time.process_time()
            found = post.partition(loss)
            seconds = time.process_time() - start
            unit = 2**30 if sys.platform == "darwin" else 2**20
            peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / unit
            print(
                f"{n:9,}  {loss:6}  {found.num_draws:5}  {found.num_clusters:8}  "
                f"{seconds:11.1f}  {peak:8.2f}",
                flush=True,
            )


if __name__ == "__main__":
    main()
