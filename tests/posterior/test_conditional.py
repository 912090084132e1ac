"""One column given others, against the joint density normalised on a grid."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import integrate

import pkjax as pk

DRAWS = 40
GRID = np.linspace(-150, 150, 3001)


@cache
def table():
    random = np.random.default_rng(0)
    kind, x = np.arange(150) % 2, random.normal(size=150)
    y = np.where(kind, 6 + 2 * x, -x) + random.normal(0, 0.6, 150)
    visits = random.poisson(np.exp(1 + 0.5 * x))
    site = np.where(random.random(150) < 0.2 + 0.6 * kind, "north", "south")
    return pd.DataFrame({"x": x + 2 * kind, "visits": visits, "site": site, "y": y})


@cache
def joint(prior=None):
    return pk.fit(table(), prior=prior, progress=False, max_sweeps=300)


def on_a_grid(post, given, column, grid):
    rows = pd.DataFrame(dict.fromkeys(table(), np.nan) | given | {column: grid})
    return post.density(rows, max_draws=DRAWS)


# A count among the covariates is integrated out by a lattice of 16 points, on both sides.
@pytest.mark.parametrize("prior", [None, pk.PitmanYor(0.3, 3.0)], ids=["finite", "with a surplus"])
@pytest.mark.parametrize(
    ("given", "error"),
    [({"x": 1.2}, 1e-3), ({"x": 5.0, "site": "south"}, 1e-3), ({"x": 0.5, "visits": 2}, 0.01)],
)
def test_the_mean_and_the_cdf_are_those_of_the_normalised_density(prior, given, error):
    post, covariates = joint(prior), {name: [value] for name, value in given.items()}
    density = on_a_grid(post, given, "y", GRID)
    density /= integrate.trapezoid(density, GRID)
    mean = post.conditional_mean(covariates, column="y", max_draws=DRAWS)
    assert mean == pytest.approx(integrate.trapezoid(GRID * density, GRID), abs=5 * error)
    below, options = (
        integrate.cumulative_simpson(density, x=GRID, initial=0),
        {"covariates": covariates, "max_draws": DRAWS},
    )
    some = np.s_[1450:1650:10]
    np.testing.assert_allclose(post.cdf(GRID[some], "y", **options), below[some], atol=error)
    q = [0.05, 0.5, 0.9]
    np.testing.assert_allclose(post.cdf(post.quantile(q, "y", **options), "y", **options), q)


def test_a_count_and_a_category_can_be_predicted():
    post, given, counts = joint(), {"x": 0.4, "y": 1.0}, np.arange(400)
    mean = lambda column: post.conditional_mean(
        pd.DataFrame([given]), column=column, max_draws=DRAWS
    )[0]  # noqa: E731
    chances = on_a_grid(post, given, "visits", counts)
    assert mean("visits") == pytest.approx(chances @ counts / chances.sum(), rel=5e-3)
    chances = on_a_grid(post, given, "site", ["north", "south"])
    np.testing.assert_allclose(mean("site"), chances / chances.sum(), rtol=1e-3)


def test_the_band_holds_the_true_mean_and_widens_away_from_the_data():
    post, x = joint(), np.array([-1.0, 3.0, 9.0])
    lower, upper = post.conditional_mean_band({"x": x}, 0.99, column="y")
    share = 1 / (1 + np.exp(2 - 2 * x))
    truth = share * (6 + 2 * (x - 2)) - (1 - share) * x
    assert (lower < truth)[:2].all() and (truth < upper)[:2].all()  # within the data
    assert (upper - lower)[1] < min(1.5, (upper - lower)[2] / 2)
    assert len(post.plot("regression", Figure().subplots(), column="y", given="x").lines) == 1


def test_covariates_alone_give_the_chance_of_each_class():
    post, new = joint(), table()[:4]
    found = post.predict(new[["x", "site"]], max_draws=DRAWS)
    np.testing.assert_allclose(
        found, post.predict(new.assign(y=np.nan, visits=np.nan), max_draws=DRAWS)
    )
    with pytest.raises(ValueError, match="column"):
        post.predict(new[["x", "site"]].assign(yy=1.0))


def test_a_covariate_that_the_fit_lacks_is_named():
    with pytest.raises(ValueError, match="no column 'age'"):
        joint().conditional_mean({"age": [3]}, column="y")
    with pytest.raises(ValueError, match="Name it with column="):
        joint().conditional_mean({"x": [3]})
    assert joint().conditional_mean(table().drop(columns="y")[:3]).shape == (3,)
