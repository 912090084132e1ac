"""Summaries of draws of labels, whatever drew them."""

from typing import Any

import numpy as np
from jaxtyping import Float

from pkjax._checks import as_probability
from pkjax.posterior.clustering import similarity as pairs
from pkjax.posterior.clustering.clustering import Clustering
from pkjax.posterior.draws import Draws, blocks


def partition(
    labels: Any, loss: str = "vi", *, prob: float = 0.95, max_draws: int | None = None
) -> Clustering:
    """The clustering of least expected loss over draws of labels, with its uncertainty.

    Args:
        labels: whole numbers with the rows on the last axis, and the draws on any axes before it.
            Only which rows share a label matters.
        loss: "vi", the variation of information, or "binder", which counts the pairs of rows
            misplaced.
        prob: the probability that the credible ball holds.
        max_draws: how many draws to use. By default large problems use only some, and the result
            says how many.

    Returns:
        A `Clustering`. It knows neither the data nor the clusters' parameters.

    Raises:
        ValueError: for labels that are ragged, missing or fractional, or for a bad argument.

    Examples:
        >>> import pkjax as pk
        >>> pk.partition([[0, 0, 1], [7, 7, 2], [0, 1, 2]]).labels.tolist()
        [0, 0, 1]
    """
    from pkjax.posterior.clustering.partition import best_clustering
    from pkjax.posterior.clustering.point_estimate import PointEstimate

    draws = _as_draws(labels)
    return best_clustering(None, loss, as_probability(prob), max_draws, draws, PointEstimate())


def similarity(
    labels: Any, rows: Any = None, *, max_draws: int | None = None
) -> Float[np.ndarray, "rows rows"]:
    """The share of the draws in which each two rows have one label, for at most 10,000 rows.

    Args:
        labels: whole numbers with the rows on the last axis, and the draws on any axes before it.
        rows: indices, a slice or a mask. By default every row.
        max_draws: how many draws to use. By default at most 2e10 / rows², though no fewer than
            1,000.

    Returns:
        A symmetric matrix with ones on its diagonal.

    Raises:
        ValueError: for labels that are ragged, missing or fractional, or more than 10,000 rows.

    Examples:
        >>> import pkjax as pk
        >>> pk.similarity([[0, 0, 1], [7, 2, 2]])[1].tolist()
        [0.5, 1.0, 0.5]
    """
    return pairs.similarity(_as_draws(labels), rows, max_draws)


def _as_draws(labels: Any) -> Draws:
    """As one chain, with each draw's labels renumbered from zero."""
    given = _checked(labels)
    given = given.reshape(-1, given.shape[-1])
    ranks = np.empty(given.shape, np.min_scalar_type(-given.shape[1]))
    for some in blocks(*given.shape):
        order = given[some].argsort(1)
        rising = np.take_along_axis(given[some], order, 1)
        steps = np.pad(rising[:, 1:] != rising[:, :-1], [(0, 0), (1, 0)]).cumsum(1)
        np.put_along_axis(ranks[some], order, steps, 1)
    # The summaries read only the shapes of the weights and the surplus.
    weights = np.broadcast_to(0.0, (1, len(ranks), int(ranks.max()) + 1))
    return Draws(np.arange(len(ranks)), ranks[None], {}, weights, weights[..., 0])


def _checked(labels: Any) -> np.ndarray:
    try:
        given = np.asarray(labels)
        is_ragged = given.dtype == object and any(map(np.ndim, given.ravel()))
    except ValueError:
        is_ragged = True
    if is_ragged:
        raise ValueError(
            "The labels are ragged: the draws, or the chains, differ in length. Every draw must "
            "have one label for each row."
        )
    if given.dtype.kind not in "biuf" or not given.ndim or not given.size:
        raise ValueError(
            "labels must be an array of whole numbers with the rows on its last axis, such as "
            f"mcmc.get_samples()['labels'], but has shape {given.shape} and dtype {given.dtype}."
        )
    if given.dtype.kind == "f":
        for place in np.argwhere(~np.isfinite(given) | (given != np.floor(given)))[:1]:
            raise ValueError(
                f"The label at {place.tolist()} is {given[*place]:g}, which is not a whole number. "
                "Every draw must have one label for each row."
            )
    return given
