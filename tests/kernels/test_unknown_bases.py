"""Unknown numbers in the base measure, against quadrature over them."""

from functools import partial

import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import special, stats

import pkjax as pk
from pkjax.components import multivariate_normal
from pkjax.kernels import hyperparameters
from tests.components.cases import CODES, COUNTS, A, B
from tests.exactness import assert_mean, assert_partitions, run, thorough_unless
from tests.reference import exact, families, latent

pytestmark = pytest.mark.slow

PRIOR, LAW = pk.FiniteMixture(2.0, 0.4), exact.finite_mixture(2.0, 0.4)
U = latent.uniforms(3, 9)
GAMMA = stats.gamma.ppf(U, 3) / 2  # as dist.Gamma(3, 2)
TWO = np.c_[A, B][[0, 1, 3, 5, 6]]
SPREADS = np.array([2.0, 3.0, 1.5])
SHAPE = np.array([[1.0, 0.3], [0.3, 0.8]])


def joint(df, *widths):
    return exact.multivariate_normal(
        [0, 11], 0.3, df, df * SHAPE * np.sqrt(np.outer(*[widths] * 2))
    )


def slanted(a, b, c):
    power = np.linalg.matrix_power(np.eye(3) + np.array([[0, a, b], [a, 0, c], [b, c, 0]]) / 4, 4)
    shape = 0.999 * power / np.sqrt(np.outer(*[np.diag(power)] * 2)) + 0.001 * np.eye(3)
    return exact.multivariate_normal([0, 11, 0], 0.3, 8, shape * np.outer(SPREADS, SPREADS))


# The family, its rows, its evidence given the unknowns, and their values at the nodes.
CASES = {
    "Normal": (
        pk.Normal(dist.Normal(1100, 100), dist.Gamma(3, 2), 2.5, dist.Gamma(3, 2e-4)),
        100 * TWO[:, 1],
        lambda kappa, loc, rate: exact.normal(loc, kappa, 2.5, rate),
        {"kappa": GAMMA[0], "loc": 1100 + 100 * special.ndtri(U[1]), "rate": 1e4 * GAMMA[2]},
    ),
    "MultivariateNormal": (
        pk.MultivariateNormal(
            [0, 11], 0.3, dist.Uniform(2, 9), SHAPE, widths=dist.Gamma(3, np.full(2, 2))
        ),
        TWO,
        joint,
        {"df": 2 + 7 * U[0], "widths[0]": GAMMA[1], "widths[1]": GAMMA[2]},
    ),
    "slants": (
        pk.MultivariateNormal(
            [0, 11, 0], 0.3, 8, np.diag(SPREADS**2), slants=dist.Normal(np.zeros(3), 0.6)
        ),
        np.c_[TWO, [0.9, 0.2, 0.3, -0.8, -0.4]],
        slanted,
        # With fewer nodes, the true density of a new row is itself 2% out.
        {f"slants[{i}]": 0.6 * special.ndtri(u) for i, u in enumerate(latent.uniforms(3, 12))},
    ),
    "Product": (
        pk.Product(
            [
                pk.Poisson(dist.Gamma(3, 2), 0.3),
                pk.Categorical(3, dist.Gamma(3, 2)),
                pk.NormalKnownVariance(0, dist.Gamma(3, 2), 0.7),
            ]
        ),
        np.c_[COUNTS, CODES[:, 0], A][[0, 1, 3, 6]],
        lambda shape, concentration, loc_scale: families.by_column(
            families.poisson(shape, 0.3),
            families.categorical(3, concentration),
            exact.normal_known_variance(0, loc_scale, 0.7),
        ),
        dict(zip(["0.shape", "1.concentration", "2.loc_scale"], GAMMA, strict=True)),
    ),
    "LinearRegression": (
        pk.LinearRegression(11, 0.3, 2, dist.Gamma(3, 2), dist.Normal(0, 1), dist.Gamma(3, 2)),
        TWO[:4],
        lambda rate, slope_kappa, slope: families.regression(
            11, 0.3, 2, rate, slope, slope_kappa, 0, 1
        ),
        {"rate": GAMMA[0], "slope_kappa": GAMMA[1], "slope_loc": special.ndtri(U[2])},
    ),
}


def assert_case(name, sampler, prior=PRIOR, law=LAW):
    family, x, evidence, nodes = CASES[name]
    post = run(pk.Mixture(prior, family), x, sampler=sampler, num_chains=32, num_samples=1200)
    evidences = list(map(evidence, *nodes.values()))
    chances, together, weights = latent.over_bases(law, evidences, x)
    assert_partitions(post.labels, chances, together)
    for unknown, values in nodes.items():
        # The error of 512 nodes is about a hundredth of an SD.
        error = {"truth_error": 0.005 * values.std(), "worst_error": 0.03 * values.std()}
        assert_mean(post._traces.scalars[unknown], weights @ values, **error)
    return post, evidences


@pytest.mark.parametrize("name", thorough_unless({"Normal", "slants"}.__contains__, CASES))
def test_each_family(name):
    post, evidences = assert_case(name, "hybrid" if name == "Product" else "collapsed")
    if name != "Product":  # the density of a new row is a ratio of marginal likelihoods
        x = CASES[name][1]
        new = 1.15 * x[:1]
        truth = np.exp(
            latent.log_marginal(LAW, evidences, np.r_[x, new])
            - latent.log_marginal(LAW, evidences, x)
        )
        assert post.density(new)[0] == pytest.approx(truth, rel=0.03)


@pytest.mark.thorough
@pytest.mark.parametrize(
    "sampler",
    ["marginal", "hybrid_slice", "conditional", partial(pk.kernels.hybrid, split_merge=1)],
)
def test_every_other_sampler(sampler):
    assert_case("Normal", sampler, pk.PitmanYor(0.1, 1), exact.pitman_yor(0.1, 1))


@pytest.mark.thorough
@pytest.mark.vital
def test_slants_on_the_wrong_pairs_fail(monkeypatch):
    usual = multivariate_normal.correlations
    monkeypatch.setattr(multivariate_normal, "correlations", lambda a, d: usual(a[::-1], d))
    with pytest.raises(AssertionError, match="biased"):
        assert_case("slants", "marginal")  # a program that no other test has compiled


@pytest.mark.thorough
@pytest.mark.vital
def test_a_walk_without_its_jacobian_fails(monkeypatch):
    usual = hyperparameters.from_line

    def bare(law, point):
        value = usual(law, point)[0]
        return value, law.log_prob(value).sum()

    monkeypatch.setattr(hyperparameters, "from_line", bare)
    with pytest.raises(AssertionError, match="biased"):
        assert_case("Normal", lambda model, capacity: pk.kernels.marginal(model, capacity))
