"""Building and running the C sampler that pkjax is compared with."""

import os
import subprocess
from functools import cache
from pathlib import Path

import numpy as np

OUT = Path(__file__).with_name("out")
BASE = (20.0, 0.01, 2.0, 1.0)  # loc, kappa, shape, rate


def pin_to_one_core() -> None:
    """Call this before JAX starts, since it sizes its thread pool then. Children inherit it."""
    os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})


@cache
def _program() -> Path:
    OUT.mkdir(exist_ok=True)
    source, program = Path(__file__).with_suffix(".c"), OUT / "yardstick"
    flags = ["-O3", "-march=native", "-ffast-math"]
    subprocess.run([os.environ.get("CC", "cc"), *flags, source, "-o", program, "-lm"], check=True)
    return program


def run(
    x: np.ndarray, sigma: float, theta: float, sweeps: int, seed: int
) -> tuple[dict[str, np.ndarray], float]:
    """One chain's traces of K and of the largest cluster's size, and its CPU seconds."""
    program, data = _program(), OUT / "yardstick-data.txt"
    np.savetxt(data, x, "%.9g")
    arguments = map(str, (data, sigma, theta, *BASE, sweeps, seed))
    done = subprocess.run([program, *arguments], check=True, capture_output=True, text=True)
    trace = np.array(done.stdout.split(), int).reshape(1, -1, 2)
    return {"num_clusters": trace[..., 0], "largest_cluster": trace[..., 1]}, float(done.stderr)
