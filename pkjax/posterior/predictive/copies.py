"""Labels for the copies of weighted rows that a draw does not hold.

A draw keeps the label of one copy of each row. Given its weights and parameters, any other copy
takes a slot in proportion to weight times likelihood, and so would a row of weight zero.
"""

import numpy as np
from jaxtyping import Float, Int

from pkjax.data.annotation import Annotation
from pkjax.posterior.clustering.classes import first_rows
from pkjax.posterior.draws import Draws, blocks
from pkjax.posterior.predictive.density import Predictive


def draw_labels(
    predictive: Predictive,
    draws: Draws,
    x: np.ndarray,
    annotation: Annotation,
    rows: Int[np.ndarray, " copies"],
    concentration: Float[np.ndarray, "chain stored"] | None,
) -> Int[np.ndarray, "chain stored copies"]:
    """A label for a further copy of each of `rows`, which are in order, in each stored draw."""
    assert annotation.weights is not None
    assert annotation.sizes is not None
    distinct, places = np.unique(rows, return_inverse=True)
    labels = np.empty((draws.surplus.size, len(rows)), draws.labels.dtype)
    random = np.random.default_rng(0)
    for points, some, slots, terms in predictive.log_terms(x[distinct]):
        if concentration is not None and annotation.groups is not None:
            chain, place = (at[:, None] for at in np.divmod(some, len(draws.index)))
            groups = annotation.groups[distinct[points]][:, None]
            own = annotation.sizes[chain[..., None], place[..., None], slots[:, None], groups]
            pull = (concentration[chain, place] * draws.weights[chain, place, slots])[:, None]
            terms = terms + np.log1p(own / np.where(pull > 0, pull, 1))
        peak = terms.max(-1, keepdims=True)
        with np.errstate(invalid="ignore"):  # a row that no cluster could hold takes the first
            ends = np.cumsum(np.nan_to_num(np.exp(terms - peak)), -1)
        copies = np.flatnonzero((points.start <= places) & (places < points.stop))
        for block in blocks(len(copies), terms[:, 0].size):
            own = ends[:, places[copies[block]] - points.start]
            atoms = (own < random.random((*own.shape[:2], 1)) * own[..., -1:]).sum(-1)
            labels[np.ix_(some, copies[block])] = np.take_along_axis(slots, atoms, 1)
    labels = labels.reshape(*draws.surplus.shape, -1)
    if (known := annotation.known) is not None and annotation.fitted_known is not None:
        for first in first_rows(annotation.fitted_known):
            labels[..., known[rows] == known[first]] = draws.labels[..., first, None]
    return labels
