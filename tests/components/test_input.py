"""What the families accept, and how they refuse the rest. Nothing here compiles."""

import dataclasses

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pkjax as pk
from tests.components.cases import CASES

NORMAL = pk.Normal(0, 1, 2, 1)
TABLE = pd.DataFrame(
    {
        "weight": [61.5, 80.2, 72.0, 90.1],
        "smokes": ["no", "yes", "no", "no"],
        "visits": [0, 3, 1, 7],
        "grams": [3750, 3800, 3250, 4000],
        "insured": [True, False, True, True],
    },
    index=list("abcd"),
)


@pytest.mark.parametrize(
    "data",
    [
        [1, 2, 3],
        range(1, 4),
        np.float32([1, 2, 3]),
        pd.Series([1, 2, 3], index=[7, 8, 9], name="v"),
        pd.Series([1, 2, 3], dtype="Int64"),
        np.array([1, 2.0, 3], object),
    ],
)
def test_ordinary_columns_are_read_as_float64(data):
    x = pk.Normal.from_data(data).encode(data)
    assert x.dtype == np.float64 and x.tolist() == [1, 2, 3]


@pytest.mark.parametrize(
    ("component", "data", "message"),
    [
        (NORMAL, [], "empty"),
        (NORMAL, np.zeros((3, 0)), "empty"),
        (NORMAL, 3.0, "shape"),
        (NORMAL, np.zeros((2, 2, 2)), "shape"),
        (NORMAL, [[1, 2], [3]], "differ in length"),
        (NORMAL, [1, np.nan, 3], "row 1 .*missing"),
        (NORMAL, [1, 2, None], "row 2 .*missing"),
        (NORMAL, np.ma.masked_equal([1, 9, 3], 9), "row 1 .*missing"),
        (NORMAL, [[1, 2], [3, np.inf]], "row 1 .*column 1.*infinite"),
        (NORMAL, [1, 2j], "not a real number"),
        (NORMAL, pd.Series(pd.to_datetime(["2020-01-01"])), "not a real number"),
        (NORMAL, TABLE, "'no' in row 0 .*index is a.*column 'smokes'"),
        (NORMAL, pd.DataFrame({"n": pd.array([1, None], "Int64")}), "row 1 .*'n'.*missing"),
        (pk.Normal([0, 0], 1, 2, 1), np.zeros((4, 3)), r"\(rows, 2\).*3 columns"),
        (pk.Normal.from_data(TABLE[["weight"]]), TABLE[["grams"]], "no column 'weight'"),
        (pk.Poisson(1, 1), [1, -2], "-2 in row 1 .*negative"),
        (pk.Poisson(1, 1), {"n": [1, 2.5]}, "2.5 in row 1 .*'n'.*fractional"),
        (pk.Categorical(["a", "b"]), ["a", "c"], "'c' in row 1 .*unknown category"),
        (pk.Categorical(2), [0, 2], "2 in row 1 .*unknown category"),
        (pk.LinearRegression(0, 1, 2, 1), [1, 2], "covariate"),
        (pk.LinearRegression(0, 1, 2, 1, response="y"), {"a": [1], "b": [2]}, "no column 'y'"),
        (pk.Product([NORMAL, pk.Poisson(1, 1)]), [[0.5, 1], [0.1, -1]], "row 1 .*column 1"),
        (pk.Product.from_data(TABLE), TABLE.assign(smokes="pipe"), "row 0 .*'smokes'.*unknown"),
        (
            pk.Product({("grams", "weight"): pk.Normal.from_data(TABLE[["weight", "grams"]])}),
            TABLE,
            "List them in its order",
        ),
    ],
)
def test_bad_data_are_named(component, data, message):
    with pytest.raises(ValueError, match=message):
        component.encode(data)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: pk.Normal(0, 0, 2, 1), "kappa"),
        (lambda: pk.Normal(np.nan, 1, 2, 1), "loc"),
        (lambda: pk.Normal([0, 0], 1, 2, [1, 1, 1]), "shapes"),
        (lambda: pk.Normal(0, 1, 2, 1, missing="drop"), "missing"),
        (lambda: pk.NormalKnownVariance(0, 1, -1), "scale"),
        (lambda: pk.Poisson(1, 0), "rate"),
        (lambda: pk.MultivariateNormal(0, 1, 3, [[1, 2], [2, 1]]), "scale_matrix.*definite"),
        (lambda: pk.MultivariateNormal(0, 1, 3, [[1, 1], [1, 1]]), "scale_matrix.*definite"),
        (lambda: pk.MultivariateNormal(0, 1, 3, [[1, 0.5], [0, 1]]), "scale_matrix.*symmetric"),
        (lambda: pk.MultivariateNormal(0, 1, 1, np.eye(2)), "df"),
        (lambda: pk.MultivariateNormal([0, 0, 0], 1, 3, np.eye(2)), "loc"),
        (lambda: pk.MultivariateNormal.from_data([[1, np.nan]]), "row 0 .*missing"),
        (lambda: pk.Categorical(["a", "a"]), "levels"),
        (lambda: pk.Categorical(10**12), "levels"),
        (lambda: pk.Categorical(2, concentration=0), "concentration"),
        (lambda: pk.Categorical.from_data({"id": range(2000)}), "'id' has 2000"),
        (lambda: pk.LinearRegression(0, 1, 2, 1, slope_kappa=0), "slope_kappa"),
        (lambda: pk.Product([]), "parts"),
        (lambda: pk.Product([pk.Normal]), "must be a component"),
        (lambda: pk.Product([NORMAL, NORMAL], [[0], [0]]), "places"),
        (lambda: pk.Product.from_data(TABLE, {"weight": NORMAL}), "takes classes"),
        (lambda: pk.Product.from_data(TABLE, {"weight": "normal"}), "takes classes"),
        (lambda: NORMAL.units(np.array([0, 1, 1e30])), "row 2"),
    ],
)
def test_bad_arguments_are_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_a_mixed_table_gets_a_family_for_each_column_and_is_read_by_name():
    product = pk.Product.from_data(TABLE)
    x = product.encode(TABLE[TABLE.columns[::-1]])
    columns = product.describe_columns(x)
    assert [column.name for column in columns] == list(TABLE)
    assert [column.kind for column in columns] == ["real", "category", "count", "real", "category"]
    assert columns[1].levels == ("no", "yes")
    assert x[1].tolist() == [80.2, 1, 3, 3800, 0]
    np.testing.assert_array_equal(product.encode(TABLE.to_numpy().tolist()), x)
    np.testing.assert_array_equal(product.encode_like(TABLE.iloc[1, ::-1], x), x[1:2])


