"""Chains start in a table's tight groups, where it has many."""

import jax
import numpy as np
import pytest
from sklearn.metrics import adjusted_rand_score, homogeneity_score

import pkjax as pk
from pkjax.fitting.choice import choose
from pkjax.fitting.tables import plan_for
from pkjax.run.tight_groups import from_tight_groups


def evenly_spaced(count, noisy_columns=0):
    random, groups = np.random.default_rng(0), np.arange(300) % count
    return np.c_[random.normal(10.0 * groups), random.normal(size=(300, noisy_columns))], groups


def planned(table, clusters=None):
    return from_tight_groups(plan_for(choose(table, None, clusters), 0, None, jax.devices()))


@pytest.mark.parametrize(
    ("count", "noisy_columns", "slots"), [(12, 0, 32), (12, 2, 32), (40, 0, 128)]
)
def test_every_chain_starts_with_the_groups_apart_and_a_narrow_base(count, noisy_columns, slots):
    x, groups = evenly_spaced(count, noisy_columns)
    plan = planned(x)
    assert min(homogeneity_score(groups, labels) for labels in plan.init) > 0.99
    assert plan.capacity == slots and len(np.unique(plan.init, axis=0)) > 1
    np.testing.assert_allclose(plan.unknowns["widths"][:, 0], 1 / x[:, 0].var(), rtol=0.5)


@pytest.mark.parametrize("law", ["normal", "uniform", "standard_cauchy"])
@pytest.mark.parametrize("shape", [(3, 2), (300, 1), (300, 3)])
def test_one_group_gets_no_more_slots_and_if_it_has_no_tail_the_usual_starts(law, shape):
    plan = planned(getattr(np.random.default_rng(0), law)(size=shape))
    assert plan.capacity == 32 and (plan.init is None or law == "standard_cauchy")


def test_a_wild_row_in_columns_that_are_copies_does_no_harm():
    x = np.random.default_rng(0).normal(size=100)
    x[0] = 1e5
    choice = choose(np.c_[x, x], {0: "measurement", 1: "measurement"}, None)
    plan = from_tight_groups(plan_for(choice, 0, None, jax.devices()))
    assert all((a > 0).all() and np.isfinite(a).all() for a in (plan.unknowns or {}).values())


def test_a_fixed_number_of_components_keeps_the_usual_starts():
    assert planned(evenly_spaced(12)[0], clusters=3).init is None


@pytest.mark.slow
@pytest.mark.parametrize("count", [12, pytest.param(40, marks=pytest.mark.thorough)])
def test_evenly_spaced_groups_are_found(count):
    x, groups = evenly_spaced(count)
    summary = pk.fit(x, progress=False).summary()
    assert adjusted_rand_score(groups, summary.clustering.labels) == 1 and not summary.warnings
