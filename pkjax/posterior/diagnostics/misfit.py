"""Noticing clusters far narrower or wider than a fixed base measure allows."""

from collections import Counter

import numpy as np
from scipy import special

from pkjax._advice import Advice
from pkjax.components.base import Component
from pkjax.components.rows import values_of
from pkjax.posterior.draws import Draws

_DRAWS = 12
_MOST_ROWS = 20_000
_LEAST_SHARE = 0.4  # of the rows
# A cluster's variance must be this far from the base's, and this unlikely under it.
_NARROW = (1 / 6, 1e-5)
_WIDE = (30, 1e-2)

_MISFIT = (
    "The clusters found are far {how} than the base measure allows, so groups may have been "
    "{harm}. Let the data set the base[, with `learn=True` in from_data], as pk.fit and the "
    "command do when they choose the model."
)
_HARM = {"narrower": "run together", "wider": "cut up"}


def misfit_warning(how: str) -> str:
    return Advice.of(_MISFIT, how=how, harm=_HARM[how])


def find_misfits(component: Component, x: np.ndarray, draws: Draws) -> list[str]:
    """Whether many rows are in clusters "narrower" or "wider" in some direction. `x` is encoded."""
    rows = np.s_[:: -(-len(x) // _MOST_ROWS)]
    drawn = draws.labels[(*draws.spread(_DRAWS), rows)]
    parts = [(f, values_of(f.as_data(own))) for _, f, own in component.each_part(x[rows])]
    faults: Counter[str] = Counter()
    for labels in drawn:
        for slot in np.unique(labels):
            members = labels == slot
            found = set().union(*(_faults(family, own[members]) for family, own in parts))
            faults.update(dict.fromkeys(found, int(members.sum())))
    return [how for how, rows in sorted(faults.items()) if rows > _LEAST_SHARE * drawn.size]


def _faults(family: Component, rows: np.ndarray) -> set[str]:
    if (found := family.variance_ratios(rows)) is None:
        return set()
    ratios, shape = found
    with np.errstate(all="ignore"):  # a constant column is no fault of the base
        precisions = shape / np.where(ratios > 1e-12, ratios, np.nan)
    narrow = (ratios < _NARROW[0]) & (special.gammaincc(shape, precisions) < _NARROW[1])
    wide = (ratios > _WIDE[0]) & (special.gammainc(shape, precisions) < _WIDE[1])
    return {how for how, seen in (("narrower", narrow), ("wider", wide)) if seen.any()}
