"""From annotated rows to those that chains work with, and back.

A row of weight zero is left out. Small weights become repeated rows, and large ones are tallied.
"""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Int

from pkjax._wording import listed
from pkjax.components.data import Design
from pkjax.kernels.samplers import hybrid, tallied
from pkjax.kernels.weighted.binned import can_be_tallied
from pkjax.model import Mixture
from pkjax.posterior.advice import Advice
from pkjax.posterior.annotation import Annotation
from pkjax.posterior.draws import Draws, blocks
from pkjax.priors.hierarchical import Hierarchical

# A tallied row costs about as much as this many copies, and few copies cost little in all.
COPIES_FOR_A_TALLY = 50
FEW_COPIES = 20_000
MOST_REPEATED = 2_000_000


class RowOrder(NamedTuple):
    """Which given row each of the chains' rows is, what the kernels know of it, and which."""

    annotation: Annotation
    rows: Int[np.ndarray, " fitted"]
    design: Design
    factory: Any


def are_large(weights: np.ndarray | None) -> bool:
    if weights is None:
        return False
    return weights.sum() > max(FEW_COPIES, COPIES_FOR_A_TALLY * np.count_nonzero(weights))


def check_prior(model: Mixture, annotation: Annotation | None) -> None:
    has_groups = annotation is not None and annotation.groups is not None
    if has_groups and not isinstance(model.prior, Hierarchical):
        raise ValueError(
            f"groups= needs a prior for groups, such as Hierarchical({model.prior!r}, 5.0), whose "
            "second number says how alike the groups are."
        )
    if isinstance(model.prior, Hierarchical) and not has_groups:
        raise ValueError("A Hierarchical prior needs each row's group. Pass groups= to pk.sample.")


def _factory_for(factory: Any, model: Mixture, x: np.ndarray, weights: np.ndarray | None) -> Any:
    """The hybrid sampler tallies large weights. Any other must be able to repeat the rows."""
    if weights is None or not are_large(weights) or _is(factory, tallied):
        return factory
    can_repeat = bool(weights.sum() <= MOST_REPEATED)
    if _is(factory, hybrid) and can_be_tallied(model.component, x, exactly=can_repeat):
        options = {k: v for k, v in getattr(factory, "keywords", {}).items() if v is not None}
        return partial(tallied, **options) if options else tallied
    if can_repeat:
        return factory
    cure = "Use `sampler='hybrid'`, whose cost follows the distinct rows."
    message = (
        f"The weights sum to {weights.sum():,}, and this run would repeat the rows, of which it "
        f"takes at most {MOST_REPEATED:,}. {cure}"
    )
    raise ValueError(Advice.of(message))


def lay_out(annotation: Annotation, model: Mixture, x: np.ndarray, factory: Any) -> RowOrder:
    """For the encoded rows `x`, and the factory of kernels that was asked for."""
    weights, known, limit = annotation.weights, annotation.known, model.prior.most_clusters
    factory = _factory_for(factory, model, x, weights)
    is_tallied = weights is not None and _is(factory, tallied)
    copies = 1 if weights is None else np.minimum(weights, 1) if is_tallied else weights
    rows = np.repeat(np.arange(len(x)), copies)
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
    return RowOrder(annotation, rows, design, factory)


def as_given(layout: RowOrder, draws: Draws, sizes: np.ndarray | None) -> tuple[Annotation, Draws]:
    """One label for each weighted row given: its first copy's, or for now any if it has none."""
    annotation, rows, design, _ = layout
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


def _is(factory: Any, sampler: Any) -> bool:
    return (factory.func if isinstance(factory, partial) else factory) is sampler
