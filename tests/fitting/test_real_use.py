"""What newcomers do with `pk.fit`: gaps, heavy weights, new rows, and files to share."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr

import pkjax as pk

pytestmark = pytest.mark.slow

N = 120
Z = np.arange(N) % 2


def fit(table, **options):
    return pk.fit(table, progress=False, **options)


@pytest.fixture(scope="module")
def people():
    random = np.random.default_rng(0)
    return pd.DataFrame(
        {
            "name": [f"Secret{row:03}" for row in range(N)],
            "mood": np.clip(np.round(random.normal(2 + 2.2 * Z, 0.6)), 1, 5),
            "spend": np.exp(random.normal(2 + 2 * Z, 0.5)),
            "seen": pd.date_range("1987-03-01", periods=N),
            "height": random.normal(150 + 30 * Z, 3),
            "smokes": random.choice(["no", "yes"], N),
            "paid": [f"${7000 + 3 * row}.25" for row in range(N)],
        }
    )


@pytest.fixture(scope="module")
def clusterer(people):
    return pk.sklearn.Clusterer(families={"spend": "amount"}).fit(people)


def test_nothing_shared_holds_a_cell_of_a_column_that_was_left_out(people, clusterer, tmp_path):
    post = clusterer.posterior_
    assert post.impute()["name"].equals(people["name"])
    post.save(tmp_path / "fit.nc")
    with xr.open_datatree(tmp_path / "fit.nc") as tree:
        saved = tree["source"]["packed"].values.tobytes() + str(tree.attrs).encode()
    for held in saved, pickle.dumps(clusterer):
        assert b"Secret" not in held and b"$70" not in held
        assert people["seen"].to_numpy()[:2].tobytes() not in held
    for other in pk.load(tmp_path / "fit.nc"), pickle.loads(pickle.dumps(clusterer)).posterior_:
        filled = other.impute()
        assert filled[["name", "seen", "paid"]].isna().all(axis=None)
        assert filled["height"].equals(people["height"])


def test_every_new_row_gets_a_cluster(people, clusterer):
    assert clusterer.posterior_.run.fit.columns["mood"] == "rating"
    new = people.iloc[[1, 0, 0, 1, 1, 0]].reset_index(drop=True)
    new.loc[0, "mood"], new.loc[1, "spend"], new.loc[2, "mood"] = 6, 0, 1.5
    new.loc[3, ["height", "smokes"]], new.loc[4, "smokes"], new.loc[5, "spend"] = None, "quit", -3
    with pytest.warns(UserWarning, match="'quit' had no fitted category"):
        assert (clusterer.predict(new) == clusterer.labels_[[1, 0, 0, 1, 1, 0]]).all()
        assert np.isfinite(clusterer.score_samples(new)).all()
    post = clusterer.posterior_
    np.testing.assert_array_equal(post.predict(new[:1]), post.predict(new[:1].assign(mood=5)))
    # A gap where the data had none is summed out.
    both = [post.density(people[:1].assign(smokes=level)) for level in ("no", "yes")]
    assert post.density(people[:1].assign(smokes=None)) == pytest.approx(sum(both), rel=1e-4)


def test_an_array_is_read_by_the_fitted_positions(tmp_path):
    table = pd.DataFrame({"x1": np.random.default_rng(0).normal(6.0 * Z).round(2), "x2": 1.0})
    post = fit(table)
    post.save(tmp_path / "fit.nc")
    for own in post, pk.load(tmp_path / "fit.nc"):
        for points in table.to_numpy(), table["x1"].to_numpy():
            np.testing.assert_array_equal(own.density(points), post.density(table))
    with pytest.raises(ValueError, match="have 2 columns"):
        pk.sample(post.model, table.to_numpy())


def test_a_clusterer_goes_by_position_when_only_one_side_has_names():
    table = pd.DataFrame({"x1": np.random.default_rng(0).normal(6.0 * Z).round(2), "x0": 1.0})
    for first, then in (table, table.to_numpy()), (table.to_numpy(), table):
        model = pk.sklearn.Clusterer().fit(first)
        with pytest.warns(UserWarning, match="feature names"):
            assert (model.predict(then) == model.predict(first)).all()
        assert model.n_clusters_ == 2


def test_a_gap_is_filled_by_the_chances_of_both_clusters():
    random, z = np.random.default_rng(0), np.arange(400) % 2
    table = pd.DataFrame({"u": random.normal(3.0 * z), "v": random.normal(40.0 * z)})
    table.loc[::7, "v"] = np.nan
    post = fit(table)
    centres = table["v"].groupby(post.partition().labels).mean().to_numpy()
    by_predict = post.predict(table[::7])[:, :2] @ centres
    # The chance of a cluster, from some 500 draws, errs by at most 0.025, or one in these units.
    np.testing.assert_allclose(post.impute()["v"][::7], by_predict, atol=4)


@pytest.mark.parametrize("copies", [pytest.param(210_000, marks=pytest.mark.thorough), 3_000_000])
def test_a_heavy_histogram_of_one_correlated_normal_is_one_cluster(copies):
    x = np.random.default_rng(0).multivariate_normal([20, 20], [[4, 3.6], [3.6, 4]], copies)
    table = pd.DataFrame((2 * x).round() / 2, columns=[*"ab"]).value_counts().reset_index()
    found = fit(table, weights="count").partition()
    assert found.num_clusters == 1
    # Rounding would take 0.005 off it, and its standard error is under 0.0005.
    parameters = found.parameters().set_index("parameter")["mean"]
    assert parameters["correlation[b]"] == pytest.approx(0.9, abs=0.002)


@pytest.mark.parametrize("columns", [["species", "sex"], ["species"]])
def test_categories_alone_can_be_fitted_in_groups(columns):
    penguins = pk.datasets.penguins()
    post = fit(penguins[columns], groups=penguins["island"], max_sweeps=60)
    assert {"concentration", "0.concentration"} <= post.hyperparameters.keys()
    rows = penguins[::100]
    with pytest.raises(ValueError, match="index in another order"):
        post.predict(rows[columns], group=rows["island"][::-1])
    assert post.predict(rows[columns], group=rows["island"]).shape[0] == len(rows)


def test_a_posterior_with_groups_labels_and_weights_pickles_once_printed(people):
    table = people[["height"]].assign(site=[*"ab"] * 60, kind=["low", *["?"] * 119], n=2)
    post = fit(table, groups="site", known="kind", weights="n", max_sweeps=60)
    shown = str(post)
    copy = pickle.loads(pickle.dumps(post))
    assert str(copy) == shown and copy.impute().equals(table)


@pytest.mark.parametrize("library", ["polars", "pandas"])
def test_rare_types_of_column_are_read(library, tmp_path):
    size, words = np.random.default_rng(0).normal(8.0 * Z), [None, *np.array([*"ab"])[Z[1:]]]
    if library == "polars":
        table = pl.DataFrame({"size": size, "kind": pl.Series(Z.tolist(), dtype=pl.Int128)})
    else:
        kind = pd.arrays.ArrowExtensionArray(pa.array(words, pa.string_view()))
        table = pd.DataFrame({"size": size, "kind": kind})
    fit(table, max_sweeps=60).save(tmp_path / "fit.nc")
    post = pk.load(tmp_path / "fit.nc")
    assert post.partition().num_clusters == 2 and len(post.draw(3)) == 3
    assert post.impute()["kind"].to_list()[:2] in ([0, 1], ["a", "b"])
