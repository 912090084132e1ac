"""Which sampler a run takes."""

from functools import partial
from typing import Any

import numpy as np

from pkjax._advice import Advice
from pkjax.kernels.samplers import SAMPLERS, collapsed, hybrid, hybrid_allocating, tallied
from pkjax.kernels.weighted.binned import can_be_tallied
from pkjax.model import Mixture
from pkjax.run import costs
from pkjax.run.fingerprint import fingerprint

MOST_REPEATED = 2_000_000
_FEW_COPIES = 20_000  # which cost little, however many each row has


def choose_sampler(
    asked: Any,
    model: Mixture,
    rows: int,
    weights: np.ndarray | None,
    shape: str,
    saved: str | None = None,
) -> Any:
    """The factory of kernels that was `asked` for, or with `None` the one that suits the run.

    `saved` is the fingerprint of a checkpoint's sampler, which may have begun on another device.
    """
    if weights is not None and are_large(weights):
        can_repeat, family = bool(weights.sum() <= MOST_REPEATED), model.component.as_sampled
        may_tally = asked is None or _is(asked, hybrid)
        if may_tally and can_be_tallied(family, family.row_template(1), exactly=can_repeat):
            options = {k: v for k, v in getattr(asked, "keywords", {}).items() if v is not None}
            return partial(tallied, **options) if options else tallied
        if not (can_repeat or is_tallied(asked)):
            message = (
                f"The weights sum to {weights.sum():,}, and this run would repeat the rows, of "
                f"which it takes at most {MOST_REPEATED:,}. Use `sampler='hybrid'`, whose cost "
                "follows the distinct rows."
            )
            raise ValueError(Advice.of(message))
    if asked is not None:
        return asked
    if saved is not None:
        known = (*SAMPLERS.values(), hybrid_allocating)
        return {fingerprint(own): own for own in known}.get(saved, hybrid)
    rows = rows if weights is None else int(weights.sum())
    # The other two take one step a row, which only a CPU takes quickly.
    if shape != "cpu" or rows > costs.LONGEST_ALLOCATED:
        return hybrid
    return hybrid_allocating if rows > costs.LONGEST_SHORT_TABLE else collapsed


def are_large(weights: np.ndarray | None) -> bool:
    """Whether counting each row's copies would cost less than repeating it."""
    if weights is None:
        return False
    return weights.sum() > max(_FEW_COPIES, costs.COPIES_FOR_A_TALLY * np.count_nonzero(weights))


def is_tallied(factory: Any) -> bool:
    return _is(factory, tallied)


def _is(factory: Any, sampler: Any) -> bool:
    return (factory.func if isinstance(factory, partial) else factory) is sampler
