"""Tables as people have them: each holds two groups, and something that once passed for more."""

from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import integrate
from sklearn.metrics import adjusted_rand_score

import pkjax as pk
from pkjax.cli.selection import select
from pkjax.data.io import ReadOptions, read_file
from pkjax.fitting.choice import choose
from tests.exactness import thorough_unless

N = 320
TWO = np.arange(N) % 2
FORMAT_3 = Path(__file__).parents[1] / "posterior" / "format_3.nc"


def plain():
    x = np.random.default_rng(5).normal(size=(N, 3)) + np.outer(TWO, [7, 0, 0])
    return pd.DataFrame(40 + 4 * x, columns=[*"abc"]).round(2)


def chance(share, seed=1):
    return np.random.default_rng(seed).random(N) < share


def censored(table):
    return table.assign(b=[f"{v}" if v > 37 else "<37" for v in table.b])


def widened(table, columns):
    random = np.random.default_rng(2)
    extra = random.normal(size=(N, 2)) @ random.normal(size=(2, columns))
    return table.join(pd.DataFrame(extra + random.normal(size=extra.shape)).add_prefix("v"))


def noise(columns):
    return pd.DataFrame(np.random.default_rng(4).normal(size=(N, columns))).add_prefix("v")


def dummies(table):
    return table.join(pd.get_dummies(np.random.default_rng(3).choice([*"wxyz"], N), "shop"))


UNTIDY = {
    "zeros": lambda t: t.assign(b=t.b.mask(chance(0.3), 0), c=t.c.mask(chance(0.3, 2), 0)),
    "ceiling": lambda t: t.assign(b=t.b.clip(upper=43)),
    "code": lambda t: t.assign(c=t.c.mask(chance(0.1), -999)),
    "coded rows": lambda t: t.mask(np.outer(chance(0.15), [False, True, True]), -999),
    "filled mean": lambda t: t.assign(c=t.c.mask(chance(0.15), t.c.mean())),
    "censored": censored,
    "heaped": lambda t: t.assign(b=t.b.mask(chance(0.6), (t.b / 2).round() * 2)),
    "copied": lambda t: t.iloc[[*range(N), *[*range(8)] * 12]].reset_index(drop=True),
    "dummies": dummies,
    "direction": lambda t: t.assign(wind_direction=(8 * (t.b - 40)) % 360).drop(columns="b"),
    "wide": lambda t: widened(t, 90),
    "wide amounts": lambda t: t.join(np.exp(widened(t, 90).drop(columns=[*"abc"]) / 2)),
    "wide ceilings": lambda t: t.join(noise(20).clip(upper=0.7)),
    "wide rounded": lambda t: widened(t.assign(a=(t.a / 4).round() * 4), 90),
}


@cache
def fitted(name):
    return pk.fit(UNTIDY[name](plain()), progress=False)


USUAL = thorough_unless(
    lambda name: name in ("zeros", "coded rows", "censored", "wide", "wide amounts"), UNTIDY
)


@pytest.mark.parametrize("name", USUAL)
def test_the_two_groups_are_found_and_every_answer_survives_saving(name, tmp_path):
    post, table = fitted(name), UNTIDY[name](plain())
    labels = post.partition().labels
    assert labels.max() == 1 and adjusted_rand_score(TWO, labels[:N]) > 0.95
    assert len(labels) == len(table) and not post.summary().warnings
    assert (post.predict(table[:20], max_draws=50).argmax(1) == labels[:20]).all()
    assert [*post.draw(5)] == [*table] and "a" in {
        *post.partition().parameters().reset_index().column
    }
    assert abs(post.conditional_mean({"c": [40.0]}, column="a")[0] - 54) < 3
    post.save(tmp_path / "fit.nc")
    again = pk.load(tmp_path / "fit.nc")
    np.testing.assert_array_equal(*(p.density(table[:5], max_draws=20) for p in (post, again)))


def test_every_answer_knows_of_a_point_mass():
    post, table = fitted("zeros"), UNTIDY["zeros"](plain())
    share, grid = (table.b == 0).mean(), np.linspace(15, 70, 200)
    at = lambda b: post.density(pd.DataFrame({"a": np.nan, "b": b, "c": np.nan}), max_draws=50)  # noqa: E731
    mass = at([0.0])[0]
    assert mass == pytest.approx(share, abs=0.03)
    assert mass + integrate.trapezoid(at(grid), grid) == pytest.approx(1, abs=2e-3)
    assert post.cdf(0.0, "b") == pytest.approx(share, abs=0.03) and post.quantile(0.1, "b") == 0
    assert (post.draw(4000).b == 0).mean() == pytest.approx(share, abs=0.04)
    assert post.conditional_mean({"a": [40.0]}, column="b") == pytest.approx(
        table.b[::2].mean(), abs=1
    )
    assert "Point masses: 'b' has 0" in str(post)


def test_a_code_is_a_point_mass_of_new_rows_and_no_part_of_any_mean():
    post, grid = fitted("coded rows"), np.linspace(15, 70, 200)
    share = chance(0.15).mean()
    at = lambda b: post.density(pd.DataFrame({"a": np.nan, "b": b, "c": np.nan}), max_draws=50)  # noqa: E731
    assert at([-999.0])[0] == pytest.approx(share) == post.cdf(0.0, "b")
    assert integrate.trapezoid(at(grid), grid) == pytest.approx(1 - share, abs=2e-3)
    assert (post.draw(4000).b == -999).mean() == pytest.approx(share, abs=0.025)
    np.testing.assert_allclose(post.partition().table()["b mean"], 40, atol=1.2)
    assert post.conditional_mean({"a": [40.0]}, column="b") == pytest.approx(40, abs=1.2)
    assert "probs[-999]" in {*post.partition().parameters().reset_index().parameter}


