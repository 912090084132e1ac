"""Clusters whose rows are in part of known class."""

import numpy as np
from jaxtyping import Int

from pkjax.data.annotation import Annotation, Name
from pkjax.posterior.clustering.contingency import Ensemble, Labels

Known = Int[np.ndarray, " rows"]


def first_rows(known: Known) -> Int[np.ndarray, " classes"]:
    """One row of each class that has any, which sits in the class's slot in every draw."""
    codes, rows = np.unique(known, return_index=True)
    return rows[codes >= 0]


def kept_apart(ensemble: Ensemble, labels: Labels, known: Known) -> Labels:
    """The clustering, with one cluster for each class.

    The loss may be least with two classes joined, where many rows waver between them. Those rows
    then go to the class that they are drawn with most.
    """
    labels, firsts = labels.copy(), first_rows(known)
    if not len(firsts):
        return labels
    homes = np.array([np.bincount(labels[known == known[row]]).argmax() for row in firsts])
    for cluster in np.flatnonzero(np.bincount(homes) > 1):
        rivals, rows = np.flatnonzero(homes == cluster), np.flatnonzero(labels == cluster)
        drawn = ensemble.labels[rows]
        chances = [(drawn == ensemble.labels[row]) @ ensemble.weights for row in firsts[rivals]]
        homes[rivals] = max(labels.max(), homes.max()) + 1 + np.arange(len(rivals))
        labels[rows] = homes[rivals][np.argmax(chances, 0)]
    labels[known >= 0] = homes[np.searchsorted(known[firsts], known[known >= 0])]
    return np.unique(labels, return_inverse=True)[1]


def cluster_names(annotation: Annotation, labels: Labels) -> list[Name | None]:
    """Each cluster's class, or `None` for a kind that no known row is of."""
    names: list[Name | None] = [None] * (labels.max() + 1)
    if (known := annotation.fitted_known) is not None:
        for row in first_rows(known):
            names[labels[row]] = annotation.class_names[known[row]]
    return names
