"""What the missing cells would have held."""

import numpy as np
from jaxtyping import Float

from pkjax.posterior.atoms import HostAtoms, Sampled
from pkjax.posterior.draws import blocks

_USUAL_WORK = 2**21  # draws x cells of the incomplete rows


def imputed(sampled: Sampled, max_draws: int | None) -> Float[np.ndarray, "rows d"]:
    """The encoded rows, each missing cell with its mean under the atoms at which its row sat.

    The labels were drawn given all the data, so the mean over draws is the posterior's.
    """
    x, gaps = sampled.rows.copy(), np.isnan(sampled.rows)
    if not gaps.any():
        return x
    usual = _USUAL_WORK // (gaps.any(1).sum() * x.shape[1])
    atoms = HostAtoms(sampled, max_draws, usual, assigned=True)
    random, largest = np.random.default_rng(0), np.fmax.reduce(x)
    for places, laws in atoms.occupied:
        incomplete = np.flatnonzero(gaps[:, places].any(1))
        for some in blocks(len(incomplete), atoms.num_draws * sampled.atom_size, 2**21):
            at = np.ix_(incomplete[some], places)
            filled = laws.fill(random, atoms.of_rows(incomplete[some]), x[at], largest[places])
            x[at] = np.where(gaps[at], filled, x[at])
    return x