def test_a_ceiling_of_99_counts_in_a_mean():
    table = plain().assign(b=(plain().b + 56).clip(upper=99))
    found = pk.fit(table, progress=False).conditional_mean({"a": [40.0]}, column="b")
    assert found == pytest.approx(table.b[::2].mean(), abs=0.4)


@pytest.mark.parametrize("fill", [np.mean, np.median])
def test_a_filled_in_centre_stands_for_a_gap_and_a_zero_in_the_middle_does_not(fill):
    b, gaps = plain().b, chance(0.2)
    table = plain().assign(b=b.mask(gaps, round(fill(b[~gaps]), 2)), c=(b - 40).mask(gaps, 0))
    first, second = choose(table, None, None).model.component.steps
    assert [own[0] for own in first.masses] == [1] and second.masses == ((2, (0.0,)),)


def test_a_usual_value_near_the_middle_stands_for_no_gap():
    random = np.random.default_rng(0)
    hours = 40 + random.choice([-1, 1], 2000, p=[0.47, 0.53]) * random.integers(3, 25, 2000)
    hours = np.where(random.random(2000) < 0.45, 40, hours - (hours > 42) * 1)
    assert abs(hours[hours != 40].mean() - 40) < 0.5
    (step,) = choose(
        {"hours": hours, "a": random.normal(size=2000)}, None, None
    ).model.component.steps
    assert step.masses == ((0, (40.0,)),)


def test_a_rare_value_is_a_point_mass_of_a_long_column():
    x = np.random.default_rng(0).lognormal(3, 0.5, (10_000, 2)).round(2)
    x[:60, 1] = 0
    assert choose(x, None, None).model.component.steps[0].masses == ((1, (0.0,)),)


def test_every_answer_for_a_wide_table_of_amounts_is_in_its_own_units():
    post, table = fitted("wide amounts"), UNTIDY["wide amounts"](plain())
    own, levels = table.v3, [0.1, 0.5, 0.9]
    np.testing.assert_allclose(post.quantile(levels, "v3"), own.quantile(levels), rtol=0.25)
    np.testing.assert_allclose(post.draw(4000).v3.quantile(levels), own.quantile(levels), rtol=0.25)
    means = post.partition().parameters().reset_index().query("column == 'v3'")
    np.testing.assert_allclose(means.query("parameter == 'mean'")["mean"], own.mean(), rtol=0.25)
    found = post.conditional_mean(table[["v1", "v2", "v4"]], column="v3", max_draws=50)
    assert found.mean() == pytest.approx(own.mean(), rel=0.15)
    filled = pk.fit(table.assign(v3=own.mask(gaps := chance(0.4))), progress=False).impute().v3
    assert filled[gaps].mean() == pytest.approx(own[gaps].mean(), rel=0.15) and filled.min() > 0


def test_sparse_counts_are_projected_whole():
    random = np.random.default_rng(0)
    rates = np.exp(random.normal(-1.5, 1, 400) + random.normal(0, 0.6, (2, 400)))
    post = pk.fit(random.poisson(rates[TWO] * random.gamma(2, 0.5, (N, 400))), progress=False)
    assert adjusted_rand_score(TWO, post.partition().labels) > 0.95
    assert "category" not in str(post)


def test_no_chain_misses_three_groups_in_one_column_of_nine():
    x = np.random.default_rng(1).normal(size=(N, 9))
    x[:, 0] += 6 * (np.arange(N) % 3)
    post = pk.fit(x, progress=False)
    assert post.num_clusters.min() == 3 and not post.summary().warnings


def test_zeros_that_part_the_groups_still_do():
    table = plain().assign(a=np.random.default_rng(0).normal(40, 4, N).round(2))
    table.loc[TWO == 1, ["b", "c"]] = 0
    assert adjusted_rand_score(TWO, pk.fit(table, progress=False).partition().labels) == 1


def test_censored_cells_of_a_file_are_those_of_a_frame(tmp_path):
    censored(plain()).to_csv(tmp_path / "t.csv", index=False)
    (_, column, _) = select(read_file(str(tmp_path / "t.csv"), ReadOptions())).variables
    assert column.guess.masses == ()
    notes = choose(pk.read_table(tmp_path / "t.csv"), None, None).notes
    assert any("'b' is below 37" in note for note in notes)
    own = fitted("censored").partition().parameters().reset_index().query("column == 'b'")
    np.testing.assert_allclose(own.query("parameter == 'scale'")["mean"], 4, atol=0.6)


def test_gaps_in_a_wide_table_are_filled_from_the_other_columns():
    table = widened(plain(), 90)
    filled = pk.fit(table.assign(v3=table.v3.mask(gaps := chance(0.2))), progress=False).impute()
    assert (filled.v3 - table.v3)[gaps].std() < 1.2 < table.v3.std() / 1.3


def test_large_whole_numbers_and_many_recurring_levels_are_no_identifiers():
    random = np.random.default_rng(0)
    table = {
        "turnover": random.normal(5e6, 4e5, 3000).round(),
        "town": [f"town {k}" for k in random.integers(300, size=3000)],
    }
    assert [*choose(table, None, None).columns] == ["turnover", "town"]


def test_too_many_columns_are_refused():
    with pytest.raises(ValueError, match="the limit is 50,000"):
        pk.fit(np.zeros((3, 50_001)))


def test_a_file_of_format_3_keeps_its_recodings():
    post = pk.load(FORMAT_3)
    steps = [type(step).__name__ for step in post.model.component.steps]
    assert steps == ["Angles", "Dummies", "Hurdles", "Bounds"]
    assert post.partition().sizes.tolist() == [60, 60] and len(post.partition().labels) == 160
    assert post.cdf(0.0, "c") == pytest.approx(0.3, abs=0.1)
