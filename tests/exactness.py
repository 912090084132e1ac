"""Comparing chains with exact answers, to within their Monte Carlo error."""

import json
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import pkjax as pk

REFERENCE = Path(__file__).with_name("reference")
EXACT = json.loads((REFERENCE / "exact.json").read_text())
POINTS = np.array(EXACT["x"])

# The chance that one comparison fails for a correct sampler. The suite makes some 10^4.
FALSE_ALARM = 1e-6


def assert_mean(draws, truth, *, truth_error=0.0, worst_error=None):
    """The mean of `draws` (chain, draw, ...) is `truth`, by the spread of the chains' means.

    `worst_error` bounds the standard error, so that a noisy sampler cannot pass by being vague.
    """
    draws = np.asarray(draws)
    chains, length = draws.shape[:2]
    means = draws.mean(1, dtype=np.float64)
    variance = means.var(0, ddof=1) / chains
    if draws.dtype == bool:
        # An event too rare to show in the spread is as uncertain as it is in independent draws,
        # and a handful of sightings is far from normal.
        total = chains * length
        variance = np.maximum(variance, np.multiply(truth, 1 - np.asarray(truth)) / total)
        variance = variance + (2 / total) ** 2
    error = np.sqrt(variance + np.square(truth_error))
    if worst_error is not None:
        assert error.max() < worst_error, f"too noisy to tell: standard error {error.max():.3g}"
    gap = np.abs(means.mean(0) - truth)
    limit = stats.t.isf(FALSE_ALARM / 2, chains - 1)
    assert np.all(gap <= limit * error), (
        f"biased: got {means.mean(0)}, expected {truth}, in standard errors {gap / error}"
    )


def assert_partitions(labels, p_num_clusters, together, *, worst_error=0.01):
    """`labels` (chain, draw, n) have the given law of K and co-clustering probabilities.

    `together` is the n x n matrix, or only each row's chance of sitting with the next.
    """
    labels, together = np.asarray(labels), np.asarray(together)
    n = labels.shape[-1]
    k = 1 + (np.diff(np.sort(labels, -1), axis=-1) > 0).sum(-1)
    i, j = np.triu_indices(n, 1) if together.ndim == 2 else (np.arange(n - 1), np.arange(1, n))
    events = [k[..., None] == np.arange(1, n + 1), labels[..., i] == labels[..., j]]
    truth = np.concatenate([p_num_clusters, together[i, j] if together.ndim == 2 else together])
    # The stored truth is rounded to five places.
    assert_mean(
        np.concatenate(events, -1), truth.clip(0, 1), truth_error=3e-6, worst_error=worst_error
    )


def run(model, x=POINTS, **options):
    """`pk.sample` in the shapes that the exactness tests share, so that they share programs."""
    usual = {"seed": 0, "num_chains": 128, "num_warmup": 100, "num_samples": 600, "capacity": 12}
    return pk.sample(model, x, progress=False, **usual | options)


def switched_chains(model, x, first_moves, label_moves, chains=64, warmup=50, sweeps=500):
    """A function from one switch for each move to labels. All settings share one program."""

    def switched(move, on):
        return lambda key, state, model, x: (
            jax.lax.cond(on, lambda: move(key, state, model, x)[0], lambda: state),
            {},
        )

    def chain(switches, key):
        moves = (*first_moves, *map(switched, label_moves, switches))
        kernel, rows = pk.kernels.Kernel(model, len(x) + 1, moves), jnp.asarray(x, jnp.float32)

        def sweep(state, key):
            state, _ = kernel.step(key, state, rows)
            return state, state.labels

        start = kernel.init(key, rows, jnp.zeros(len(x), jnp.int32))
        return jax.lax.scan(sweep, start, jax.random.split(key, warmup + sweeps))[1][warmup:]

    run = jax.jit(jax.vmap(chain, (None, 0)))
    return lambda *switches: run(switches, jax.random.split(jax.random.key(0), chains))


def thorough_unless(usual, cases):
    """`cases` as parameters. Those that are not `usual` are left out of `make test`."""
    return [pytest.param(c, marks=() if usual(c) else pytest.mark.thorough) for c in cases]


def build(description):
    """The prior or component that a reference file describes, as {name: arguments}."""
    ((name, arguments),) = description.items()
    if "log_h" in arguments:
        arguments = arguments | {"log_h": lognormal_tilt}
    return getattr(pk, name)(**arguments)


def lognormal_tilt(log_t):
    return -0.5 * (log_t - 1.0) ** 2
