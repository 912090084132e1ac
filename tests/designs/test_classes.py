"""A clustering keeps each known class in a cluster of its own, whatever the draws suggest."""

from dataclasses import replace

import numpy as np

from pkjax.data.annotating import annotate
from pkjax.posterior.annotated import AnnotatedPosterior
from pkjax.posterior.draws import Fitted
from tests.posterior.made import from_labels


def labelled(post, classes):
    known = [classes.get(row) for row in range(len(post.data))]
    about = annotate(post.data, None, known, None)[1]
    return replace(AnnotatedPosterior(*post._fields), _annotation=about)


def test_merging_never_joins_two_classes():
    post = from_labels(np.tile(np.arange(30) // 10, (2, 5, 1)))  # three copies of one normal
    assert post.partition(merge=True).num_clusters == 1
    found = labelled(post, {0: "a", 10: "b"}).partition(merge=True)
    assert sorted(found.names) == ["a", "b"] and found.labels[0] != found.labels[10]


def test_a_class_whose_rows_waver_is_not_dissolved_or_joined():
    # The last row is a class of its own, and each draw lends it a few rows of the other.
    labels = np.zeros((1, 40, 22), int)
    labels[0, :, -1] = 1
    for draw, own in enumerate(labels[0]):
        own[1 + (draw + np.arange(4)) % 20] = 1
    post = from_labels(labels, fit=Fitted({}, merge=False, budget=5))
    assert post.partition().num_clusters == 1
    found = labelled(post, {0: "many", 21: "one"}).partition()
    assert found.names == ["many", "one"] and found.sizes.tolist() == [21, 1]
