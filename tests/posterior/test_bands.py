"""Bands, against whole random measures drawn by NumPy."""

import numpy as np
import pytest
from scipy import stats

import pkjax as pk
from tests.exactness import run

pytestmark = pytest.mark.slow

X, AT = np.array([-0.2, 0.1, 0.3]), np.array([0.0, 4.0, 7.0])
SPREAD, SCALE, DRAWS = 4.0, 0.7, 20_000
FAMILY = pk.NormalKnownVariance(0.0, SPREAD, SCALE)


def sticks(random, sigma, theta, atoms=1500):
    taken = random.beta(1 - sigma, theta + sigma * np.arange(1, atoms + 1), (DRAWS, atoms))
    return taken * np.cumprod(np.c_[np.ones(DRAWS), 1 - taken[:, :-1]], 1)


def densities(random, own, rest):
    """With the weight `own` on the cluster of all the rows, and `rest` on atoms from the base."""
    precision = len(X) / SCALE**2 + 1 / SPREAD**2
    centre = random.normal(X.sum() / SCALE**2 / precision, precision**-0.5, DRAWS)
    weights, atoms = np.c_[own, rest], np.c_[centre, random.normal(0, SPREAD, rest.shape)]
    return np.stack(
        [(weights * np.exp(-(((x - atoms) / SCALE) ** 2) / 2)).sum(1) for x in AT], 1
    ) / (SCALE * np.sqrt(2 * np.pi))


def assert_band(band, draws, prob):
    """Each end leaves the right share of the true draws below it, within both sides' errors."""
    for end, share in zip(band, [(1 - prob) / 2, (1 + prob) / 2], strict=True):
        error = np.sqrt(share * (1 - share) * (1 / len(draws) + 1 / 2**12))
        np.testing.assert_allclose((draws < end).mean(0), share, atol=5 * error)


def as_one_cluster(prior, family=FAMILY, x=X, **options):
    return run(pk.Mixture(prior, family), x, known=["a"] * 3, sampler="collapsed", **options)


@pytest.mark.parametrize(
    ("prior", "sigma", "theta"),
    [
        (pk.PitmanYor(0.3, 1.0), 0.3, 1.0),
        pytest.param(pk.LogBeta(2.0, 1.0), 0.0, 1.0, marks=pytest.mark.thorough),
        pytest.param(pk.NormalizedGeneralizedGamma(0.3, 0), 0.3, 0, marks=pytest.mark.thorough),
    ],
)
def test_the_band_holds_the_clusters_that_no_row_has_joined(prior, sigma, theta):
    random = np.random.default_rng(0)
    own = random.beta(len(X) - sigma, theta + sigma, DRAWS)
    truth = densities(random, own, (1 - own[:, None]) * sticks(random, sigma, theta + sigma))
    assert_band(as_one_cluster(prior).density_band(AT, 0.8), truth, 0.8)


def test_a_finite_mixtures_empty_components_are_whole_atoms():
    random = np.random.default_rng(0)
    weights = random.dirichlet([4 + len(X), 4, 4], DRAWS)
    post = as_one_cluster(pk.FiniteMixture(components=3))
    assert_band(post.density_band(AT, 0.8), densities(random, weights[:, 0], weights[:, 1:]), 0.8)


def test_a_groups_band_has_its_own_weights_on_them():
    # Each row is a group of its own, and so has drawn on the shared weights just once.
    random, alpha = np.random.default_rng(0), 3.0
    own = random.beta(len(X), 1.0, DRAWS)
    shared = np.c_[own, (1 - own[:, None]) * sticks(random, 0.0, 1.0, 40)]
    weights = random.gamma(alpha * shared + np.eye(1, 41))
    weights /= weights.sum(1, keepdims=True)
    post = as_one_cluster(pk.Hierarchical(pk.DirichletProcess(1.0), alpha), groups=[*"uvw"])
    truth = densities(random, weights[:, 0], weights[:, 1:])
    assert_band(post.density_band(AT, 0.8, group="u"), truth, 0.8)


def test_a_regressions_band_has_the_slopes_of_new_clusters():
    table = {"dose": np.array([-1.0, 0.0, 1.0]), "effect": X}
    family = pk.LinearRegression.from_data(table, response="effect")
    post = as_one_cluster(pk.DirichletProcess(2.0), family, table)
    random, some = np.random.default_rng(0), np.s_[:DRAWS]
    slot = post.labels[..., :1].astype(int)
    own = {
        name: np.take_along_axis(a.reshape(*slot.shape[:2], -1), slot, -1).ravel()[some]
        for name, a in post.params.items()
    }
    share = random.beta(3, 2.0, DRAWS)
    rest = (1 - share[:, None]) * sticks(random, 0.0, 2.0, 60)
    dose, base = 5.0, post.model.component
    spread = np.sqrt(1 / base.kappa + ((dose - base.centre) ** 2 / base.slope_kappa).sum())
    scale = spread * np.sqrt(base.rate / base.shape)
    fresh = stats.t.rvs(2 * base.shape, base.loc, scale, rest.shape, random_state=random)
    truth = share * (own["intercept"] + dose * own["slopes"]) + (rest * fresh).sum(1)
    assert_band(post.conditional_mean_band([dose], 0.8), truth[:, None], 0.8)
