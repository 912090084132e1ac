"""The galaxy model by each route into NumPyro, beside truncated stick-breaking under NUTS.

The measure is effective samples of the predictive density per CPU second, the lowest over five
points. Warm-up is counted, and compilation is timed apart. Each route is one compiled program.

    python -m benchmarks.numpyro_routes
"""

import sys
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.infer import MCMC, NUTS, Gibbs
from scipy import stats

import pkjax as pk
from pkjax.posterior.diagnostics.convergence import ess

X = pk.datasets.galaxy()
POINTS = np.linspace(10, 33, 5)
THETA, LOC, KAPPA, SHAPE, RATE = 1.0, 20.0, 0.01, 2.0, 1.0
SLOTS = 25
NUM_CHAINS, NUM_WARMUP = 4, 500


def clusters() -> tuple[jax.Array, jax.Array]:
    with numpyro.plate("slots", SLOTS):
        precision = numpyro.sample("precision", dist.Gamma(SHAPE, RATE))
        scale = numpyro.deterministic("scale", precision**-0.5)
        return numpyro.sample("loc", dist.Normal(LOC, scale / KAPPA**0.5)), scale


def stick_breaking(x: np.ndarray) -> None:
    sticks = numpyro.sample("sticks", dist.Beta(1, THETA).expand([SLOTS - 1]))
    left = jnp.cumprod(jnp.append(1.0, 1 - sticks))
    weights = numpyro.deterministic("weights", left * jnp.append(sticks, 1.0))
    mixture = dist.MixtureSameFamily(dist.Categorical(weights), dist.Normal(*clusters()))
    with numpyro.plate("rows", len(x)):
        numpyro.sample("x", mixture, obs=x)


def partitioned(x: np.ndarray) -> None:
    partition = pk.numpyro.Partition(pk.DirichletProcess(THETA), len(x), SLOTS)
    labels = numpyro.sample("labels", partition)
    loc, scale = clusters()
    with numpyro.plate("rows", len(x)):
        numpyro.sample("x", dist.Normal(loc[labels], scale[labels]), obs=x)


class Route(NamedTuple):
    name: str
    kernel: Any
    num_samples: int
    target: float | None  # times the first route's figure


def routes() -> list[Route]:
    block = pk.numpyro.PartitionGibbs(partitioned)
    mixture = pk.Mixture(pk.DirichletProcess(THETA), pk.Normal(LOC, KAPPA, SHAPE, RATE))
    beside_nuts = Gibbs([(block, ["labels"]), (NUTS(partitioned), None)])
    alone = Gibbs([(block, ["labels", "precision", "loc"])])
    return [
        Route("stick-breaking, NUTS", NUTS(stick_breaking), 1000, None),
        Route("PartitionGibbs beside NUTS", beside_nuts, 1000, 1),
        Route("PartitionGibbs owning the slots", alone, 4000, 1),
        Route("MixtureKernel", pk.numpyro.MixtureKernel(mixture, capacity=SLOTS), 4000, 20),
    ]


def one_after_another(chain: Callable) -> Callable:
    """Under vmap, NUTS would wait at every step for its deepest tree."""
    return lambda starts: jax.lax.map(chain, starts)


def densities(draws: dict[str, np.ndarray]) -> np.ndarray:
    """Each draw's density at the points, with weights drawn given the labels where it has none."""
    weights = draws.get("weights")
    if weights is None:
        counts = (draws["labels"][..., None] == np.arange(SLOTS)).sum(-2)
        rng = np.random.default_rng(0)
        masses = rng.gamma(counts)
        weights = masses / (masses.sum(-1) + rng.gamma(THETA, size=masses.shape[:2]))[..., None]
    in_slots = stats.norm.pdf(POINTS, draws["loc"][..., None], draws["scale"][..., None])
    in_base = stats.t.pdf(POINTS, 2 * SHAPE, LOC, (RATE / SHAPE * (1 + 1 / KAPPA)) ** 0.5)
    return (weights[..., None] * in_slots).sum(-2) + (1 - weights.sum(-1))[..., None] * in_base


def measure(route: Route) -> tuple[float, float, np.ndarray]:
    """CPU seconds to compile and to run, and the densities."""

    def run(key: jax.Array) -> dict[str, jax.Array]:
        sizes = {
            "num_chains": NUM_CHAINS,
            "num_warmup": NUM_WARMUP,
            "num_samples": route.num_samples,
        }
        mcmc = MCMC(route.kernel, chain_method=one_after_another, progress_bar=False, **sizes)
        mcmc.run(key, X)
        return mcmc.get_samples(group_by_chain=True)

    key, start = jax.random.key(0), time.process_time()
    program = jax.jit(run).lower(key).compile()
    compiled = time.process_time()
    draws = jax.device_get(program(key))
    return compiled - start, time.process_time() - compiled, densities(draws)


def main() -> int:
    print(f"{NUM_CHAINS} chains; the density at {POINTS}")
    print(f"{'route':32}{'compile s':>10}{'run s':>8}{'least ESS':>10}{'per s':>8}{'ratio':>8}")
    baseline, missed = None, False
    for route in routes():
        compiling, running, density = measure(route)
        least = min(ess(density[..., j]) or 0.0 for j in range(len(POINTS)))
        baseline = baseline or least / running
        ratio = least / running / baseline
        short = route.target is not None and ratio < route.target
        verdict = f"target {route.target}: {'MISSED' if short else 'met'}" if route.target else ""
        print(
            f"{route.name:32}{compiling:10.1f}{running:8.1f}{least:10.0f}{least / running:8.0f}"
            f"{ratio:8.1f}  {verdict}\n    mean density {density.mean((0, 1)).round(4)}",
            flush=True,
        )
        missed |= short
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())
