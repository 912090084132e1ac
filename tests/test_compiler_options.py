"""The options that pkjax gives XLA's compiler."""

import jax
import numpy as np
import pytest

import pkjax as pk
from pkjax._compiler_options import cpu_options, known
from pkjax.components.base import slots_first


def test_an_option_that_the_compiler_has_dropped_is_left_out():
    kept = {"xla_gpu_autotune_level": 0}
    assert known(kept | {"xla_gpu_no_such_option": True}) == kept


def test_sums_over_a_few_columns_stay_out_of_the_library_that_is_slow_at_them():
    x = np.random.default_rng(0).normal(size=(976, 2)).astype(np.float32)
    params = {"loc": np.zeros((32, 2), np.float32), "scale": np.ones((32, 2), np.float32)}
    lowered = jax.jit(slots_first).lower(pk.Normal(0.0, 1.0, 2.0, 1.0), params, x)
    if "__ynn_fusion" not in lowered.compile().as_text():
        pytest.skip("This compiler does not hand them to YNNPACK.")
    assert "__ynn_fusion" not in lowered.compile(known(cpu_options())).as_text()
