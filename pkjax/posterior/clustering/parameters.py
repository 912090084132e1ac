"""Each cluster's parameters, with intervals.

Slots are numbered afresh in each draw, so a cluster is known by its rows. In a draw it consists of
the component that holds most of its rows, and of any others that have most of theirs in it.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Float, Int

from pkjax.components.distributions.base import Pools, Quantity
from pkjax.posterior.atoms import HostAtoms, Sampled
from pkjax.posterior.draws import blocks

if TYPE_CHECKING:
    import pandas as pd

_USUAL_DRAWS = 4000
_USUAL_WORK = 2**26  # draws x rows
_USUAL_NUMBERS = 2**23  # draws x clusters x parameters
# The parameters of a further component with fewer rows tell of the base, and not of the cluster.
_FEWEST_ROWS = 5


def parameters(
    sampled: Sampled,
    labels: Int[np.ndarray, " rows"],
    names: Sequence[str],
    prob: float,
    max_draws: int | None,
) -> "pd.DataFrame":
    """What `Clustering.parameters` documents."""
    import pandas as pd

    size = int(labels.max()) + 1
    usual = min(_USUAL_WORK // len(labels), _USUAL_NUMBERS // (size * sampled.atom_size))
    atoms = HostAtoms(sampled, max_draws, min(usual, _USUAL_DRAWS), assigned=True)
    pools, weights = _pools(atoms, labels, size)
    found, largest = [Quantity("weight", None, weights)], np.fmax.reduce(sampled.rows)
    for places, laws in atoms.occupied:
        found += laws.quantities(pools, [names[j] for j in places], largest[places])
    values = np.stack([quantity.values for quantity in found], 1).reshape(atoms.num_draws, -1)
    low, high = np.quantile(values, [(1 - prob) / 2, (1 + prob) / 2], axis=0)
    return pd.DataFrame(
        {
            "cluster": np.repeat(np.arange(size), len(found)),
            "parameter": [quantity.parameter for quantity in found] * size,
            "column": [quantity.column or "" for quantity in found] * size,
            "mean": values.mean(0),
            "low": low,
            "high": high,
        }
    )


def _pools(
    atoms: HostAtoms, labels: np.ndarray, size: int
) -> tuple[Pools, Float[np.ndarray, " pools"]]:
    """The atoms of each cluster in each draw, and their weight. Pools run through the clusters."""
    from scipy import sparse

    atom, cluster, shared = _overlaps(atoms, labels, size)
    pool = atoms.draw[atom] * size + cluster
    is_main, is_home = _largest_of_each(pool, shared), _largest_of_each(atom, shared)
    # An atom that is the main one of several clusters parts its weight among them.
    claim = shared * (is_main | is_home)
    weights = atoms.atom_weights[atom] * claim / np.bincount(atom, claim)[atom]
    shares = np.maximum(weights, 1e-300) * (is_main | (shared >= _FEWEST_ROWS))
    shares /= np.bincount(pool, shares)[pool]
    shape, kept = (atoms.num_draws * size, len(atoms.draw)), shares > 0
    pools = sparse.csr_array((shares[kept], (pool[kept], atom[kept])), shape)
    return pools, np.bincount(pool, weights)


def _overlaps(atoms: HostAtoms, labels: np.ndarray, size: int) -> tuple[Any, Any, Any]:
    """Each atom and cluster that share rows, and how many."""
    pairs, counts, rows = [], [], np.arange(len(labels))
    for some in blocks(atoms.num_draws, len(labels) + size * atoms.weights.shape[1]):
        cells = (atoms.of_rows(rows, some) * size + labels).ravel()
        tally = np.bincount(cells - cells.min())
        pairs.append(np.flatnonzero(tally) + cells.min())
        counts.append(tally[tally > 0])
    return *np.divmod(np.concatenate(pairs), size), np.concatenate(counts)


def _largest_of_each(keys: np.ndarray, values: np.ndarray) -> np.ndarray:
    """A mask of one entry for each key, which has its largest value."""
    order, mask = np.lexsort((-values, keys)), np.zeros(len(keys), bool)
    mask[order[np.unique(keys[order], return_index=True)[1]]] = True
    return mask
