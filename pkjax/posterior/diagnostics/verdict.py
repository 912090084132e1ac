"""Whether to trust what `pk.fit` shows: the clusters and the density.

The number of components in a round group wanders for ever, and nobody reads it.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pkjax._advice import Advice
from pkjax._wording import counted
from pkjax.posterior.clustering.point_estimate import PointEstimate
from pkjax.posterior.diagnostics import convergence
from pkjax.posterior.diagnostics.agreement import Agreement, agreement
from pkjax.posterior.diagnostics.convergence import Vectors
from pkjax.posterior.diagnostics.diagnosis import CLUSTERING, Diagnostic, pair_traces
from pkjax.posterior.draws import Draws

DENSITY = "density"

# Each is a bar to go on sampling for, and a lower one to warn at.
_INDEX = (0.95, 0.9)
_DISPUTED = (0.005, 0.02)  # as a share of the rows
_RHAT = (1.05, 1.2)
_NAMED_ROWS = 8
_SLIGHT = 0.1  # a difference of log densities that nobody would see

_LONGER = "A larger `max_sweeps` may settle it."
_DISPUTE = (
    "The chains disagree on the clusters of {some} of {rows:,} ({share:.0%}), most of all on "
    f"{{named}}. `summary().disputed_rows` lists them all. {_LONGER}"
)
_UNSTEADY = (
    "Another seed may give another clustering: the best clusterings of two halves of the chains "
    "agree at only {index:.2f} (adjusted Rand index). Go by each row's certainty, or fix the "
    f"number with `clusters`. {_LONGER}"
)
_DENSITY = (
    f"The chains disagree on the density (R-hat {{rhat:.2f}}), so its bands are rough. {_LONGER}"
)
_TOO_SHORT = "With {draws} a chain, nothing can show whether the chains agree."


class Verdict(NamedTuple):
    """The chains' agreement, and the R-hats of the clustering and of the density."""

    agreement: Agreement
    rhats: dict[str, float | None]
    rows: int
    draws: int

    @classmethod
    def of(cls, clusters: Draws, log_densities: Vectors, estimate: PointEstimate) -> "Verdict":
        rhats = {
            CLUSTERING: convergence.pooled_rhat(pair_traces(clusters)[0]),
            DENSITY: _rhat_of_densities(log_densities),
        }
        _, stored, rows = clusters.labels.shape
        return cls(agreement(clusters, estimate), rhats, rows, stored)

    @property
    def is_steady(self) -> bool:
        return not any(self._faults(0))

    @property
    def diagnostics(self) -> dict[str, Diagnostic]:
        return {name: Diagnostic._make([*[None] * 5, r, None]) for name, r in self.rhats.items()}

    def warnings(self, lines: Sequence[int] | np.ndarray | None = None) -> list[str]:
        """In plain words. Rows are named by their `lines` in a file, if those are given."""
        index, disputed = self.agreement
        worst = np.sort(disputed[:_NAMED_ROWS])
        named = ", ".join(map(str, worst if lines is None else np.asarray(lines)[worst]))
        facts = {
            "some": counted(len(disputed), "row"),
            "rows": self.rows,
            "share": len(disputed) / self.rows,
            "named": f"rows {named} (counting from 0)" if lines is None else f"lines {named}",
            "index": index,
            "rhat": self.rhats[DENSITY],
            "draws": counted(self.draws, "draw"),
        }
        each = zip((_DISPUTE, _UNSTEADY, _DENSITY, _TOO_SHORT), self._faults(1), strict=True)
        return [Advice.of(template, **facts) for template, found in each if found]

    def _faults(self, bar: int) -> tuple[bool, ...]:
        return (
            len(self.agreement.disputed) > _DISPUTED[bar] * self.rows,
            self.agreement.index < _INDEX[bar],
            (self.rhats[DENSITY] or 0) > _RHAT[bar],
            self.draws < convergence.LEAST_DRAWS,
        )


def _rhat_of_densities(x: Vectors) -> float | None:
    """The split R-hat over some points, in which differences too slight to see count for little."""
    if (half := x.shape[1] // 2) < 2:
        return None
    halves = np.concatenate([x[:, :half], x[:, -half:]])
    between, within = halves.mean(1).var(0, ddof=1), halves.var(1, ddof=1).mean(0)
    # Each point is scaled alike, so that no outlier's wild density decides.
    scale = between + within + _SLIGHT**2
    excess = ((between - within / half) / scale).sum() / ((within + _SLIGHT**2) / scale).sum()
    return float(np.sqrt(1 + max(excess, 0)))
