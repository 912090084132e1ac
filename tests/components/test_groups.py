import jax
import numpy as np
import pytest

import pkjax as pk
from pkjax.components.groups import Groups, pooled
from pkjax.kernels.state import NO_SLOT


@pytest.mark.parametrize("own_rows", [False, True])
def test_pooled_chains_keep_their_own_statistics(own_rows):
    """With weights, missing cells, empty slots and rows that only pad."""
    rng, chains, slots = np.random.default_rng(0), 5, 7
    x = np.float32(rng.normal(size=(chains, 30, 2)))
    x[rng.random(x.shape) < 0.1] = np.nan
    x = x if own_rows else x[[0] * chains]
    labels = rng.choice([0, 1, 4, 6, NO_SLOT], (chains, 30)).astype(np.int32)
    weights = np.float32(rng.integers(1, 4, 30))
    family = pk.Normal(0, 1, 2, 1, missing="integrate")

    def statistics(x, labels):
        return pooled(family.statistics, Groups(x, labels, slots, weights))

    each = jax.jit(jax.vmap(statistics, (0 if own_rows else None, 0)))
    found = np.stack(each(x if own_rows else x[0], labels), -1)
    for chain, slot, column in np.ndindex(chains, slots, 2):
        cells = np.repeat(x[chain, :, column], np.int32(weights) * (labels[chain] == slot))
        cells = cells[~np.isnan(cells)].astype(float)
        truth = [len(cells), cells.mean(), len(cells) * cells.var()] if len(cells) else [0, 0, 0]
        np.testing.assert_allclose(found[chain, slot, column], truth, atol=1e-5)
