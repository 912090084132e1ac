"""Making a prior: what is refused, and how it prints."""

import subprocess
import sys

import jax
import numpy as np
import numpyro.distributions as dist
import pytest

import pkjax as pk
from tests.exactness import lognormal_tilt

NGG = pk.NormalizedGeneralizedGamma


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: pk.PitmanYor(1, 1), r"sigma must lie in \[0, 1\)"),
        (lambda: pk.PitmanYor(-0.1, 0.05), "sigma must lie"),
        (lambda: pk.PitmanYor(0.3, -0.3), "theta must exceed -sigma"),
        (lambda: pk.PitmanYor(0, 0), "theta must exceed -sigma"),
        (lambda: pk.PitmanYor(0.3, np.nan), "theta"),
        (lambda: pk.PitmanYor([0.1, 0.2], 1), "one number"),
        (lambda: pk.PitmanYor("high", 1), "number"),
        (lambda: pk.DirichletProcess(0), "theta"),
        (lambda: pk.DirichletProcess(np.inf), "theta"),
        (lambda: pk.NormalizedStable(0), "sigma"),
        (lambda: NGG(0.5, -1), "tau"),
        (lambda: pk.LogBeta(0, 1), "a must"),
        (lambda: pk.LogBeta(1, -2), "b must"),
        (lambda: pk.StablePK(0.5, 2.0), "function of log t"),
        (lambda: pk.StablePK(0.5, lambda log_t: 0.5 * log_t), "more slowly"),
        (lambda: pk.PitmanYor(dist.Normal(0.5, 0.1), 1), "Normal distribution covers"),
        (lambda: pk.NormalizedStable(dist.Gamma(1.0, 1.0)), r"covers \(0, inf\)"),
        (lambda: NGG(0.5, dist.Uniform(-0.1, 1)), "tau must lie"),
        (lambda: pk.PitmanYor(dist.Beta(2, 2), -0.1), "theta must exceed -sigma"),
        (lambda: pk.PitmanYor(0.2, dist.Uniform(-0.3, 1)), "theta must exceed -sigma"),
        (lambda: pk.PitmanYor(dist.Uniform(0.1, 1), dist.Uniform(-0.2, 1)), "must exceed"),
        (lambda: pk.DirichletProcess(dist.Poisson(3.0)), "continuous"),
        (lambda: pk.DirichletProcess(dist.Exponential(np.ones(2))), "one number"),
        (lambda: pk.DirichletProcess(dist.Exponential(1)).log_eppf([1], 1), "needs a number"),
    ],
)
def test_bad_fields_are_refused(make, message):
    with pytest.raises(ValueError, match=message):
        make()


@pytest.mark.parametrize(
    "make",
    [
        lambda: pk.PitmanYor(dist.Beta(2, 2), 0),
        lambda: pk.PitmanYor(0.3, dist.Uniform(-0.3, 5)),
        lambda: pk.PitmanYor(dist.Uniform(0.2, 0.8), -0.2),
        lambda: pk.PitmanYor(0, dist.HalfCauchy(1)),
        lambda: NGG(dist.TruncatedNormal(0.3, 0.1, low=0, high=1), dist.LogNormal(0, 1)),
        lambda: pk.LogBeta(dist.InverseGamma(2, 1), dist.LogUniform(0.1, 10)),
    ],
)
def test_supports_may_touch_the_ends_of_the_range(make):
    prior = make()
    start = prior.init_hyperparameters(jax.random.key(0))
    assert set(start) == set(prior.bind(start).hyperpriors) == set(prior.hyperpriors) != set()
    assert all(law.support(start[name]) for name, law in prior.hyperpriors.items())


def test_priors_print_as_they_are_typed():
    assert repr(pk.PitmanYor(0.3, 1)) == "PitmanYor(sigma=0.3, theta=1.0)"
    assert str(pk.StablePK(0.6, lognormal_tilt)) == "StablePK(sigma=0.6, log_h=lognormal_tilt)"
    unknown = "DirichletProcess(theta=Gamma(concentration=2.0, rate=1.0))"
    assert repr(pk.DirichletProcess(dist.Gamma(2, 1))) == unknown


def test_no_discount_simplifies_to_the_dirichlet_process():
    assert repr(pk.PitmanYor(0, 2).simplified()) == "DirichletProcess(theta=2.0)"
    assert isinstance(pk.PitmanYor(dist.Beta(1, 1), 2).simplified(), pk.PitmanYor)


@pytest.mark.slow
def test_known_hyperparameters_never_import_numpyro():
    code = "import sys, pkjax as pk; pk.LogBeta(1, 2).hyperpriors; print('numpyro' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "False"
