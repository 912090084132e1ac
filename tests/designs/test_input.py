"""Reading `groups=`, `known=` and `weights=`, and refusing what cannot be fitted."""

import json

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from hypothesis import given
from hypothesis import strategies as st

import pkjax as pk
from pkjax.cli import main
from pkjax.data.annotating import annotate
from pkjax.fitting.choice import choose

X = np.array([-1.6, -1.1, 0.2, 0.9, 1.7])
TABLE = pd.DataFrame({"x": X, "site": [*"abacb"], "n": [3, 0, 1, 2, 5]})
PLAIN = pk.Mixture(pk.PitmanYor(0.3, 1.0), pk.Normal(0.0, 0.3, 2.0, 0.8))
GROUPED = pk.Mixture(pk.Hierarchical(PLAIN.prior, 1.0), PLAIN.component)


@pytest.mark.parametrize(
    ("said", "message"),
    [
        ({"groups": [*"abab"]}, "groups has 4 entries, but needs one for each of the 5 rows"),
        ({"known": [None] * 6}, "known has 6 entries"),
        ({"weights": 2.0}, "weights is 2.0, but needs one for each"),
        ({"groups": "place"}, "groups: .*'place'"),
        ({"groups": ["a", "b", None, "a", "b"]}, "row 2.* is a missing group"),
        ({"groups": [1, 2, 1, np.nan, 1]}, "row 3.* is a missing group"),
        ({"weights": [1, -2, 1, 1, 1]}, "-2 in row 1 .* is a negative weight"),
        ({"weights": [1, 1, 1, 1, 0.5]}, "0.5 in row 4 .* is a fractional weight"),
        ({"weights": [1, 1, np.nan, 1, 1]}, "row 2.* is no weight"),
        ({"weights": [0] * 5}, "The weights sum to 0"),
        ({"weights": [10**9] * 5}, "The weights sum to 5,000,000,000"),
        ({"weights": TABLE["n"][::-1]}, "index in another order"),
        ({"known": "site", "clusters": 2}, r"3 different labels \('a', 'b', 'c'\).*only 2"),
    ],
)
def test_a_fault_is_named(said, message):
    with pytest.raises(ValueError, match=message):
        pk.fit(TABLE, progress=False, **said)


@pytest.mark.parametrize(
    ("model", "said", "message"),
    [
        (PLAIN, {"groups": [*"ababa"]}, "groups= needs a prior for groups"),
        (GROUPED, {}, "needs each row's group"),
        (GROUPED, {"groups": [*"ababa"], "sampler": "hybrid_slice"}, "hybrid, marginal or"),
        (PLAIN, {"known": [*"ababa"], "sampler": "conditional"}, "cannot take known="),
        (PLAIN, {"known": [*"ababa"], "init": [0, 1, 1, 1, 0]}, "whether rows 0 and 2 share"),
        (PLAIN, {"weights": [10**6] * 5, "sampler": "marginal"}, "Use sampler='hybrid'"),
    ],
)
def test_a_model_or_sampler_that_does_not_suit_is_refused(model, said, message):
    with pytest.raises(ValueError, match=message):
        pk.sample(model, X, progress=False, **said)


@pytest.mark.parametrize("said", [{"groups": "site"}, {"groups": TABLE["site"]}])
def test_a_column_that_gives_the_groups_is_not_fitted(said):
    table, about = annotate(TABLE, known=None, weights="n", **said)
    assert table.names == ("x",) and about.group_names == ("a", "b", "c")
    assert about.groups.tolist() == [0, 1, 0, 2, 1] and about.weights.tolist() == [3, 0, 1, 2, 5]


@pytest.mark.parametrize(
    "known",
    [
        [7, None, 2, None, 7],
        np.array([7, np.nan, 2, np.nan, 7]),
        pd.Series([7, pd.NA, 2, pd.NA, 7], dtype="Int64"),
        pd.Categorical([7, None, 2, None, 7]),
    ],
)
def test_every_way_to_say_unknown(known):
    about = annotate(X, None, known, None)[1]
    assert about.known.tolist() == [1, -1, 0, -1, 1] and about.class_names == (2, 7)


def test_labels_that_are_all_unknown_say_nothing():
    assert annotate(X, None, [None] * 5, None)[1] is None


