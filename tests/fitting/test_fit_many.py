"""Many tables as one batch: each gets its own posterior."""

import numpy as np
import pytest
from scipy import stats

import pkjax as pk
from tests.exactness import POINTS, assert_partitions
from tests.reference import exact, latent


def truth(x):
    """For the default model of one column, by quadrature over kappa, df and the width."""
    z, u = (x - x.mean()) / x.std(), latent.uniforms(3, 10)
    kappas, dfs = stats.expon.ppf(u[0], scale=0.04), stats.truncnorm.ppf(u[1], -3, np.inf, 5, 1)
    widths = stats.truncnorm.ppf(u[2], -2, np.inf, 0.5, 0.25)
    bases = [
        exact.normal(0, k, v / 2, v * w / 2) for k, v, w in zip(kappas, dfs, widths, strict=True)
    ]
    return latent.over_bases(exact.finite_mixture(4, 0.9), bases, z)[:2]


@pytest.mark.slow
def test_tables_of_different_lengths_and_units_each_match_enumeration():
    tables = [
        POINTS[[0, 1, 3, 5, 7]] + np.sin(np.arange(5)) / 10,
        1e6 * np.exp([0.1, 0.13, 0.5, 0.9]),
    ]
    options = {"num_chains": 24, "num_samples": 500, "thin": 2, "progress": False}
    for x, post in zip(tables, pk.fit_many(tables, **options), strict=True):
        assert post.model.component.resolution is None
        assert_partitions(post.labels, *truth(x), worst_error=0.012)
        assert f"in {len(x)} rows" in str(post)


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"a": POINTS}, "list of tables"),
        ([{"a": POINTS}, {"b": POINTS}], r"Table 1 .*\['b'\].* not the first"),
        ([POINTS, POINTS[:1]], "Table 1 .*only one row"),
        ([np.arange(3000.0)], "over 2,048 rows. Give it to fit"),
    ],
)
def test_a_bad_table_is_named(tables, message):
    with pytest.raises(ValueError, match=message):
        pk.fit_many(tables)


def test_no_tables_give_no_posteriors():
    assert pk.fit_many([]) == []
