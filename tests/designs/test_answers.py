"""What a fit with groups, known labels and weights answers, against enumeration."""

from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import special

import pkjax as pk
from pkjax.kernels.samplers import tallied
from tests.designs.cases import ANY_DESIGN, BASE, SAID, assert_posterior, enumerated, rows_with
from tests.exactness import assert_mean, run
from tests.posterior.made import some_draws
from tests.reference import exact

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error::RuntimeWarning")]

LAW, EVIDENCE = exact.pitman_yor(0.3, 1.0), exact.normal(*BASE)
PRIOR = pk.Hierarchical(pk.PitmanYor(0.3, 1.0), 0.7)
POINTS = np.array([-1.5, 0.3, 4.0])
NODES, OF_NODES = special.roots_legendre(12)


@cache
def fitted(names=ANY_DESIGN):
    x, said = rows_with(names)
    model = pk.Mixture(PRIOR, pk.Normal(*BASE))
    return run(model, x, num_chains=32, num_samples=1000, capacity=8, **said)


def by_chain(post, answer):
    """The answer from each two chains, whose spread gives its error."""

    def some(chains):
        part, about = some_draws(post, chains), post._annotation
        about = replace(about, sizes=None if about.sizes is None else about.sizes[chains])
        return replace(post, _traces=part._traces, _draws=part._draws, _annotation=about)

    return np.array([[answer(some(np.s_[first::16]))] for first in range(16)])


def with_new_row(names, group, points):
    """The partitions with one more row, for each value of it, and the evidence without it.

    At a point that is NaN, the row has no value.
    """
    x, said = rows_with(names)
    more = {"groups": group or "unseen", "known": None, "weights": 1}

    def evidence(rows):
        if rows[-1] < len(x):
            return EVIDENCE(x[rows])
        each = [np.append(x[rows[:-1]], point) for point in points]
        return np.array([EVIDENCE(a[~np.isnan(a)]) if np.isfinite(a[0]) else 0 for a in each])

    longer = {name: [*own, more[name]] for name, own in said.items()}
    truth = enumerated(LAW, evidence, np.arange(len(x) + 1), **longer)
    return truth, enumerated(LAW, EVIDENCE, x, **said).log_evidence


def test_the_sequential_sweep_with_all_three():
    x, said = rows_with(ANY_DESIGN)
    assert_posterior(fitted(), enumerated(LAW, EVIDENCE, x, **said))
    assert fitted().labels.shape[-1] == len(x)


@pytest.mark.parametrize("group", ["a", pytest.param(None, marks=pytest.mark.thorough)])
def test_the_predictive_of_a_group_or_of_one_not_yet_seen(group):
    truth, log_evidence = with_new_row(ANY_DESIGN, group, [*POINTS, *NODES])
    density, inside = np.split(np.exp(truth.log_evidence - log_evidence), [len(POINTS)])
    is_alone = (truth.labels == truth.labels[:, -1:]).sum(1) == 1
    novel = special.softmax(truth.log_joint, 0)[is_alone, : len(POINTS)].sum(0)
    found = fitted().partition()

    def answers(post):
        drawn = post.draw(2000, seed=int(post.labels.sum()), group=group)
        return [
            *post.density(POINTS, group=group),
            *post.predict(POINTS, found, group=group)[:, -1],
            *np.diff(post.cdf([-1, 1], group=group)),
            (abs(drawn) < 1).mean(),
        ]

    exactly = [*density, *novel, *[OF_NODES @ inside] * 2]
    assert_mean(by_chain(fitted(), answers), exactly, worst_error=0.01)
    assert fitted().cdf(fitted().quantile(0.3, group=group), group=group) == pytest.approx(0.3)
    with pytest.raises(AssertionError, match="biased"):
        wrong = by_chain(fitted(), lambda post: post.density(POINTS, group="b"))
        assert_mean(wrong, density)


