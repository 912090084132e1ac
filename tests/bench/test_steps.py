"""The interpreter behind the documented counts of steps computes what the program does."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from benchmarks.steps import count


def halve_three_times_to_below_one(x):
    def halve(x, _):
        return lax.while_loop(lambda x: x >= 1, lambda x: x / 2, x) * 4, x

    return lax.scan(halve, x, length=3)


def test_a_loop_turns_until_its_slowest_lane_is_done():
    function, x = jax.vmap(halve_three_times_to_below_one), np.float32([3, 100])
    result, totals, _ = count(function, x)
    jax.tree.map(np.testing.assert_array_equal, result, jax.jit(function)(x))
    assert (totals["tested"], totals["turns"]) == (7 + 2 + 2, 7 + 2 + 2 + 3)


def test_only_the_branch_of_the_accelerator_counts():
    def function(x):
        return lax.platform_dependent(x, cpu=jnp.sin, default=lambda x: jnp.exp(x) + x)

    result, totals, _ = count(function, np.zeros(1000, np.float32))
    np.testing.assert_array_equal(result, 1)
    assert 8000 <= totals["written"] < 8100
