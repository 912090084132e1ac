"""`Clusterer` as scikit-learn's users and tools handle it."""

import pickle
import subprocess
import sys
from functools import cache

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.decomposition import PCA
from sklearn.exceptions import NotFittedError
from sklearn.metrics import adjusted_rand_score
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import parametrize_with_checks

import pkjax as pk
from pkjax.sklearn import Clusterer

pytestmark = pytest.mark.slow

SHORT = {"max_sweeps": 120, "num_chains": 2}
SIDES = (np.arange(120) % 3 == 0).astype(int)
LENGTHS = np.random.default_rng(0).normal(10 + 12 * SIDES)
TABLE = pd.DataFrame({"id": np.arange(120), "length": LENGTHS})


@cache
def fitted():
    return Clusterer(**SHORT).fit(TABLE)


def test_it_gives_the_answers_of_pk_fit():
    model, post = fitted(), pk.fit(TABLE, seed=0, progress=False, **SHORT)
    assert model.n_clusters_ == 2 and list(model.feature_names_in_) == ["id", "length"]
    for labels in model.labels_, model.predict(TABLE), clone(model).fit_predict(TABLE):
        np.testing.assert_array_equal(labels, SIDES)
    np.testing.assert_allclose(model.score_samples(TABLE), post.density(TABLE, log=True), 1e-4)
    chances = post.predict(TABLE)[:, :-1]
    np.testing.assert_allclose(
        model.predict_proba(TABLE), chances / chances.sum(1, keepdims=True), atol=1e-5
    )


def test_a_row_far_from_every_cluster_still_gets_one():
    chances = fitted().predict_proba(pd.DataFrame({"id": [0, 1], "length": [1e4, -1e4]}))
    np.testing.assert_allclose(chances.sum(1), 1)


def test_samples_have_the_given_columns_and_their_own_labels():
    rows, labels = fitted().sample(2000)
    assert list(rows) == ["id", "length"] and rows["id"].isna().all()
    assert abs(labels.mean() - 1 / 3) < 0.05
    assert (labels == (rows["length"] > 16)).mean() > 0.99
    assert (fitted().predict(rows) == labels).mean() > 0.99


def test_a_pickled_fit_gives_the_same_answers():
    model = fitted()
    again = pickle.loads(pickle.dumps(model))
    np.testing.assert_array_equal(again.predict_proba(TABLE), model.predict_proba(TABLE))
    assert str(again.posterior_) == str(model.posterior_)


def test_it_ends_a_pipeline():
    x = np.c_[LENGTHS, 2 * LENGTHS, -LENGTHS]
    pipeline = make_pipeline(PCA(1), Clusterer(**SHORT))
    assert adjusted_rand_score(SIDES, pipeline.fit_predict(x)) == 1
    assert adjusted_rand_score(SIDES, pipeline.predict(x)) == 1


def test_misuse_is_refused():
    with pytest.raises(NotFittedError):
        Clusterer().predict(TABLE)
    with pytest.raises(ValueError, match="n_clusters"):
        Clusterer(0).fit(TABLE)
    with pytest.raises(ValueError, match="feature names"):
        fitted().predict(TABLE.rename(columns={"length": "width"}))


def test_without_scikit_learn_only_the_estimator_is_refused():
    script = """
import sys
sys.modules["sklearn"] = None
from pkjax import sklearn
print("imported")
sklearn.Clusterer
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.stdout == "imported\n" and 'pip install "pkjax[sklearn]"' in done.stderr


@pytest.mark.thorough
def test_a_search_in_two_processes_picks_the_planted_number():
    search = GridSearchCV(
        Clusterer(**SHORT), {"n_clusters": [1, 2]}, cv=KFold(2), n_jobs=2, error_score="raise"
    ).fit(LENGTHS[:, None])
    assert search.best_params_ == {"n_clusters": 2}
    np.testing.assert_array_equal(search.predict(LENGTHS[:, None]), SIDES)


@pytest.mark.thorough
@parametrize_with_checks([Clusterer(max_sweeps=60, num_chains=2)])
def test_scikit_learns_own_checks(estimator, check):
    check(estimator)
