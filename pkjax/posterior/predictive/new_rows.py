"""Rows from the posterior predictive."""

from typing import Any

import numpy as np
import psutil
from jaxtyping import Float

from pkjax._checks import as_count, as_generator
from pkjax.components.distributions.discrete import pick
from pkjax.posterior.atoms import HostAtoms, Sampled
from pkjax.posterior.draws import blocks

_COPIES = 4  # of the new rows that are held at once, at most


def new_rows(sampled: Sampled, n: int, seed: Any, covariates: Any) -> Float[np.ndarray, "n d"]:
    """Encoded rows, each from a stored draw of its own, picked at random."""
    n, random = as_count("n", n), as_generator(seed)
    if 8 * _COPIES * n * sampled.rows.shape[1] > psutil.virtual_memory().total:
        raise ValueError(f"{n:,} rows would not fit in memory. Draw fewer at a time.")
    rows = _templates(sampled, n, random, covariates)
    atoms = HostAtoms(sampled, None, sampled.draws.surplus.size)
    weights = np.c_[atoms.weights, atoms.surplus]
    for some in blocks(n, sampled.atom_size + weights.shape[1], 2**22):
        part = rows[some]
        draws = random.integers(atoms.num_draws, size=len(part))
        slots = pick(random, weights, draws)
        new = slots == atoms.weights.shape[1]
        assigned = [atoms.numbers[draws[~new], slots[~new]]] * len(atoms.occupied)
        each = (~new, atoms.occupied, assigned), (new, atoms.fresh, atoms.fresh_numbers(draws[new]))
        for chosen, laws_of, numbers in each:
            for (places, laws), own in zip(laws_of, numbers, strict=True):
                if len(own):
                    at = np.ix_(chosen, places)
                    part[at] = laws.draw(random, own, part[at])
    return rows


def _templates(
    sampled: Sampled, n: int, random: np.random.Generator, covariates: Any
) -> Float[np.ndarray, "n d"]:
    """Each column's commonest cell, but for the covariates: those given, or some of the data's."""
    x, places = sampled.rows, sampled.component.covariate_places(sampled.data)
    rows = np.tile([_commonest(column) for column in x[:: -(-len(x) // 10_000)].T], (n, 1))
    if covariates is not None:
        given = sampled.component.encode_covariates(covariates, sampled.data)
        if len(given) not in (1, n):
            raise ValueError(
                f"covariates has {len(given):,} rows. Give one, or one for each of the {n:,} drawn."
            )
        rows[:, places] = given[:, places]
    elif places:
        rows[:, places] = x[random.integers(len(x), size=(n, 1)), places]
    return rows


def _commonest(cells: np.ndarray) -> float:
    values, counts = np.unique(cells, return_counts=True, equal_nan=False)
    return float(values[counts.argmax()])
