"""Each family's laws on the host, against its own simulation in JAX and against brute force."""

from functools import cache

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import pkjax as pk
from pkjax.components.distributions import conditional
from tests.exactness import assert_mean, thorough_unless
from tests.posterior.chosen import joint, with_params

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

N = 40_000
KINDS = ["measurement", "amount", "count", range(1, 6)]
CORRELATED = 0.2 * (0.4 * np.eye(4) + 0.6)
CENTRE = np.array([3.0, 0.5, 1.0, 3.2])
POSITIVE = dist.Gamma(2.0, 2.0)

# Each with a row of its data, and its unknowns' values in two draws.
FAMILIES = {
    "joint": (
        pk.MultivariateNormal(
            CENTRE, POSITIVE, 7, CORRELATED, widths=POSITIVE.expand([4]), kinds=KINDS
        ),
        [0.0, 1, 2, 3],
        {"kappa": [0.3, 2.0], "widths": [[1, 2, 3, 4], [0.5, 0.1, 1, 2]]},
    ),
    "slanted": (
        pk.MultivariateNormal([0, 1, 2], 1, 9, np.diag([1, 4, 9]), slants=dist.Normal(np.zeros(3))),
        [0.0, 1, 2],
        {"slants": [[1.5, 0, -0.5], [-1, 0.3, 0]]},
    ),
    "normal": (
        pk.Normal(np.array([1.0, 0]), 0.5, 2, POSITIVE, kinds=KINDS[:2], resolution=[0, 0.25]),
        [0.0, 1],
        {"rate": [0.3, 2.0]},
    ),
    "flat": (pk.Normal(1, 0.5, 2, 3), 0.0, {}),
    "one joint column": (pk.MultivariateNormal([1], 0.5, 3, [[2]]), [0.0], {}),
    "known": (pk.NormalKnownVariance(1, POSITIVE, 0.5), [0.0, 0], {"loc_scale": [0.3, 2.0]}),
    "counts": (pk.Poisson(POSITIVE, 0.1), 0.0, {"shape": [0.3, 4.0]}),
    "line": (
        pk.LinearRegression(1, 0.5, 2, POSITIVE, [1, -1], [2, 0.5], [0.5, 1], response=1),
        [2.0, 0, -1],
        {"rate": [0.3, 2.0]},
    ),
    "mixed": (
        pk.Product(
            [pk.Categorical([range(2), range(4)], POSITIVE), pk.Poisson(2, 1)], [[2, 0], [1]]
        ),
        [0.0, 0, 0],
        {"0.concentration": [0.3, 2.0]},
    ),
    "custom": (
        pk.Custom({"rate": POSITIVE}, lambda rate, days: dist.Gamma(3.0, rate / days)),
        [1.0, 2],
        {},
    ),
    "custom counts": (pk.Custom({"rate": POSITIVE}, lambda rate: dist.Poisson(4 * rate)), 1.0, {}),
}
CASES = thorough_unless(lambda name: name in ("joint", "line", "counts"), FAMILIES)


