"""What `pk.fit` chooses otherwise for rows with groups or weights."""

from collections.abc import Callable, Collection
from dataclasses import replace
from typing import TypeVar

import numpy as np

from pkjax.components.screening import screen
from pkjax.components.table import Table
from pkjax.kernels.weighted.binned import can_be_tallied
from pkjax.kinds.weights import SEEN_COPIES, rows_then_copies, shuffled
from pkjax.model import Mixture
from pkjax.posterior.annotation import Annotation
from pkjax.priors import Hierarchical, Prior
from pkjax.run.designs import MOST_REPEATED, are_large

Found = TypeVar("Found")

ROWS_FOR_A_TALLY = 20  # in a collapsed sweep, that cost as much as one tallied row


def count_copies(rows: int, annotation: Annotation | None) -> int:
    weights = annotation.weights if annotation else None
    return rows if weights is None else int(weights.sum())


def for_groups(prior: Prior, annotation: Annotation | None) -> Prior:
    """The groups may be anything from unrelated to all alike, so the data set the concentration."""
    if annotation is None or annotation.groups is None:
        return prior
    from numpyro.distributions import LogNormal

    return Hierarchical(prior, LogNormal(1.5, 2.0))  # type: ignore[call-arg]


def is_tallied(model: Mixture, annotation: Annotation | None) -> bool:
    if annotation is None or not are_large(annotation.weights):
        return False
    exactly = count_copies(0, annotation) <= MOST_REPEATED
    return can_be_tallied(model.component, model.component.row_template(1), exactly)


def row_names(table: Table, annotation: Annotation | None, keep: Collection[int]) -> dict[int, str]:
    """The columns that only tell weighted rows apart, which their copies would hide, and why."""
    if annotation is None or annotation.weights is None:
        return {}
    found = {
        j: why
        for j, why in screen(table, keep).left_out.items()
        if len(np.unique(table.cells[j].astype(str))) == len(table.cells[j])
    }
    return found if len(found) < table.width else {}


def from_copies(
    choose: Callable[[Table], Found], table: Table, annotation: Annotation | None
) -> Found:
    """What `choose` makes of the table with its rows repeated by their weights."""
    if annotation is None or annotation.weights is None:
        return choose(table)

    def of(rows: np.ndarray) -> Found:
        return choose(replace(table, cells=tuple(own[rows] for own in table.cells), index=None))

    rows = shuffled(annotation.stand_ins(SEEN_COPIES, least=1))
    try:
        return of(rows)
    except ValueError:
        # A row of weight zero may have a gap or a level that no other has, and must be labelled.
        # With every row once in its own place, an error also names the right one.
        return of(rows_then_copies(annotation.weights))
