"""What is said of the columns, for clusterings whose story is known."""

import numpy as np
import pytest

from pkjax.posterior.clustering.marks import marks, marks_within, parting_power, ranked
from pkjax.posterior.columns import Column
from pkjax.posterior.plots.pairs import best_pairs
from pkjax.posterior.text import Rounding, align, percent

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

THIRDS = np.arange(300) % 3
WOBBLE = np.resize([-1.0, 1.0], 300)


def numbers(name, values):
    return Column(name, "real", (), np.asarray(values, float))


def categories(name, codes):
    levels = tuple(f"c{code}" for code in range(int(np.nanmax(codes)) + 1))
    return Column(name, "category", levels, np.asarray(codes, float))


def noise(seed):
    return np.random.default_rng(seed).normal(size=300)


@pytest.mark.parametrize(
    ("column", "power"),
    [
        (numbers("apart", 20 * THIRDS + noise(0)), 1),
        (numbers("long tail", np.exp(20 * THIRDS + noise(0))), 1),
        (numbers("gaps", np.where(WOBBLE > 0, np.nan, THIRDS)), 1),
        (categories("same", THIRDS), 1),
        (categories("coarser", THIRDS > 0), 1),
        (categories("finer", np.arange(300) % 30), 1),
        (numbers("unrelated", WOBBLE), 0),
        (categories("unrelated", WOBBLE > 0), 0),
        (categories("one a row", np.arange(300)), 0),
        (numbers("constant", np.ones(300)), 0),
        (numbers("empty", np.full(300, np.nan)), 0),
    ],
    ids=lambda value: getattr(value, "name", ""),
)
def test_parting_power_runs_from_alike_to_cleanly_divided(column, power):
    assert parting_power(column, THIRDS) == pytest.approx(power, abs=0.01)
    assert parting_power(column, 0 * THIRDS) == 0
    assert marks([column], 0 * THIRDS) == [[]]


def test_a_late_column_that_explains_the_clusters_comes_first():
    columns = [numbers("noise", noise(0)), numbers("weak", THIRDS + noise(1))]
    columns.append(categories("site", np.arange(300) % 12))
    assert [column.name for column in ranked(columns, THIRDS)] == ["site", "weak", "noise"]


def test_marks_say_low_middling_and_high_and_pass_over_noise():
    columns = [numbers("noise", noise(0)), numbers("dose", 10 * THIRDS + WOBBLE)]
    assert marks(columns, THIRDS) == [
        ["low dose (0.0)"],
        ["middling dose (10.0)"],
        ["high dose (20.0)"],
    ]


def test_clusters_with_one_value_get_one_word_for_it():
    sizes = [200, 70, 15, 90]
    labels, cylinders = np.repeat(np.arange(4), sizes), np.repeat([4.0, 6, 6, 8], sizes)
    found = marks([numbers("cylinders", cylinders)], labels)
    assert [[mark.split()[0] for mark in own] for own in found[::3]] == [["low"], ["high"]]
    assert found[1] and {mark.split()[0] for mark in found[1] + found[2]} == {"middling"}


def test_a_category_marks_only_a_cluster_that_mostly_has_it():
    codes = np.where(THIRDS == 0, 3, np.arange(300) // 3 % 3)
    codes[:30:3] = 0
    assert marks([categories("site", codes)], THIRDS) == [["site c3 (90%)"], [], []]


def test_parts_are_rounded_as_their_clusters_are():
    column, rows = numbers("dose", 10 * THIRDS + WOBBLE), np.flatnonzero(THIRDS == 1)
    column.values[rows] += noise(0)[rows] / 1e6
    found = marks_within([column], THIRDS, rows, 1 * (WOBBLE[rows] > 0))
    assert found == [["low dose (9.0)"], ["high dose (11.0)"]]


def test_the_best_pair_is_not_two_columns_that_say_the_same():
    first = 9 * (THIRDS == 0) + noise(0)
    columns = [numbers("a", first), numbers("twin", 2 * first), numbers("noise", noise(1))]
    columns.append(numbers("b", 3 * (THIRDS == 1) + noise(2)))
    assert [column.name for column in best_pairs(columns, THIRDS, 1)[0]] == ["a", "b"]


@pytest.mark.parametrize(
    ("shift", "scale", "cells"),
    [
        (0, 1, ["0.0 (1.0)", "10.0 (1.0)", "20.0 (1.0)"]),
        (0.5, 0.05, ["0.500 (0.050)", "1.000 (0.050)", "1.500 (0.050)"]),
        (1e9, 300, ["1000000000 (302)", "1000003000 (302)", "1000006000 (302)"]),
        (0, 1e-9, ["0.00e-8 (0.10e-8)", "1.00e-8 (0.10e-8)", "2.00e-8 (0.10e-8)"]),
    ],
)
def test_a_columns_numbers_are_rounded_alike(shift, scale, cells):
    assert numbers("x", shift + scale * (10 * THIRDS + WOBBLE)).cells(THIRDS, 3) == cells


def test_nothing_rounds_to_a_false_zero_or_whole():
    assert [percent(p) for p in (0, 0.005, 0.5, 0.996, 1)] == ["0%", "<1%", "50%", ">99%", "100%"]
    assert Rounding.to_place(1e298, 3e300)(2.5e300) == "2.50e300"


def test_wide_characters_keep_a_printed_table_in_line():
    assert align([["k", "体重"], ["0", "1"]]) == ["k  体重", "0     1"]
