"""The fit to some rows from which a long table's chains start."""

import numpy as np
import pytest
from sklearn.metrics import adjusted_rand_score

import pkjax as pk
from pkjax.run import pilot
from pkjax.run.plan import make_plan


def three_groups(n):
    groups = np.arange(n) % 3
    return np.random.default_rng(0).normal(10 * groups[:, None], size=(n, 2)), groups


def long_plan(x=None):
    x = three_groups(5000)[0] if x is None else x
    model = pk.Mixture(pk.FiniteMixture(), pk.MultivariateNormal.from_data(x, learn=True))
    return make_plan(model, x, num_chains=2)


def test_the_pilot_sweeps_its_own_rows_and_no_more():
    some = np.arange(pilot.PILOT_ROWS)
    assert pilot._on_some_rows(long_plan(), some, is_bounded=False).rows == len(some)


@pytest.mark.slow
def test_the_pilot_starts_each_chain_at_the_planted_groups():
    started = pilot.after_pilot(long_plan(), pilot.PILOT_ROWS, 30, progress=False)
    for labels in started.init:
        assert adjusted_rand_score(three_groups(5000)[1], labels) > 0.95


@pytest.mark.slow
def test_a_group_too_rare_for_the_pilots_rows_is_found_and_the_tails_are_not():
    x, groups = three_groups(100_000)
    plan = long_plan(x)
    rare = np.setdiff1d(np.arange(0, len(x), 3), pilot._some_rows(plan, pilot.PILOT_ROWS))[:30]
    x[rare], groups[rare] = x[rare] + [10, -5], 3
    for labels in pilot.with_fitted_starts(long_plan(x), progress=False).init:
        assert (
            (labels == labels[rare[0]]).sum()
            == len(rare)
            == (labels[rare] == labels[rare[0]]).sum()
        )
        assert adjusted_rand_score(groups, labels) > 0.99
