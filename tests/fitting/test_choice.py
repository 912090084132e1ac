"""What `pk.fit` makes of a table, before anything is sampled."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pkjax as pk
from pkjax.cli.account import account_of
from pkjax.cli.selection import select
from pkjax.data.columns.numbers import guess_numbers
from pkjax.data.columns.steps import rounding_step
from pkjax.data.io import ReadOptions, parse_table
from pkjax.fitting.choice import choose

RANDOM, N = np.random.default_rng(0), 300
A, B, C = RANDOM.normal(size=(3, N))
MOOD = np.clip(np.rint(3 + 1.2 * A), 1, 5)


def notes_of(table, families=None):
    choice = choose(table, families, None)
    return list(choice.columns), " ".join(choice.notes)


@pytest.mark.parametrize(
    ("name", "values", "wanted"),
    [
        ("x", A, "measurement"),
        ("x", np.round(2 * A) / 2 + 20, "measurement to the nearest 0.5"),
        ("x", 2.54 * np.rint(66 + 4 * A), "measurement to the nearest 2.54"),
        ("x", np.where(B > 1.5, A.round(2), A.round(1)), "measurement to the nearest 0.1"),
        ("age", np.rint(50 + 10 * A), "measurement to the nearest 1"),
        ("x", 10 + 200 * (A > 1) + B, "measurement"),  # skewed by a far group, and not by its kind
        ("x", np.exp(10 + 0.8 * A), "amount"),
        ("x", np.maximum(np.exp(4 + A) - 20, 0).round(1), "amount to the nearest 0.1"),
        ("x", RANDOM.negative_binomial(1, 0.05, N), "count"),
        ("x", RANDOM.poisson(1.5, N), "count"),
        ("visits", RANDOM.poisson(40, N), "count"),
        *[("item", MOOD + shift, "rating") for shift in (0, -1, -3)],
        ("x", 1.0 * (A > 0), "category"),
        ("dose", RANDOM.choice([0.5, 1, 2], N), "category"),
    ],
)
def test_each_kind_of_numbers(name, values, wanted):
    assert str(guess_numbers(name, np.asarray(values, float))) == wanted


@given(st.sampled_from([1, 2, 2.5, 5]), st.integers(-9, 9), st.integers(-1000, 1000))
def test_the_step_is_found_in_any_units(digit, power, offset):
    step = digit * 10.0**power
    assert rounding_step(step * (np.rint(8 * A) + offset)) == pytest.approx(step)


@pytest.mark.parametrize(
    ("step", "decimals"),
    [(1 / 3, 1), (1 / 6, 2), (1 / 16, 2), (0.4536, 1), (2.54, 0), (100 / 23, 1)],
)
def test_a_step_is_found_though_its_multiples_were_rounded_again(step, decimals):
    multiples = np.random.default_rng(0).normal(70, 5, 600).round()
    assert rounding_step((step * multiples).round(decimals)) == pytest.approx(step, rel=0.005)


def test_no_such_step_is_found_in_plain_whole_numbers():
    random = np.random.default_rng(0)
    for _ in range(300):
        values = random.normal(0, random.uniform(3, 100), random.integers(20, 1000)).round()
        assert rounding_step(values) == 1


def test_a_file_and_a_frame_get_the_same_guesses():
    frame = pd.DataFrame(
        {
            "id": np.arange(N),
            "depth": np.where(B > 2, np.nan, A.round(1)),
            "income": np.exp(8 + B).round(),
            "mood": MOOD.astype(int),
            "eggs": RANDOM.poisson(2, N),
            "coat": RANDOM.choice(["red", "tan"], N),
            "twice": 2 * np.exp(8 + B).round(),
        }
    )
    selection = select(
        parse_table(frame.to_csv(index=False).encode(), "t", ReadOptions()), [], [], "auto"
    )
    choice = choose(frame, None, None)
    assert {v.column.name: str(v.guess) for v in selection.variables} == choice.columns
    assert list(choice.columns) == ["depth", "income", "mood", "eggs", "coat"]
    assert account_of(selection)["rows_fitted"] == N
    assert choice.model.component.parts[0].imputes


@pytest.mark.parametrize(
    ("extra", "reason"),
    [
        (np.ones(N), "one value throughout"),
        (A, "a copy of column 'a'"),
        (32 + 1.8 * A, "a copy of column 'a'"),
        (3 * A - B + 4 * C, "computed from other columns"),
        (np.where(np.arange(N) < 4, A * B, np.nan), "nearly all missing"),
    ],
)
def test_a_column_that_adds_nothing_is_left_out_by_name(extra, reason):
    table = {"a": A, "b": B, "c": C, "extra": extra}
    columns, notes = notes_of(table)
    assert columns == ["a", "b", "c"]
    assert f"column 'extra' ({reason})" in notes
    assert "extra" in notes_of(table, {"extra": "measurement"})[0]


def test_a_rounded_ratio_is_noticed_and_a_close_correlation_is_not():
    height, weight = (170 + 9 * A).round(1), (70 + 6 * A + 9 * B).round(1)
    table = {"height": height, "weight": weight, "bmi": (1e4 * weight / height**2).round(2)}
    assert len(notes_of(table)[0]) == 2
    assert notes_of({"a": A.round(3), "b": (A + 0.01 * B).round(3)}) == (["a", "b"], "")


def test_an_array_with_a_column_left_out_is_still_taken_whole():
    x = np.c_[A, np.ones(N), B]
    np.testing.assert_array_equal(choose(x, None, None).model.component.encode(x), x[:, ::2])


def test_odd_shapes_get_a_note():
    assert "60 columns of numbers were clustered in" in notes_of(RANDOM.normal(size=(12, 60)))[1]
    assert "rows were exact copies" in notes_of(np.tile(np.c_[A, B], (3, 1)))[1]
    assert notes_of(np.c_[MOOD, RANDOM.permutation(MOOD)])[1] == ""


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        ([[1.5, 2.5]], {}, "only one row"),
        ({"a": np.ones(9)}, {}, r"No column can be clustered: column 'a' \(one value"),
        ({"a": A}, {"clusters": 301}, "only 300 rows"),
        ({"a": A}, {"families": {"b": "count"}}, "no column 'b'"),
        ({"a": A}, {"families": {"a": "poison"}}, "Choose from"),
        ({"a": A}, {"families": {"a": "count"}}, "row 0 .* column 'a', is not a count"),
        ({"a": A}, {"families": {"a": "amount"}}, "column 'a', is not an amount"),
        ({"a": ["p", "q"] * 5}, {"families": {"a": "count"}}, "'p' in row 0"),
        ({"a": A}, {"max_sweeps": 0}, "max_sweeps must be"),
    ],
)
def test_bad_input_names_its_cause(table, options, message):
    with pytest.raises(ValueError, match=message):
        pk.fit(table, **options)


@pytest.mark.parametrize(
    ("family", "names"),
    [
        (pk.Normal, {"kappa", "rate"}),
        (pk.MultivariateNormal, {"kappa", "df", "widths", "slants"}),
        (pk.NormalKnownVariance, {"loc_scale"}),
        (pk.Poisson, {"shape", "rate"}),
        (pk.Categorical, {"concentration"}),
        (pk.LinearRegression, {"kappa", "rate", "slope_kappa"}),
        (pk.Product, {"0.shape", "0.rate"}),
    ],
)
def test_every_family_can_learn_its_base_and_be_saved(family, names):
    from pkjax.posterior.storage.model_json import agree, from_json
    from pkjax.posterior.storage.model_json import to_json as as_json

    x = np.c_[MOOD, MOOD[::-1] + 1]
    assert not family.from_data(x).hyperpriors
    learned = family.from_data(x, learn=True)
    assert set(learned.hyperpriors) == names
    assert agree(as_json(from_json(as_json(learned))), as_json(learned))


def test_a_prior_or_a_fixed_base_changes_only_what_it_names():
    table = pk.datasets.penguins().drop(columns="year").assign(eggs=np.arange(344) % 4)
    usual = choose(table, None, None).model
    other = choose(table, None, None, prior=pk.DirichletProcess(2.0)).model
    assert repr(other.component) == repr(usual.component) and other.prior.theta == 2
    parts = choose(table, {"eggs": pk.Poisson}, None).model.component.parts
    assert [type(part) for part in parts] == [pk.Categorical, pk.MultivariateNormal, pk.Poisson]
    assert [bool(part.hyperpriors) for part in parts] == [True, True, False]
    with pytest.raises(ValueError, match="clusters sets a prior of its own"):
        choose(table, None, 3, prior=pk.DirichletProcess(2.0))
