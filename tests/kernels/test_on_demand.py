"""Work on demand gives one result, whichever way a platform schedules it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from pkjax._backend.on_demand import on_demand


@pytest.mark.parametrize("branch", ["cpu", "default"])
def test_only_the_chains_in_need_are_changed(monkeypatch, branch):
    monkeypatch.setattr(lax, "platform_dependent", lambda **branches: branches[branch]())

    def one(needed, own, shared):
        return on_demand(needed, lambda _: (own * shared, own + 1), (own, jnp.zeros_like(own)))

    own = np.arange(1.0, 6.0, dtype=np.float32)
    for_all = jax.jit(jax.vmap(one, (0, 0, None)))
    for needed in np.array([[1, 0, 0, 1, 1], [0, 0, 0, 0, 0], [0, 1, 0, 0, 0]], bool):
        expected = np.where(needed, 3 * own, own), np.where(needed, own + 1, 0)
        np.testing.assert_array_equal(for_all(needed, own, np.float32(3)), expected)
        alone = jax.jit(one)(needed[0], own[0], np.float32(3))
        np.testing.assert_array_equal(alone, np.array(expected)[:, 0])
