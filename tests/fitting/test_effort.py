"""How much `pk.fit` spends on compiling."""

import jax
import numpy as np
import pytest

from pkjax.fitting.choice import choose
from pkjax.fitting.tables import plan_for


@pytest.mark.parametrize(
    ("rows", "capacity", "needed", "wanted"),
    [
        (500, 32, 48, 128),
        (500, 128, 256, 256),
        (30, 24, 32, 32),  # a slot for each row is enough
        (5000, 24, 32, 32),  # a long table's sweeps cost more than compiling does
    ],
)
def test_a_short_table_grows_by_enough_slots_to_be_worth_compiling(rows, capacity, needed, wanted):
    x = np.random.default_rng(0).normal(size=rows)
    plan = plan_for(choose(x, None, None), 0, None, jax.devices())
    assert plan.grown(capacity, needed) == wanted
