"""`Partition` as a NumPyro distribution."""

import itertools
import math
from collections import Counter

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpyro.infer import Predictive, init_to_sample

import pkjax as pk
from tests.exactness import assert_mean
from tests.reference import exact, hierarchies

pytestmark = [
    pytest.mark.filterwarnings("error::RuntimeWarning:pkjax"),
]

LABELLINGS = np.array(list(itertools.product(range(3), repeat=4)))


def truth(weight, labels, capacity):
    sizes = tuple(sorted(Counter(labels).values()))
    return weight(sizes) - math.log(math.perm(capacity, len(sizes)))


@pytest.mark.parametrize(
    ("prior", "weight"),
    [
        (pk.PitmanYor(0.5, 1.0), exact.pitman_yor(0.5, 1.0)),
        pytest.param(pk.LogBeta(1.0, 2.0), exact.log_beta(1.0, 2.0), marks=pytest.mark.slow),
    ],
)
def test_log_prob_has_every_constant_and_is_not_renormalised(prior, weight):
    weight = hierarchies.normalised(weight, 4)
    got = pk.numpyro.Partition(prior, 4, 3).log_prob(LABELLINGS)
    np.testing.assert_allclose(got, [truth(weight, row, 3) for row in LABELLINGS], atol=1e-4)
    np.testing.assert_allclose(np.exp(got).sum(), 1 - np.exp(weight((1, 1, 1, 1))), atol=1e-4)


@jax.jit
@jax.value_and_grad
def log_prob_and_slope(sigma, labels):
    return pk.numpyro.Partition(pk.PitmanYor(sigma, 2.0), 12, 6).log_prob(labels)


@given(st.floats(0.01, 0.95), st.lists(st.integers(0, 5), min_size=12, max_size=12))
def test_log_prob_and_its_gradient_match_the_closed_form(sigma, labels):
    low, middle, high = (
        truth(exact.pitman_yor(sigma + h, 2.0), labels, 6) for h in (-1e-6, 0, 1e-6)
    )
    got = log_prob_and_slope(sigma, np.array(labels))
    np.testing.assert_allclose(got, [middle, (high - low) / 2e-6], rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize("stray", [-1, 6])
def test_a_label_outside_the_slots_is_impossible(stray):
    assert log_prob_and_slope(0.5, np.array([0] * 11 + [stray]))[0] == -np.inf


def model(size, capacity):
    numpyro.sample("labels", pk.numpyro.Partition(pk.PitmanYor(0.5, 1.0), size, capacity))


@pytest.mark.slow
def test_predictive_draws_follow_log_prob_and_one_that_overflows_is_refused(monkeypatch):
    draw = Predictive(model, num_samples=40_000, parallel=True)
    with pytest.raises(RuntimeError, match="Raise the capacity of the Partition to 4"):
        jax.block_until_ready(draw(jax.random.key(0), 4, 3))
    monkeypatch.setattr("pkjax.numpyro.partition.stop_if", lambda *_: None)
    labels = np.asarray(draw(jax.random.key(0), 4, 3)["labels"])
    labels, weight = labels.reshape(40, 1000, 4), exact.pitman_yor(0.5, 1.0)
    p = np.exp([truth(weight, row, 3) for row in LABELLINGS])
    assert_mean((labels[:, :, None] == LABELLINGS).all(-1), p)
    assert_mean((labels == 3).any(-1), np.exp(weight((1, 1, 1, 1))))


@pytest.mark.slow
def test_a_start_is_valid_where_a_draw_would_overflow():
    seeded = numpyro.handlers.seed(model, 0)
    with pytest.raises(RuntimeError, match="more clusters than its 4 slots"):
        seeded(500, 4)
    start = numpyro.handlers.substitute(seeded, substitute_fn=init_to_sample)
    site = numpyro.handlers.trace(start).get_trace(500, 4)["labels"]
    assert site["value"].shape == (500,) and set(site["value"].tolist()) <= {0, 1, 2, 3}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((0.5, 4, 3), "takes a prior"),
        ((pk.PitmanYor(dist.Beta(2, 2), 1.0), 4, 3), r"numpyro.sample\('sigma'"),
        ((pk.DirichletProcess(1.0), 0, 3), "size must be"),
        ((pk.DirichletProcess(1.0), 4, 2.5), "capacity must be"),
    ],
)
def test_bad_arguments_are_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        pk.numpyro.Partition(*arguments)


def test_the_distribution_and_the_kernels_print_as_they_were_written():
    prior = pk.PitmanYor(0.3, 1.0)
    assert repr(pk.numpyro.Partition(prior, 5)) == f"Partition({prior!r}, size=5, capacity=32)"
    mixture = pk.Mixture(prior, pk.Normal(0, 1, 2, 1))
    kernel = pk.numpyro.MixtureKernel(mixture, pk.kernels.marginal, 8)
    assert repr(kernel) == f"MixtureKernel({mixture!r}, sampler='marginal', capacity=8)"
    assert repr(pk.numpyro.PartitionGibbs(print)) == "PartitionGibbs(print)"
