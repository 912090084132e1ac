"""`impute` and `draw` answer in the form of the user's table, before and after saving."""

import datetime
import decimal
import pickle
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from pandas.testing import assert_frame_equal, assert_series_equal

import pkjax as pk
from pkjax.data import packing
from pkjax.data.table import Position, as_table
from tests.posterior.chosen import with_params

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

SAMPLE = Path(__file__).with_name("format_2_table.nc")
COLUMNS = {
    "name": ["Ada", None, "=1+1", "Bo"],
    "kind": ["a", "b", None, "b"],
    "size": [1.5, None, 2.5, 3.0],
    "visits": [1, 2, 3, 4],
    "days": [None, 2, 3, 4],
}
FILLED = COLUMNS | {"kind": [*"abbb"], "size": [1.5, 7.25, 2.5, 3.0], "days": [2.5, 2, 3, 4]}
FITTED = ["kind", "size", "visits", "days"]
INDEX = pd.Index([9, 9, 4, 2], name="id")


def fitted(data, levels=("a", "b"), names=FITTED):
    family = pk.Product(
        [
            pk.Categorical(levels, missing="integrate"),
            pk.Normal(0, 1, 2, 1, missing="integrate"),
            *[pk.Poisson(1, 1, missing="integrate")] * 2,
        ],
        columns=names,
    )
    params = {"0.log_probs": np.log([0.2, 0.8]), "1.loc": 7.25, "1.scale": 1.0}
    params |= {"2.log_rate": 1.0, "3.log_rate": np.log(2.5)}
    return with_params(family, data, {name: [[a]] for name, a in params.items()}, [[1]])


def cells_of(table):
    own = as_table(table)
    absent = [own.absent(j, allowed=True) for j in range(own.width)]
    return [
        np.where(gaps, None, cells).tolist() for gaps, cells in zip(absent, own.cells, strict=True)
    ]


def reloaded(post, folder):
    post.save(folder / "post.nc")
    return pk.load(folder / "post.nc")


FORMS = {
    "pandas": lambda: pd.DataFrame(COLUMNS, INDEX).astype({"kind": "category", "size": "float32"}),
    "nullable": lambda: pd.DataFrame(COLUMNS, INDEX).convert_dtypes(),
    "pandas on arrow": lambda: pd.DataFrame(COLUMNS).convert_dtypes(dtype_backend="pyarrow"),
    "polars": lambda: pl.DataFrame(COLUMNS).cast({"kind": pl.Enum(["a", "b"]), "size": pl.Float32}),
    "arrow": lambda: pa.table(COLUMNS | {"kind": pa.array(COLUMNS["kind"]).dictionary_encode()}),
    "dict": lambda: dict(COLUMNS),
    "dict of series": lambda: {name: pd.Series(own, INDEX) for name, own in COLUMNS.items()},
    "records": lambda: pd.DataFrame(COLUMNS).to_dict("records"),
    "structured": lambda: np.asarray(pd.DataFrame(COLUMNS).to_records(index=False)),
    "objects": lambda: pd.DataFrame(COLUMNS).to_numpy(object),
}


@pytest.mark.parametrize("form", FORMS)
def test_a_table_comes_back_in_its_form(form, tmp_path):
    data = FORMS[form]()
    names = [Position(f"x{j}") for j in range(1, 5)] if form == "objects" else FITTED
    post, before = fitted(data, names=names), cells_of(data)
    for own in post, reloaded(post, tmp_path), pickle.loads(pickle.dumps(post)):
        filled, drawn = own.impute(), own.draw(40)
        assert type(filled) is type(drawn) is type(data)
        shared = FILLED if own is post else FILLED | {"name": [None] * 4}
        assert cells_of(filled) == list(shared.values())
        assert cells_of(drawn) == cells_of(post.draw(40))
        assert set(cells_of(drawn)[0]) == {"a", "b"} and len(cells_of(drawn)) == 4
        if form != "objects":
            assert as_table(filled).names == tuple(COLUMNS) and as_table(drawn).names == (*FITTED,)
        if isinstance(data, pd.DataFrame):
            assert filled.index.identical(data.index)
            assert (filled.dtypes == data.dtypes)[int(own is not post) : 4].all()
            assert (drawn.dtypes == data.dtypes[FITTED]).all()
        elif hasattr(data, "schema"):
            assert drawn.schema == data.select(FITTED).schema
            assert filled.select(FITTED[:3]).schema == data.select(FITTED[:3]).schema
    assert cells_of(data) == before


