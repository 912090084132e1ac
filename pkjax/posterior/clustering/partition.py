"""One best clustering, and how far the draws stray from it."""

import numpy as np
from jaxtyping import Float

from pkjax.posterior.atoms import Sampled
from pkjax.posterior.clustering.clustering import Clustering, CredibleBall
from pkjax.posterior.clustering.contingency import (
    LOSSES,
    Ensemble,
    Labels,
    Table,
    entries,
    in_order_of_appearance,
)
from pkjax.posterior.clustering.point_estimate import PointEstimate
from pkjax.posterior.clustering.search import search
from pkjax.posterior.columns import columns_of
from pkjax.posterior.draws import Draws, blocks


def best_clustering(
    sampled: Sampled | None,
    loss: str,
    prob: float,
    max_draws: int | None,
    draws: Draws,
    estimate: PointEstimate,
) -> Clustering:
    """The clustering of least expected `loss`, with a credible ball that holds `prob`."""
    if not isinstance(loss, str) or loss not in LOSSES:
        raise ValueError(f"loss must be {' or '.join(map(repr, LOSSES))}, but is {loss!r}.")
    if max_draws is None:
        max_draws = _affordable_draws(draws.labels.shape[-1])
    ensemble = Ensemble.of(draws, max_draws)
    labels, table = estimate.find(ensemble, LOSSES[loss], search)
    distances = ensemble.distances(labels, table, LOSSES[loss])
    return Clustering(
        labels=_largest_first(labels),
        certainty=_certainty(ensemble, labels, table),
        loss=loss,
        expected_loss=float(distances @ ensemble.weights),
        ball=_ball(ensemble, distances, prob),
        num_draws=len(draws.spread(max_draws)[0]),
        stored_draws=draws.surplus.size,
        _columns=columns_of(sampled.component, sampled.data) if sampled else [],
        _sampled=sampled,
    )


def _affordable_draws(n: int) -> int | None:
    if n <= 10:  # so few clusterings exist that repeats make any number of draws cheap
        return None
    return max(2**20 // n, min(500, 2**26 // n), 100)


def _largest_first(labels: Labels) -> Labels:
    labels = in_order_of_appearance(labels[None])[0]
    return np.argsort(np.argsort(-np.bincount(labels), kind="stable"))[labels]


def _certainty(ensemble: Ensemble, labels: Labels, table: Table) -> Float[np.ndarray, " rows"]:
    """The chance that a companion of the row, in a draw, belongs to its cluster in `labels`.

    A row that a draw leaves alone has no companion, and agrees only if `labels` does the same.
    """
    certainty, cell_sizes = np.empty(len(labels)), table.sum(0)
    alone = np.bincount(labels)[labels] == 1
    for some in blocks(len(labels), ensemble.num_draws):
        cells = ensemble.cells(some)
        others, shared = cell_sizes[cells] - 1, entries(table, labels[some, None], cells) - 1
        agreement = np.where(others > 0, shared / np.maximum(others, 1), alone[some, None])
        certainty[some] = agreement @ ensemble.weights
    return certainty.clip(0, 1)  # the weights sum to one only up to rounding


def _ball(ensemble: Ensemble, distances: np.ndarray, prob: float) -> CredibleBall:
    order = np.argsort(distances, kind="stable")
    edge = np.searchsorted(np.cumsum(ensemble.weights[order])[:-1], prob - 1e-12)
    radius = float(distances[order[edge]])
    inside = order[distances[order] <= radius + 1e-12][::-1]  # so that ties go to the farthest
    k = ensemble.num_clusters[inside]
    bounds = (ensemble.labels[:, inside[place]] for place in (k.argmin(), k.argmax(), 0))
    return CredibleBall(prob, radius, *map(_largest_first, bounds))
