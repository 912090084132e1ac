"""A table in Python gets the checks that a file gets, whichever library holds it."""

import datetime

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from scipy import sparse

import pkjax as pk
from pkjax.data.columns.guessing import describe
from pkjax.data.table import as_table

N = 60
REAL = np.random.default_rng(0).normal(50, 10, N).round(2)
COLUMNS = {
    "mass": [61.5, None, 72.0, 90.1],
    "smokes": ["no", "yes", None, "no"],
    "visits": [0, 3, None, 7],
    "insured": [True, False, None, True],
}
FRAMES = {
    "polars": pl.DataFrame,
    "polars, lazy": pl.LazyFrame,
    "polars, categories": lambda c: pl.DataFrame(c, schema_overrides={"smokes": pl.Categorical}),
    "Arrow": pa.table,
    "Arrow, a batch": pa.record_batch,
    "Arrow, categories": lambda c: pa.table(
        c | {"smokes": pa.array(c["smokes"]).dictionary_encode()}
    ),
    "dict of polars": lambda c: pl.DataFrame(c).to_dict(),
    "records": lambda c: pl.DataFrame(c).to_dicts(),
}


def with_cell(cell, as_text=True):
    cells = [str(value) if as_text else value for value in REAL]
    return pd.DataFrame({"mass": [*cells[:7], cell, *cells[8:]]})


@pytest.mark.parametrize("form", FRAMES)
def test_other_libraries_frames_are_read_as_pandas_frames_are(form):
    frame, usual = FRAMES[form](COLUMNS), pd.DataFrame(COLUMNS)
    product = pk.Product.from_data(frame, missing="integrate")
    assert repr(product) == repr(pk.Product.from_data(usual, missing="integrate"))
    assert product.columns == tuple(COLUMNS)
    np.testing.assert_array_equal(product.encode(frame), product.encode(usual))


def test_a_polars_series_keeps_its_name_and_its_declared_levels():
    sizes = pl.Series("size", ["big", "small"], pl.Enum(["small", "mid", "big"]))
    family = pk.Categorical.from_data(sizes)
    assert (family.columns, family.levels) == (("size",), ("small", "mid", "big"))
    assert family.encode(sizes).tolist() == [2, 0]
    assert pk.Normal.from_data(pl.Series([1.0, 2.0])).columns is None


@pytest.mark.parametrize("form", [sparse.csr_matrix, sparse.coo_array, sparse.dok_matrix])
def test_a_sparse_matrix_is_its_dense_array(form):
    assert pk.Poisson(1, 1).encode(form(np.eye(3))).tolist() == np.eye(3).tolist()
    with pytest.raises(ValueError, match=r"sparse.*SVD"):
        as_table(form((10**5, 10**5)))


def test_a_dict_of_scalars_is_one_point():
    product = pk.Product.from_data(COLUMNS, missing="integrate")
    point = {"insured": True, "visits": 2, "smokes": "yes", "mass": 70.5}
    x = product.encode(COLUMNS)
    assert product.encode_like(point, x).tolist() == [[70.5, 1, 2, 1]]
    assert np.isnan(product.encode_like(point | {"mass": "?"}, x)[0, 0])


@pytest.mark.parametrize("mark", ["?", " NA", "", "***", "-"])
@pytest.mark.parametrize("as_text", [True, False])
def test_a_mark_among_numbers_is_a_missing_cell(mark, as_text):
    frame, truth = with_cell(mark, as_text), np.where(np.arange(N) == 7, np.nan, REAL)
    with pytest.raises(ValueError, match=r"row 7 .*'mass'.*missing='integrate'"):
        pk.Product.from_data(frame)
    product = pk.Product.from_data(frame, missing="integrate")
    assert isinstance(product.parts[0], pk.Normal)
    np.testing.assert_array_equal(product.encode(frame)[:, 0], truth)
    assert describe(as_table(frame)).kinds[0].kind != "category"


@pytest.mark.parametrize("read", [pk.Product.from_data, lambda frame: describe(as_table(frame))])
@pytest.mark.parametrize("cell", ["oops", "<a", "1,5"])
def test_stray_text_among_numbers_is_named(read, cell):
    with pytest.raises(ValueError, match=rf"'{cell}' in row 7 .*'mass'.*Mend it"):
        read(with_cell(cell))


def test_text_that_stands_for_categories_stays_so():
    assert pk.Categorical(["1", "2", "?"]).encode(["1", "?", "2"]).tolist() == [0, 2, 1]
    for cells in map(str.split, ["EU NA EU", "1 2 1", "1 2 3+", "+ - +", "- - -", "1 none 2"]):
        assert pk.Product.from_data({"a": cells}).parts[0].levels == (tuple(sorted(set(cells))),)


@pytest.mark.parametrize(
    "dates",
    [
        pd.date_range("2024-01-01", periods=N),
        pd.date_range("2024-01-01", periods=N, tz="UTC"),
        pd.period_range("2024-01", periods=N, freq="M"),
        pd.to_timedelta(np.arange(N), "D"),
        pl.Series([None, *(datetime.date(2000 + row, 1, 1) for row in range(1, N))]),
    ],
)
def test_dates_are_left_out_or_refused_with_the_cure(dates):
    data = {"mass": REAL, "seen": dates}
    assert describe(as_table(data)).left_out == {1: "dates or times"}
    with pytest.raises(ValueError, match=r"'seen'.*Leave dates and times out"):
        pk.Product.from_data(data, missing="integrate")


def test_each_column_is_sorted_and_each_doubt_is_noted():
    frame = pd.DataFrame(
        {
            "mass": np.where(np.arange(N) == 3, -999, REAL),
            "age": np.arange(N) + 18,
            "hue": ["red", "tan", "?"] * (N // 3),
            "fed": REAL > 50,
            "grade": pd.Categorical(np.arange(N) % 7),
            "Subject": 301 + np.arange(N) // 2,
            "remark": [f"seen on day {row}" for row in range(N)],
            "site": "north",
            "spare": np.nan,
            "price": [f"${value:,.2f}" for value in 100 * REAL],
        }
    )
    found = describe(as_table(frame))
    assert [own.kind for own in found.kinds.values()] == ["measurement"] * 2 + ["category"] * 3
    reasons = ["identifiers", "free text", "one value throughout", "no values", "free text"]
    assert found.left_out == dict(enumerate(reasons, 5))
    topics = {
        0: "-999 in 1 row",
        1: "counts up",
        2: "'?' as a category",
        5: "name",
        9: "with units",
    }
    assert [doubt.column for doubt in found.doubts if topics[doubt.column] in doubt.said] == [
        *topics
    ]
    assert [*describe(as_table(frame), keep=[5, 7]).kinds] == [0, 1, 2, 3, 4, 5, 7]
    with pytest.raises(ValueError, match="'remark' holds free text"):
        describe(as_table(frame), keep=[6])


def test_arrays_without_names_are_screened():
    found = describe(as_table(np.c_[np.arange(N), REAL, np.ones(N)]))
    assert found.left_out == {0: "identifiers", 2: "one value throughout"}
    assert [*describe(as_table(np.arange(N))).kinds] == [0]