@given(st.lists(st.integers(0, 10**7), min_size=5, max_size=5).filter(any))
def test_stand_ins_keep_the_proportions_and_every_row_with_weight(weights):
    about = annotate(X, None, None, weights)[1]
    copies = np.bincount(about.stand_ins(1000, least=1), minlength=5)
    assert ((copies > 0) == (about.weights > 0)).all()
    assert abs(copies - about.weights * min(1, 1000 / sum(weights))).max() <= 1


@pytest.mark.parametrize("copies", [500, 10**4, 10**6])
def test_weights_leave_the_model_as_it_is(copies):
    x = np.random.default_rng(0).normal(size=(100, 2)).round(1)
    choice = choose(x, None, None, annotate(x, None, None, [copies] * 100)[1])
    assert type(choice.model.component) is pk.MultivariateNormal


def known_of(labels):
    about = annotate(np.arange(6.0), None, labels, None)[1]
    return about.known.tolist(), about.class_names


@pytest.mark.parametrize("mark", ["NA", "?", " n/a ", "null", "nan", "", -1, "-1", None])
def test_what_is_missing_in_a_table_is_no_class(mark):
    labels = ["low", mark, "high", mark, mark, "low"]
    assert known_of(labels) == ([1, -1, 0, -1, -1, 1], ("high", "low"))
    assert known_of(pd.Series(labels, dtype="category"))[0].count(-1) == 3


def test_minus_one_is_no_label_unless_it_may_be_a_class():
    assert known_of(np.array([0, -1, 1, -1, -1, 0])) == ([0, -1, 1, -1, -1, 0], (0, 1))
    for labels in [-1, 1] * 3, [-2, -1, 0] * 2, [-1, 0, np.nan] * 2:
        with pytest.raises(ValueError, match="may be a class here, since"):
            known_of(labels)


def command(table, flags):
    return CliRunner().invoke(main, f"fit - --dry-run {flags}", table.to_csv(index=False))


BINS = np.arange(1, 31)
GRID = {"width": np.tile(BINS, 30), "depth": np.repeat(BINS, 30)}


@pytest.mark.parametrize(
    ("fitted", "other"),
    [
        ({"width": BINS}, {}),
        (GRID, {}),
        (GRID, {"key": np.arange(900)}),
        ({"width": np.sin(BINS).round(2)}, {"label": [f"S{j}" for j in BINS]}),
        ({"colour": ["red", "green", "blue", "grey", "black", "white"]}, {}),
    ],
)
def test_the_cells_of_a_table_of_counts_are_fitted_and_its_row_names_are_not(fitted, other):
    table = pd.DataFrame(other | fitted)
    table["n"] = np.random.default_rng(0).poisson(20, len(table))
    rest, about = annotate(table, None, None, "n")
    assert [*choose(rest, None, None, about).columns] == [*fitted]
    read = json.loads(command(table, "--weights n --json").stdout)
    assert [column["name"] for column in read["columns"]] == [*fitted]
    assert [column["name"] for column in read["left_out"]] == [*other]


def test_the_command_describes_the_rows_by_their_weights():
    printed = command(TABLE, "--groups Site --weights 3").stdout
    assert f"mean {np.average(X, weights=TABLE['n']):g}," in printed
    assert "site gives the groups: b (5), a (4), c (2)." in printed


@pytest.mark.parametrize(
    ("change", "flags", "message"),
    [
        ({"n": [1, 1, -3, 1, 1]}, "--weights n", "Line 4 (data row 3), column 'n': '-3' is a neg"),
        ({"n": [1, 0.5, 3, 1, 1]}, "--weights n", "Line 3 (data row 2), column 'n': '0.5' is a fr"),
        ({"site": [*"abab", None]}, "--groups site", "Line 6 (data row 5), column 'site': '' is a"),
        ({}, "--known kind", "There is no column 'kind'"),
        ({}, "--known site --groups site", "--groups and --known both name 'site'"),
        ({}, "--weights n --columns x,n", "--weights names 'n', so it cannot be fitted too"),
    ],
)
def test_the_command_names_a_fault_by_its_line(change, flags, message):
    done = command(TABLE.assign(**change), flags)
    assert done.exit_code == 1 and message in done.stderr