@cache
def both(name):
    """Two draws, each with two atoms and a surplus, and rows that JAX drew from them."""
    family, row, unknowns = FAMILIES[name]
    unknowns = {key: np.array(values, np.float32) for key, values in unknowns.items()}
    weights, x = np.array([[0.5, 0.1], [0.2, 0.3]]), np.full((N // 2, *np.shape(row)), row, "f4")

    @jax.jit
    def simulate(key, own, labels):
        bound, keys = family.bind(own), jax.random.split(key)
        params = bound.draw_base(keys[0], len(x) + 2, x)
        return jax.tree.map(lambda a: a[:2], params), bound.draw_rows(keys[1], params, labels, x)

    found, fresh = [], 2 + np.arange(len(x))
    for draw, own in enumerate(weights):
        labels = np.random.default_rng(draw).choice(3, len(x), p=[*own, 1 - own.sum()])
        values = {key: a[draw] for key, a in unknowns.items()}
        found.append(simulate(jax.random.key(draw), values, np.where(labels < 2, labels, fresh)))
    params, rows = jax.tree.map(lambda *each: np.stack(each), *found)
    post = with_params(family, x[:3].astype(float), params, weights, unknowns=unknowns)
    return post, rows.reshape(N, -1).astype(float)


@pytest.mark.parametrize("name", CASES)
def test_draws_cdfs_and_quantiles_follow_the_family(name):
    post, simulated = both(name)
    drawn, q = post.draw(N, seed=1).reshape(N, -1), np.array([0.01, 0.1, 0.3, 0.6, 0.9, 0.99])
    columns = post.model.component.describe_columns(post.data)
    covariates = [simulated[0, j] for j, own in enumerate(columns) if own.kind == "covariate"]
    given = {"covariates": covariates} if covariates else {}
    for j, column in enumerate(columns):
        assert stats.ks_2samp(drawn[:, j], simulated[:, j], method="asymp").pvalue > 1e-5
        if column.kind in ("covariate", "category"):
            continue
        ends = post.quantile(q, j, **given)
        below = post.cdf(ends - 1e-3 * (abs(ends) + 1e-3), j, **given)
        assert (below < q).all() and (post.cdf(ends, j, **given) > q - 1e-6).all()
        if name == "normal" and j:  # between two steps, where rounding makes no difference
            ends = np.r_[0, np.round(ends * 4) / 4 + 0.125]
        error = 0.004 * name.startswith("custom")  # of its mean over draws from the base
        events = (simulated[:, j, None] <= ends).reshape(-1, 100, len(ends)).swapaxes(0, 1)
        assert_mean(events, post.cdf(ends, j, **given), truth_error=error, worst_error=0.006)
        assert post.cdf([-np.inf, np.inf], j, **given).tolist() == [0, 1]
    if name == "joint":
        ranks = [stats.spearmanr(rows).statistic for rows in (drawn, simulated)]
        np.testing.assert_allclose(*ranks, atol=6 / N**0.5)


def written(z):
    counts = np.maximum(np.round(np.expm1(z[:, 2])), 0)
    return np.c_[z[:, 0].round(), np.exp(z[:, 1]), counts, z[:, 3].round().clip(1, 5)]


def one_cluster(rows, covariance, centre=CENTRE, draws=200):
    family = pk.MultivariateNormal(
        centre, 1, 7, covariance, kinds=KINDS, resolution=[1, 0, 0, 0], missing="integrate"
    )
    params = joint(np.tile(centre, (draws, 1, 1)), np.tile(covariance, (draws, 1, 1, 1)))
    return with_params(family, np.r_[rows, [[0, 1e4, 1e4, 1]]], params, np.ones((draws, 1)))


@pytest.mark.parametrize("correlation", [0.5, 0.95])
def test_a_cell_is_imputed_from_others_that_have_only_bounds(correlation, monkeypatch):
    covariance, nan = 1.5 * ((1 - correlation) * np.eye(4) + correlation), np.nan
    z = np.random.default_rng(0).multivariate_normal(CENTRE, covariance, 1_000_000)
    cells = written(z)
    values = np.c_[z[:, 0], cells[:, 1:]]
    rows = np.array([[nan, nan, 0, 1], [5, nan, nan, 5], [2, nan, 0, nan], [nan, nan, nan, nan]])
    post = one_cluster(np.tile(rows, (32, 1)), covariance)

    def check():
        filled = post.impute()[:-1].reshape(32, 1, *rows.shape)
        for i, (row, gaps) in enumerate(zip(rows, np.isnan(rows), strict=True)):
            alike = values[((cells == row) | gaps).all(1)][:, gaps]
            error = alike.std(0) / len(alike) ** 0.5
            assert_mean(filled[:, :, i, gaps], alike.mean(0), truth_error=error)

    check()
    monkeypatch.setattr(conditional, "_within_bounds", lambda random, precision, own: own.values)
    with pytest.raises(AssertionError, match="biased"):
        check()


@pytest.mark.parametrize("level", [0.5, 3.5, 6.0])
def test_amounts_counts_and_ratings_have_the_moments_of_their_cells(level):
    centre = np.array([3.0, level, level, 4.4])
    z = np.random.default_rng(0).multivariate_normal(centre, 3 * CORRELATED, (100, 4000))
    cells = written(z.reshape(-1, 4)).reshape(z.shape)[..., 1:]
    post = one_cluster(np.ones((2, 4)), 3 * CORRELATED, centre, draws=2)
    found = post.partition().parameters()
    mean, sd = (found["mean"][found["parameter"] == name].to_numpy() for name in ("mean", "sd"))
    assert_mean(cells, mean)
    assert_mean((cells - mean) ** 2, sd**2)


def test_one_wild_draw_does_not_carry_off_the_mean_of_an_amount():
    family = pk.Normal(0, 1, 2, 1, kinds="amount", missing="integrate")
    scale = np.r_[[[30.0]], np.full((999, 1), 0.1)]
    post = with_params(family, [1, 2, np.nan], {"loc": 0 * scale, "scale": scale}, 0 * scale + 1)
    assert post.impute()[2] == pytest.approx(1.015, abs=0.005)


def test_rounded_draws_keep_to_the_grid_of_the_data():
    params = {"loc": [[0.0]], "scale": [[1.0]]}
    post = with_params(pk.Normal(0, 1, 2, 1, resolution=0.2), [0.1, 0.1, 0.7], params, [[1]])
    assert set(post.draw(500)) <= {odd / 10 for odd in range(-99, 99, 2)}


def test_shapes_and_seeds():
    post, line = both("counts")[0], both("line")[0]
    assert np.ndim(post.cdf(3)) == np.ndim(post.quantile(0.5)) == 0
    assert post.cdf(np.ones((2, 3))).shape == (2, 3) and post.cdf([]).shape == (0,)
    assert post.quantile(post.cdf([0, 4, 9])).tolist() == [0, 4, 9]
    assert (post.draw(50, seed=3) == post.draw(50, seed=jax.random.key(3))).all()
    assert (post.draw(50, seed=3) != post.draw(50, seed=4)).any()
    covariates = np.array([[0.0, 1], [2, 3], [4, 5]])
    ends = line.quantile([[0.1], [0.9]], covariates=covariates)
    np.testing.assert_allclose(line.cdf(np.insert(covariates, 1, ends[1], 1)), 0.9)
    assert (line.draw(3, covariates=covariates)[:, [0, 2]] == covariates).all()


@pytest.mark.parametrize(
    ("name", "ask", "message"),
    [
        ("joint", lambda post: post.cdf(1), "Name it with column=, from 'x0', 'x1'"),
        ("joint", lambda post: post.cdf(1, "wing"), "no column 'wing'"),
        ("joint", lambda post: post.draw(1, covariates=1), "has no covariates"),
        ("counts", lambda post: post.quantile([0.5, 95]), "between 0 and 1.* has 95"),
        ("counts", lambda post: post.cdf([1, np.nan]), "missing value"),
        ("counts", lambda post: post.cdf("low"), "must be a number"),
        ("counts", lambda post: post.draw(0), "n must be a whole number"),
        ("counts", lambda post: post.draw(10**13), "would not fit in memory"),
        ("counts", lambda post: post.draw(1, seed=0.5), "seed must be"),
        ("line", lambda post: post.quantile(0.5), "Give covariates="),
        ("line", lambda post: post.cdf(1, 0), "is a covariate"),
        ("line", lambda post: post.cdf([1, 2], covariates=np.ones((3, 2))), "3 rows of covariates"),
        ("line", lambda post: post.draw(2, covariates=np.ones((3, 2))), "has 3 rows"),
    ],
)
def test_a_question_with_no_meaning_is_refused(name, ask, message):
    with pytest.raises(ValueError, match=message):
        ask(both(name)[0])


def test_families_with_no_cdf_say_so():
    levels = with_params(pk.Categorical(2), [0, 1], {"log_probs": np.log([[[0.5, 0.5]]])}, [[1]])
    with pytest.raises(ValueError, match="Categories have no order"):
        levels.quantile(0.5)
    angles = pk.Custom({"loc": dist.Normal(0, 1)}, lambda loc: dist.VonMises(loc, 2.0))
    with pytest.raises(ValueError, match="no cdf of one column for a VonMises"):
        with_params(angles, [0.0, 1.0], {"loc": [[0.0]]}, [[1]]).cdf(0)
