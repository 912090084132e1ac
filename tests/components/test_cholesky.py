"""Factors and solves, by loops and by the library, against NumPy."""

import re

import jax
import numpy as np
import pytest

from pkjax.components.maths.cholesky import cholesky, solve


def factor_and_solve(matrices):
    lower = cholesky(matrices)
    return lower, solve(lower, solve(lower, matrices), transposed=True)


@pytest.mark.parametrize("d", [5, 40])
def test_they_match_numpy_and_give_a_cpus_library_no_batch(d):
    rows = np.random.default_rng(0).normal(size=(2, 3, 4 * d, d))
    matrices = (rows.mT @ rows).astype(np.float32)
    lowered = jax.jit(jax.vmap(factor_and_solve)).lower(matrices)
    lower, identity = lowered.compile()(matrices)
    np.testing.assert_allclose(lower, np.linalg.cholesky(matrices), atol=1e-4)
    np.testing.assert_allclose(identity, np.broadcast_to(np.eye(d), matrices.shape), atol=1e-4)
    # Batches from two threads at once can each wait for the other for ever.
    operands = re.findall(r"@lapack.* : \(tensor<(.*?)xf32", lowered.as_text())
    assert set(operands) == ({"40x40"} if d == 40 else set())
