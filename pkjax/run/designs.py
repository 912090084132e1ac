"""From annotated rows to those that chains work with, and back.

A row of weight zero is left out. Small weights become repeated rows, and large ones are tallied.
"""

from dataclasses import replace

import numpy as np
from jaxtyping import Int

from pkjax._advice import Advice
from pkjax._wording import listed
from pkjax.components.rows import Design
from pkjax.data.annotation import Annotation
from pkjax.model import Mixture
from pkjax.posterior.draws import Draws, blocks
from pkjax.priors.hierarchical import Hierarchical

Rows = Int[np.ndarray, " fitted"]  # which given row each of the chains' rows is


def check_prior(model: Mixture, annotation: Annotation | None) -> None:
    has_groups = annotation is not None and annotation.groups is not None
    if has_groups and not isinstance(model.prior, Hierarchical):
        raise ValueError(
            f"groups= needs a prior for groups, such as Hierarchical({model.prior!r}, 5.0), whose "
            "second number says how alike the groups are."
        )
    if isinstance(model.prior, Hierarchical) and not has_groups:
        raise ValueError("A Hierarchical prior needs each row's group. Pass groups= to pk.sample.")


def lay_out(
    annotation: Annotation, n: int, limit: int | None, is_tallied: bool
) -> tuple[Rows, Design]:
    """The chains' rows among the n given, and what kernels know of them, for `limit` clusters."""
    weights, known = annotation.weights, annotation.known
    copies = 1 if weights is None else np.minimum(weights, 1) if is_tallied else weights
    rows = np.repeat(np.arange(n), copies)
    if known is not None:
        # A class whose rows all have no weight has no cluster, and needs no slot.
        present, known = np.unique(np.insert(known[rows], 0, -1), return_inverse=True)
        known = (known[1:] - 1).astype(np.int32) if len(present) > 1 else None
        if limit is not None and len(present) - 1 > limit:
            names = listed([repr(annotation.class_names[code]) for code in present[1:]])
            message = (
                f"`known` has {len(present) - 1} different labels ({{names}}), each with a cluster "
                f"of its own, but only {limit} are allowed. Raise `clusters`[, or the prior's "
                "`components`]."
            )
            raise ValueError(Advice.of(message, names=names))
    design = Design(
        groups=None if annotation.groups is None else annotation.groups[rows],
        known=known,
        weights=weights[rows].astype(np.int32) if weights is not None and is_tallied else None,
        num_groups=max(len(annotation.group_names), 1),
        copies=int(weights.sum()) if weights is not None and is_tallied else None,
    )
    return rows, design


def as_given(
    annotation: Annotation, rows: Rows, design: Design, draws: Draws, sizes: np.ndarray | None
) -> tuple[Annotation, Draws]:
    """One label for each weighted row given: its first copy's, or for now any if it has none."""
    if annotation.weights is None:
        return annotation, draws
    if sizes is None:
        shape = (*draws.weights.shape, design.num_groups)
        sizes, groups = np.empty(shape, np.int32), 0 if design.groups is None else design.groups
        cells = shape[2] * shape[3]
        for chain, own in enumerate(draws.labels):
            for some in blocks(len(own), len(rows) + cells):
                places = own[some].astype(np.intp) * shape[3] + groups
                places += cells * np.arange(len(places))[:, None]
                counts = np.bincount(places.ravel(), minlength=cells * len(places))
                sizes[chain, some] = counts.reshape(-1, *shape[2:])
    first = np.minimum(np.searchsorted(rows, np.arange(len(annotation.weights))), len(rows) - 1)
    return replace(annotation, sizes=sizes), draws._replace(labels=draws.labels[..., first])
