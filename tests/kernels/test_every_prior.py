"""The hybrid and marginal samplers under every prior, against enumeration."""

import json
from functools import cache

import jax.numpy as jnp
import numpy as np
import pytest

import pkjax as pk
from examples.levy_measure import TwoGammas
from tests.exactness import (
    EXACT,
    POINTS,
    REFERENCE,
    assert_mean,
    assert_partitions,
    build,
    lognormal_tilt,
    run,
)
from tests.reference import exact, prior_laws

pytestmark = pytest.mark.slow

NGG = pk.NormalizedGeneralizedGamma
NORMAL = {"loc": 0.0, "kappa": 0.2, "shape": 2.0, "rate": 1.0}
GALAXY = json.loads((REFERENCE / "galaxy.json").read_text())
EDGES = {"DirichletProcess", "NormalizedStable"}  # of Pitman-Yor, whose code they run
OWN_MOVES = {"PitmanYor", "NormalizedGeneralizedGamma", "LogBeta", "StablePK"}
SHORT = {"num_samples": 300}


def named(case, usual):
    marks = () if case["prior"].keys() & usual else pytest.mark.thorough
    return pytest.param(case, id=repr(build(case["prior"])), marks=marks)


def cases(component, usual, but=()):
    """The reference's cases. Each class of prior is compiled anew, so few are `usual`."""
    chosen = [
        c for c in EXACT["cases"] if component in c["component"] and not c["prior"].keys() & but
    ]
    return [named(case, usual) for case in chosen]


@cache
def enumeration():
    return prior_laws.Enumeration(exact.normal(**NORMAL), POINTS)


@cache
def law_of(name, *arguments):
    law = prior_laws.log_beta if name == "LogBeta" else exact.PRIORS[name]
    return cache(law(*(lognormal_tilt if isinstance(a, str) else a for a in arguments)))


def assert_weights(post, law):
    """Given the partition, the weights' moments are the chances of where later rows will sit."""
    labels = post.labels[:, ::3].astype(int)
    counts = (labels[..., None] == np.arange(post.weights.shape[-1])).sum(-2)
    own = np.take_along_axis(counts, labels[..., :1], -1)
    rest = np.sort(np.where(np.arange(counts.shape[-1]) == labels[..., :1], 0, counts))
    codes = np.concatenate([own, rest[..., -7:]], -1) @ 9 ** np.arange(8)
    found, index = np.unique(codes, return_inverse=True)

    def moments(code):
        sizes = tuple(int(m) for m in code // 9 ** np.arange(8) % 9 if m)
        now, later = prior_laws.next_row(law, sizes), (sizes[0] + 1, *sizes[1:])
        return now[0], now[-1], now[0] * prior_laws.next_row(law, later)[-1]

    weight = np.take_along_axis(post.weights[:, ::3], labels[..., :1], -1)[..., 0]
    surplus, k = post.surplus[:, ::3], (counts > 0).sum(-1)
    errors = np.stack([weight, surplus, weight * surplus], -1)
    errors = errors - np.array([moments(code) for code in found])[index]
    assert_mean(errors, 0, worst_error=0.003)
    # A surplus that belonged to the K before the sweep would be right only on average.
    assert_mean(errors * (k - k.mean())[..., None], 0, worst_error=0.005)


def assert_case(case, sampler):
    post = run(pk.Mixture(build(case["prior"]), build(case["component"])), sampler=sampler, **SHORT)
    ((name, arguments),) = case["prior"].items()
    assert_partitions(post.labels, case["p_num_clusters"], case["p_together_with_next"])
    assert_weights(post, law_of(name, *arguments.values()))
    assert post.run.exhausted_sweeps == 0


@pytest.mark.parametrize("case", cases("Normal", OWN_MOVES))
def test_hybrid(case):
    assert_case(case, "hybrid")


@pytest.mark.parametrize(
    "case", cases("NormalKnownVariance", {"PitmanYor"}, but={*EDGES, "StablePK"})
)
@pytest.mark.thorough
def test_hybrid_in_float64(case, x64):
    assert_case(case, "hybrid")


@pytest.mark.parametrize("case", cases("NormalKnownVariance", {"PitmanYor"}, but=EDGES))
def test_marginal(case):
    assert_case(case, "marginal")


def assert_exact(prior, law):
    post = run(pk.Mixture(prior, pk.Normal(**NORMAL)), **SHORT)
    assert_partitions(post.labels, *enumeration().posterior([law], [1])[1:])
    assert post.run.exhausted_sweeps == 0
    return post


@pytest.mark.parametrize(
    ("prior", "law"),
    [
        (pk.PitmanYor(0, 0.5), ("DirichletProcess", 0.5)),
        (pk.PitmanYor(0.97, -0.9), ("PitmanYor", 0.97, -0.9)),
        pytest.param(
            pk.NormalizedStable(0.02), ("NormalizedStable", 0.02), marks=pytest.mark.thorough
        ),
        (NGG(0.02, 40), ("NormalizedGeneralizedGamma", 0.02, 40)),
        (NGG(0.97, 0.1), ("NormalizedGeneralizedGamma", 0.97, 0.1)),
        (NGG(0.3, 0), ("NormalizedStable", 0.3)),
        (pk.LogBeta(0.01, 1), ("DirichletProcess", 1)),
        (pk.LogBeta(1e7, 0.05), ("DirichletProcess", 0.05)),
        (pk.LogBeta(0.2, 30), ("LogBeta", 0.2, 30)),
        pytest.param(
            pk.StablePK(0.97, lognormal_tilt),
            ("StablePK", 0.97, "lognormal"),
            marks=pytest.mark.thorough,
        ),
        pytest.param(TwoGammas(1, 2), ("LogBeta", 1, 2), marks=pytest.mark.thorough),
    ],
    ids=lambda value: repr(value) if isinstance(value, pk.priors.Prior) else "",
)
def test_hybrid_at_the_edges_and_where_two_priors_meet(prior, law):
    assert_weights(assert_exact(prior, law_of(*law)), law_of(*law))


@pytest.mark.thorough
def test_an_exponential_tilt_is_the_generalized_gamma():
    prior = pk.StablePK(0.02, lambda log_t: -jnp.exp(log_t + np.log(20) / 0.02))
    assert_exact(prior, exact.generalized_gamma(0.02, 20))


def test_the_checks_see_a_wrong_prior_and_a_stale_surplus():
    post = run(pk.Mixture(NGG(0.3, 1), pk.Normal(**NORMAL)), **SHORT)
    wrong = exact.generalized_gamma(0.3, 1.3)
    with pytest.raises(AssertionError, match="biased"):
        assert_partitions(post.labels, *enumeration().posterior([wrong], [1])[1:])
    post.surplus[:] = np.roll(post.surplus, 1, axis=1)
    with pytest.raises(AssertionError, match="biased"):
        assert_weights(post, law_of("NormalizedGeneralizedGamma", 0.3, 1.0))


@pytest.mark.parametrize(
    "case",
    [
        named(case, {"PitmanYor"})
        for case in GALAXY
        if case["prior"].keys() & {"PitmanYor", "NormalizedGeneralizedGamma"}
    ],
)
@pytest.mark.thorough
def test_galaxy(case):
    model = pk.Mixture(build(case["prior"]), build(case["component"]))
    post = run(model, pk.datasets.galaxy(), num_chains=32, num_samples=400, capacity=64)
    truth, error = case["mean_num_clusters"], case["mcse_of_mean"]
    assert_mean(post.num_clusters, truth, truth_error=error, worst_error=0.2)