@pytest.mark.thorough
def test_predictions_and_shares_among_the_clusters():
    names = ("groups", "known")
    post, found = fitted(names), fitted(names).partition()
    truth, _ = with_new_row(names, "b", [*POINTS, np.nan])
    beside = (truth.labels[:, :-1] == truth.labels[:, -1:]) @ np.eye(found.num_clusters)[
        found.labels
    ]
    beside = np.c_[beside, beside.sum(1) == 0]
    exactly = special.softmax(truth.log_joint, 0).T @ (beside / beside.sum(1, keepdims=True))
    predicted = by_chain(post, lambda post: post.predict(POINTS, found, group="b"))
    assert_mean(predicted, exactly[:-1], worst_error=0.01)
    shares = by_chain(post, lambda post: post._grouping.shares(found.labels, 0.9).mean[1])
    assert_mean(shares, exactly[-1, :-1], worst_error=0.01)


@pytest.mark.thorough
def test_impute_for_a_tallied_row_in_a_group():
    x = rows_with(ANY_DESIGN)[0]
    table = pd.DataFrame({"x": x, "y": [2.0, np.nan, 0.5, -1.0, -2.0], **SAID})
    family = pk.Normal(*(np.full(2, number) for number in BASE), missing="integrate")
    named = {name: name for name in SAID}
    post = run(
        pk.Mixture(PRIOR, family), table, sampler=tallied, num_chains=32, capacity=8, **named
    )

    def evidence(rows):
        return sum(EVIDENCE(own[~np.isnan(own)]) for own in rows.T if not np.isnan(own).all())

    truth = enumerated(LAW, evidence, table[["x", "y"]], **SAID)
    y = np.repeat(table["y"].to_numpy(), SAID["weights"])
    beside = (truth.labels == truth.labels[:, 1:2]) & ~np.isnan(y)
    mean = truth.chances @ (beside @ np.nan_to_num(y) / (BASE[1] + beside.sum(1)))
    assert_mean(by_chain(post, lambda post: post.impute()["y"][1]), mean, worst_error=0.03)
    pd.testing.assert_frame_equal(post.impute().drop(columns="y"), table.drop(columns="y"))


def test_each_point_may_have_its_own_group():
    each = ["b", None, "a"]
    alone = [fitted().density(point, group=own) for point, own in zip(POINTS, each, strict=True)]
    np.testing.assert_allclose(fitted().density(POINTS, group=each), alone, rtol=1e-5)
    with pytest.raises(ValueError, match=r"no group 'c'. The fit has 'a', 'b'"):
        fitted().predict(POINTS, group="c")
    with pytest.raises(ValueError, match="group has 2 entries, but there are 3 points"):
        fitted().density(POINTS, group=["a", "b"])


def test_the_clustering_has_a_label_a_row_and_the_names_of_the_classes():
    found = fitted().partition()
    assert [found.names[label] for label in found.labels[[0, -1]]] == ["low", "high"]
    assert len(found.labels) == len(found.certainty) == 5 and found.sizes.sum() == 7
    shares = found.shares()
    assert ((shares["low"] < shares["mean"]) & (shares["mean"] < shares["high"])).all()
    assert "Each group's share of each cluster" in repr(fitted())
    assert fitted().lpml() == pytest.approx(fitted().lpml(pointwise=True) @ SAID["weights"])


def test_a_saved_fit_gives_the_same_answers(tmp_path):
    fitted().save(tmp_path / "fit.nc")
    loaded = pk.load(tmp_path / "fit.nc")
    assert repr(loaded) == repr(fitted())
    assert loaded.density(0.3, group="a") == fitted().density(0.3, group="a")


@pytest.mark.thorough
def test_the_intervals_cover_planted_shares():
    random, count = np.random.default_rng(0), 150
    shares, groups = random.dirichlet([2.0, 1.0], count), np.repeat(np.arange(count), 30)
    x = 8.0 * (random.random(len(groups)) < shares[groups, 1]) + random.normal(size=len(groups))
    model = pk.Mixture(pk.Hierarchical(pk.FiniteMixture(), 3.0), pk.Normal.from_data(x))
    found = run(model, x, groups=groups, num_chains=4, num_samples=100).partition()
    own = found.shares().query("cluster == 0")
    covered = (own["low"] < shares[:, 0]) & (shares[:, 0] < own["high"])
    assert abs(covered.mean() - 0.9) < 3.5 * np.sqrt(0.09 / count)
