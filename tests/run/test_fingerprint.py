"""Fingerprints tell models apart, and are the same in every process."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest

import pkjax as pk
from pkjax.run.fingerprint import fingerprint

CENTRE = 1.0


def tilt_about(centre):
    return lambda log_t: -((log_t - centre) ** 2)


def tilt_about_global(log_t):
    return -sum((log_t - CENTRE) ** 2 for _ in {"a", "b", "c"})


class Tilt:
    def __init__(self, centre):
        self.centre = centre

    def __call__(self, log_t):
        return -((log_t - self.centre) ** 2)


def distinct_things():
    normal = pk.Normal(0, 1, 2, 1)
    return [
        pk.Mixture(pk.PitmanYor(0.3, 1.0), normal),
        pk.Mixture(pk.PitmanYor(0.3, 1.0), pk.Normal(0, 1, 1, 2)),
        pk.PitmanYor(dist.Beta(2, 3), 1.0),
        pk.PitmanYor(dist.Beta(3, 2), 1.0),
        pk.NormalizedGeneralizedGamma(0.3, 1.0),
        pk.PitmanYor(0.3, 1.0),
        pk.StablePK(0.5, tilt_about(1.0)),
        pk.StablePK(0.5, tilt_about(2.0)),
        pk.StablePK(0.5, tilt_about_global),
        pk.Custom({"loc": dist.Normal(0, 3)}, lambda loc: dist.StudentT(4, loc, 1)),
        pk.Custom({"loc": dist.Normal(0, 3)}, lambda loc: dist.StudentT(5, loc, 1)),
        pk.Custom({"loc": dist.Cauchy(0, 3)}, lambda loc: dist.StudentT(4, loc, 1)),
        lambda t: jnp.sin(t),
        lambda t: jnp.cos(t),
        jax.jit(tilt_about(3.0)),
        jax.jit(tilt_about(4.0)),
        Tilt(1.0),
        Tilt(2.0),
        Tilt(1.0).__call__,
        functools.partial(pk.kernels.hybrid, capacity=5),
        functools.partial(pk.kernels.hybrid, capacity=6),
        np.zeros((2, 3)),
        np.zeros((3, 2)),
        [[1], 2],
        [[1, 2]],
    ]


@pytest.mark.slow
@pytest.mark.thorough
def test_fingerprints_differ_between_things_and_not_between_processes(python):
    child = python(
        "-c",
        "import json; from tests.run.test_fingerprint import *;"
        "print(json.dumps([fingerprint(thing) for thing in distinct_things()]))",
    )
    prints = [fingerprint(thing) for thing in distinct_things()]
    assert len(set(prints)) == len(prints)
    assert child.printed() == prints


def test_a_global_that_a_function_reads_counts(monkeypatch):
    before = fingerprint(tilt_about_global)
    monkeypatch.setitem(tilt_about_global.__globals__, "CENTRE", 2.0)
    assert fingerprint(tilt_about_global) != before


def test_using_a_distribution_does_not_change_it():
    normal = dist.MultivariateNormal(np.zeros(2), scale_tril=np.eye(2))
    before = fingerprint(normal)
    assert normal.covariance_matrix.shape == (2, 2)  # which it now keeps
    assert fingerprint(normal) == before


def test_a_function_may_call_itself():
    def countdown(n):
        return n and countdown(n - 1)

    assert fingerprint(countdown) != fingerprint(tilt_about)


def test_models_keep_the_digests_that_saved_checkpoints_hold():
    table = {"a": [0.0, 2, 4, 6], "b": [1.0, 1, 5, 5], "c": [0, None, 3, 1], "d": list("pqpq")}
    mixed = pk.Product.from_data(table, dict.fromkeys("ab", pk.MultivariateNormal), "integrate")
    plain = pk.Mixture(pk.DirichletProcess(1), pk.Normal(0, 1, 2, 1))
    assert fingerprint(pk.Mixture(pk.PitmanYor(0.3, 1), mixed)).startswith("16bf606460b5afdc")
    assert fingerprint(plain).startswith("e14f1ab073ba939e")
