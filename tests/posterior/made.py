"""Posteriors with chosen labels, and the one real run that the tests of answers share."""

from functools import cache, partial

import numpy as np

import pkjax as pk
from pkjax.components.units import Units
from pkjax.posterior.draws import Draws, RunInfo, Traces
from tests.exactness import POINTS, run

PRIOR, BASE = (0.3, 1.0), (0.0, 0.2, 2.0, 1.0)
PLAIN = partial(pk.kernels.hybrid, split_merge=0)  # compiles several times faster


def model(shift=0.0, scale=1.0):
    loc, kappa, shape, rate = BASE
    base = pk.Normal(loc * scale + shift, kappa, shape, rate * scale**2)
    return pk.Mixture(pk.PitmanYor(*PRIOR), base)


@cache
def eight_points(shift=0.0, scale=1.0, **options):
    return run(model(shift, scale), POINTS * scale + shift, sampler=PLAIN, **options)


def some_draws(post, chains=slice(None), stride=1):
    """`post` with fewer chains, and with its stored draws thinned as a memory budget would."""
    index, labels, params, weights, surplus, _ = post._draws
    cut = np.s_[chains, ::stride]
    params = {name: a[cut] for name, a in params.items()}
    draws = Draws(index[::stride], labels[cut], params, weights[cut], surplus[cut])
    traces = Traces(post.num_clusters[chains], post.largest_cluster[chains], {}, {})
    return pk.Posterior(post.model, post.data, post._units, traces, draws, post.run)


def from_labels(labels, data=None, mixture=None, hyperparameters=None, rates=None, **info):
    """A posterior whose draws have `labels` (chain, draw, rows), and unit normals as atoms."""
    labels = np.asarray(labels)
    chains, draws, n = labels.shape
    slots = int(labels.max()) + 2
    counts = np.stack([(labels == k).sum(-1) for k in range(slots)], -1)
    weights = (counts / (n + 1)).astype(np.float32)
    params = {"loc": np.zeros_like(weights), "scale": np.ones_like(weights)}
    surplus = np.full((chains, draws), 1 / (n + 1), np.float32)
    return pk.Posterior(
        mixture or model(),
        np.arange(n, dtype=float) if data is None else data,
        Units(np.zeros(()), np.ones(())),
        Traces((counts > 0).sum(-1), counts.max(-1), hyperparameters or {}, rates or {}),
        Draws(np.arange(draws), labels.astype(np.min_scalar_type(slots)), params, weights, surplus),
        RunInfo(**{"sampler": "hybrid", "num_warmup": 500, "thin": 1, "capacity": slots} | info),
    )


@cache
def family(name):
    """A short run of one of the other families."""
    random = np.random.default_rng(0)
    side = np.arange(40) % 2
    dose = random.uniform(0, 10, 40)
    if name == "regression":
        effect = np.where(side, 2 * dose, 30 - dose) + random.normal(size=40)
        data = {"effect": effect * 1e-10, "dose": dose + 1e9}
        component = pk.LinearRegression.from_data(data, response="effect")
    elif name == "mixed":
        data = {
            "$x_1$": np.where(dose < 1, np.nan, 8 * side + random.normal(size=40)),
            "a_b^": np.where(side, "$y^$", "no"),
            "visits": random.poisson(2 + 9 * side),
        }
        component = pk.Product.from_data(data, missing="integrate")
    else:
        data, component = {"size": 8 * side + random.normal(size=40)}, student()
    options = {"num_chains": 4, "num_warmup": 100, "num_samples": 100, "capacity": 24}
    return run(pk.Mixture(pk.PitmanYor(0.1, 1.0), component), data, sampler=PLAIN, **options)


def student():
    import numpyro.distributions as dist

    return pk.Custom({"loc": dist.Normal(4, 5)}, lambda loc: dist.StudentT(4, loc, 1))