@pytest.mark.parametrize(
    "make",
    [
        np.array,
        lambda cells: np.array(cells, np.float32),
        lambda cells: pd.Series(cells, ["u", "v", "w"], name="wing"),
        lambda cells: pl.Series("wing", cells),
        lambda cells: pa.chunked_array([cells]),
    ],
)
def test_a_lone_column_stays_one(make, tmp_path):
    data, family = make([1.0, np.nan, 2.0]), pk.Normal(0, 1, 2, 1, missing="integrate")
    post = with_params(family, data, {"loc": [[7.25]], "scale": [[1.0]]}, [[1]])
    for own in post, reloaded(post, tmp_path):
        found, wanted = own.impute(), make([1.0, 7.25, 2.0])
        assert repr(found).split("\n", 1)[-1] == repr(wanted).split("\n", 1)[-1]
        assert type(own.draw(5)) is type(data) and np.shape(own.draw(5)) == (5,)


def test_later_changes_reach_neither_the_fit_nor_its_answers():
    data = pd.DataFrame(COLUMNS)
    post = fitted(data)
    data.loc[0, "name"] = "changed"
    filled = post.impute()
    filled.iloc[0, 0] = "changed"
    assert cells_of(post.impute()) == list(FILLED.values())


@pytest.mark.parametrize(
    "kinds",
    [
        pd.Series([False, True, None, True], dtype="boolean"),
        pd.Series([0, 1, np.nan, 1]),
        pd.cut(pd.Series([0.5, 1.5, np.nan, 1.5]), [0, 1, 2]),
        pd.Series([datetime.date(2020, 1, day) if day else None for day in (1, 2, 0, 2)]),
    ],
    ids=lambda kinds: str(kinds.dtype),
)
def test_a_category_keeps_its_own_type(kinds, tmp_path):
    post = fitted(pd.DataFrame(COLUMNS | {"kind": kinds}), levels=kinds[:2].tolist())
    for own in post, reloaded(post, tmp_path):
        assert_series_equal(own.impute()["kind"], kinds.fillna(kinds[1]), check_names=False)
        assert own.draw(9)["kind"].dtype == kinds.dtype


@pytest.mark.parametrize(
    "index",
    [
        pd.RangeIndex(5, 11, 2),
        pd.date_range("2020-01-01", periods=3, tz="UTC", name="day"),
        pd.MultiIndex.from_tuples([("a", 1), ("a", 2), ("b", 1)], names=["site", None]),
        pd.CategoricalIndex(["u", "v", "u"], ordered=True),
        pd.Index(["u", 1, (2, 3)], tupleize_cols=False),
    ],
    ids=lambda index: type(index).__name__,
)
def test_columns_of_any_common_type_are_saved_whole(index):
    days = pd.to_datetime(["2020-01-01", None, "2020-07-01"])
    columns = {
        "day": days,
        "zoned": days.tz_localize("UTC").tz_convert(datetime.timezone(datetime.timedelta(hours=2))),
        "month": days.to_period("M"),
        "wait": days - days[0],
        "price": [decimal.Decimal("1.10"), None, decimal.Decimal(2)],
        "mixed": [1, "a\0", [2.5, np.inf]],
        "text": pd.array(["é", None, ""], "string"),
        "big": pd.array([2**62 + 1, None, 0], "Int64"),
        0: [True, False, True],
    }
    frame = pd.DataFrame(columns).set_axis(index)
    assert_frame_equal(packing.unpack(packing.pack(frame)), frame)


def test_a_file_without_the_table_answers_with_the_fitted_columns():
    post = replace(fitted(pd.DataFrame(COLUMNS)), _source=None)
    assert post.impute().to_dict("list") == {name: FILLED[name] for name in FITTED}
    for version in 1, 2:
        old = pk.load(SAMPLE.with_name(f"format_{version}.nc"))
        assert (
            as_table(old.draw(3)).names
            == as_table(old.impute()).names
            == old.model.component.columns
        )
        assert np.isfinite(old.partition().parameters()["mean"]).all()


def test_the_sample_file_keeps_its_table():
    filled = pk.load(SAMPLE).impute()
    assert cells_of(filled) == list(FILLED.values()) and filled.index.identical(INDEX)
    assert filled["kind"].dtype == "category"