def test_products_can_be_built_by_name():
    sizes, smokes = TABLE[["weight", "grams"]], pk.Categorical(["yes", "no"])
    joint = pk.MultivariateNormal.from_data(sizes)
    by_dict = pk.Product({("weight", "grams"): joint, "smokes": smokes})
    by_list = pk.Product([joint, smokes.name_columns(TABLE["smokes"])])
    assert by_dict.encode(TABLE)[0].tolist() == by_list.encode(TABLE)[0].tolist() == [61.5, 3750, 1]
    chosen = pk.Product.from_data(TABLE, dict.fromkeys(sizes, pk.MultivariateNormal))
    assert isinstance(chosen.parts[0], pk.MultivariateNormal) and chosen.places[0] == (0, 3)


def test_missing_cells_are_kept_only_on_request():
    gaps = TABLE.assign(smokes=["no", None, "yes", "no"], weight=np.nan)
    with pytest.raises(ValueError, match=r"row 0 .*'weight'.*missing='integrate'"):
        pk.Product.from_data(gaps)
    product = pk.Product.from_data(gaps, missing="integrate")
    x = product.encode(gaps)
    np.testing.assert_array_equal(np.isnan(x), gaps.isna())
    assert np.isfinite(product.units(x)).all()


def test_new_points_take_the_shape_of_the_data():
    assert NORMAL.encode_like(2, np.zeros(5)).shape == (1,)
    assert NORMAL.encode_like([1, 2], np.zeros((5, 1))).shape == (2, 1)
    assert NORMAL.encode_like([1, 2], np.zeros((5, 2))).shape == (1, 2)
    with pytest.raises(ValueError, match=r"\(rows, 2\)"):
        NORMAL.encode_like(np.zeros((4, 3)), np.zeros((5, 2)))


def test_a_regression_finds_its_response_and_reads_covariates_alone():
    data = TABLE[["grams", "weight", "visits"]]
    line = pk.LinearRegression.from_data(data, response="weight")
    x = line.encode(data)
    assert [c.kind for c in line.describe_columns(x)] == ["covariate", "real", "covariate"]
    assert line.encode_covariates({"visits": [2], "grams": [5]}, x).tolist() == [[5, 0, 2]]


def test_names_and_levels_are_no_reason_to_compile_again():
    def structure(data):
        product = pk.Product.from_data(data)
        return jax.tree.structure(product.in_units(product.units(product.encode(data))))

    other = TABLE.assign(smokes=list("xyxx")).rename(columns=str.upper)
    assert structure(TABLE) == structure(other)


@pytest.mark.parametrize("name", CASES)
def test_a_component_is_rebuilt_from_its_fields(name):
    component = CASES[name].component
    fields = {f.name: getattr(component, f.name) for f in dataclasses.fields(component)}
    assert repr(type(component)(**fields)) == repr(component)
    assert repr(component).startswith(f"{name}(") and "array" not in repr(component)


def test_one_wild_value_does_not_set_the_default_scale():
    x = np.append(np.random.default_rng(0).normal(size=99), 1e6)
    assert pk.Normal.from_data(x).rate < 4 * pk.Normal.from_data(x[:-1]).rate


@given(
    st.sampled_from(
        [pk.Normal, pk.NormalKnownVariance, pk.MultivariateNormal, pk.LinearRegression]
    ),
    st.floats(-1e6, 1e6),
    st.integers(-10, 10),
    st.integers(2, 9),
)
def test_defaults_follow_the_datas_location_and_scale(family, shift, power, rows):
    def working(x):
        component = family.from_data(x)
        return jax.tree.leaves(component.in_units(component.units(x)))

    x = np.random.default_rng(rows).normal(size=(rows, 4))
    for plain, moved in zip(working(x), working((x + shift) * 10.0**power), strict=True):
        np.testing.assert_allclose(moved, plain, rtol=1e-6, atol=1e-6)
