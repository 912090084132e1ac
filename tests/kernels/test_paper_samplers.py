"""The samplers with an explicit surplus, and the conditional one, against enumeration."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest

import pkjax as pk
from examples.levy_measure import TwoGammas
from tests.exactness import (
    POINTS,
    assert_mean,
    assert_partitions,
    build,
    lognormal_tilt,
    run,
    thorough_unless,
)
from tests.kernels.test_every_prior import GALAXY, assert_weights, enumeration, law_of
from tests.kernels.test_hyperparameters import BETA, assert_posterior, uniform
from tests.reference import exact

slow = pytest.mark.slow
NORMAL = pk.Normal(0.0, 0.2, 2.0, 1.0)
SHORT = {"num_chains": 64, "num_samples": 500, "capacity": 8}
PY, NGG = "PitmanYor", "NormalizedGeneralizedGamma"

STABLE = [
    (PY, 0.02, 0.0),
    (PY, 0.02, 3.0),
    (PY, 0.3, 10.0),
    (PY, 0.5, -0.25),
    (PY, 0.97, -0.9),
    (PY, 0.97, 1.0),
    (NGG, 0.02, 40.0),
    (NGG, 0.3, 1.0),
    (NGG, 0.8, 5.0),
    (NGG, 0.97, 0.1),
    ("StablePK", 0.6, "lognormal"),
    ("StablePK", 0.97, "lognormal"),
    (PY, 0.0, 0.5),
]
LOG_BETA = [("LogBeta", 1.0, 2.0), ("LogBeta", 0.5, 0.4), ("LogBeta", 0.2, 30.0)]
SMALL_SIGMA = [(PY, 0.0, 0.5), (PY, 0.3, 10.0), (NGG, 0.02, 40.0), (NGG, 0.3, 1.0)]


def is_usual(case):
    """Each class of prior is compiled anew, so `make test` keeps to one."""
    return case in [(PY, 0.02, 0.0), (PY, 0.3, 10.0), (PY, 0.97, -0.9)]


def prior_of(name, *arguments):
    return getattr(pk, name)(*(lognormal_tilt if isinstance(a, str) else a for a in arguments))


def assert_exact(sampler, case, component=NORMAL, **options):
    post = run(pk.Mixture(prior_of(*case), component), sampler=sampler, **SHORT | options)
    law = law_of(*case)
    assert_partitions(post.labels, *enumeration().posterior([law], [1])[1:], worst_error=0.012)
    assert post.run.exhausted_sweeps == 0
    return post, law


@slow
@pytest.mark.parametrize("case", thorough_unless(is_usual, STABLE + LOG_BETA), ids=str)
def test_hybrid_slice(case):
    assert_weights(*assert_exact("hybrid_slice", case))


@slow
@pytest.mark.parametrize("case", thorough_unless(is_usual, STABLE), ids=str)
def test_hybrid_mh(case):
    assert_weights(*assert_exact("hybrid_mh", case))


@pytest.mark.thorough
def test_hybrid_mh_with_a_fixed_tilt():
    sampler = partial(pk.kernels.hybrid_mh, tilt=5.0)
    assert_weights(*assert_exact(sampler, (NGG, 0.5, 1.0)))


@slow
@pytest.mark.parametrize(
    "case",
    thorough_unless(is_usual, [*SMALL_SIGMA, ("StablePK", 0.3, "lognormal"), *LOG_BETA[:2]]),
    ids=str,
)
def test_conditional(case):
    assert_weights(*assert_exact("conditional", case, num_samples=1200))


@slow
@pytest.mark.thorough
def test_conditional_where_one_cluster_is_hard_to_leave():
    assert_exact("conditional", (PY, 0.2, -0.1), num_warmup=500, num_samples=800, thin=5)


@pytest.mark.thorough
def test_conditional_with_a_custom_component_and_rows_in_blocks(monkeypatch):
    monkeypatch.setattr("pkjax.kernels.slices._ROWS_AT_ONCE", 3)
    custom = pk.Custom({"loc": dist.Normal(0, 2.5)}, lambda loc: dist.Normal(loc, 0.7))
    post = run(pk.Mixture(pk.PitmanYor(0.25, 1), custom), sampler="conditional", **SHORT)
    truth = exact.posterior(
        exact.pitman_yor(0.25, 1), exact.normal_known_variance(0, 2.5, 0.7), POINTS
    )
    assert_partitions(post.labels, *truth, worst_error=0.012)


@pytest.mark.thorough
def test_unknown_hyperparameters_beside_an_explicit_surplus():
    unknowns = {"sigma": BETA, "theta": uniform(0, 4)}
    assert_posterior(
        pk.PitmanYor, exact.pitman_yor, unknowns, sampler="hybrid_slice", num_chains=64
    )


@slow
@pytest.mark.parametrize("case", GALAXY[:4], ids=lambda case: repr(build(case["prior"])))
@pytest.mark.thorough
def test_the_default_tilt_is_accepted_on_the_galaxy_data(case):
    ((name, arguments),) = case["prior"].items()
    prior = (
        pk.PitmanYor(**arguments, theta=0) if name == "NormalizedStable" else build(case["prior"])
    )
    options = {"sampler": "hybrid_mh", "num_chains": 16, "num_samples": 300, "capacity": 64}
    post = run(pk.Mixture(prior, build(case["component"])), pk.datasets.galaxy(), **options)
    assert post.rates["acceptance_rate"].mean() > 0.8
    truth, error = case["mean_num_clusters"], case["mcse_of_mean"]
    assert_mean(post.num_clusters, truth, truth_error=error, worst_error=0.4)


@slow
def test_the_work_limit_stops_a_run():
    with pytest.raises(RuntimeError, match="work limit"):
        run(pk.Mixture(pk.PitmanYor(0.9, 1), NORMAL), sampler="conditional", **SHORT)


@slow
@pytest.mark.thorough
def test_a_sweep_past_its_limit_says_so_and_moves_no_row():
    kernel = pk.kernels.conditional(pk.Mixture(pk.PitmanYor(0.5, 1), NORMAL), 8, work_limit=200)
    x, labels = np.float32(POINTS), jnp.arange(8) // 2

    def one_sweep(key):
        state, info = kernel.step(key, kernel.init(jax.random.key(0), x, labels), x)
        return (state.labels == labels).all(), info.over_work_limit

    unmoved, over = jax.jit(jax.vmap(one_sweep))(jax.random.split(jax.random.key(1), 2000))
    assert 0 < over.mean() < 0.5
    assert unmoved[over].all() and not unmoved[~over].all()


@pytest.mark.parametrize(
    ("factory", "prior", "options", "message"),
    [
        (
            "hybrid_mh",
            pk.LogBeta(1, 2),
            {},
            '"hybrid", "hybrid_slice", "marginal" or "conditional"',
        ),
        ("hybrid_mh", pk.PitmanYor(0.3, 1), {"tilt": -1.0}, "tilt must lie in"),
        ("hybrid_mh", pk.PitmanYor(0.3, 1), {"tilt": np.nan}, "tilt must lie in"),
        ("hybrid_mh", pk.PitmanYor(0.3, 1), {"tilt": "auto"}, "Expected a number"),
        ("conditional", pk.PitmanYor(0.3, 1), {"work_limit": 0}, "at least 1"),
        ("conditional", pk.PitmanYor(0.3, 1), {"work_limit": 1e10}, "at most"),
        ("hybrid_slice", TwoGammas(1, 2), {}, "marginal"),
    ],
)
def test_what_makes_no_sense_is_refused(factory, prior, options, message):
    with pytest.raises(ValueError, match=message):
        getattr(pk.kernels, factory)(pk.Mixture(prior, NORMAL), **options)
