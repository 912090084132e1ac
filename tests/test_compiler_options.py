"""The options that pkjax gives XLA's compiler."""

import re

import jax
import numpy as np
import pytest

import pkjax as pk
from pkjax._backend import compiler_options as _compiler_options
from pkjax._backend.compiler_options import cpu_options, known
from pkjax._backend.fused_loops import fused_loop
from pkjax.components.base import slots_first
from pkjax.run.chains import Chains
from pkjax.run.plan import make_plan


def test_an_option_that_the_compiler_has_dropped_is_left_out():
    kept = {"xla_gpu_autotune_level": 0}
    assert known(kept | {"xla_gpu_no_such_option": True}) == kept


def test_the_compiler_still_knows_the_options_of_a_sweep():
    assert known(cpu_options(rows=100)) == cpu_options(rows=100)


@pytest.mark.slow
def test_the_compiled_scan_is_one_function_and_the_loop_over_sweeps_is_not():
    """Were either otherwise, the sweep would be right and several times slower."""
    model = pk.Mixture(pk.PitmanYor(0.3, 1.0), pk.Normal(20, 0.01, 2, 1))
    with pk.kernels.shaped_for("cpu"):
        text = Chains(make_plan(model, pk.datasets.galaxy(), num_chains=32)).prepare().as_text()
    whole = re.findall(r' call\(.*xla_cpu_small_call="true".*op_name="([^"]*)"', text)
    assert any("jit(_sweep)" in name for name in whole), "see LAST_TESTED_JAXLIB"
    assert all("jit(_sweep)" in name or "jit(record_draw)" in name for name in whole)


def test_a_release_that_is_untested_is_given_no_mark_on_which_it_could_abort(monkeypatch):
    monkeypatch.setattr(_compiler_options, "LAST_TESTED_JAXLIB", (0, 0, 0))
    loop = jax.jit(lambda x: fused_loop(lambda: jax.lax.fori_loop(0, 3, lambda _, x: 2 * x, x)))
    assert "xla_cpu_small_call" not in loop.lower(1.0).as_text() and loop(1.0) == 8
    assert "xla_disable_hlo_passes" not in cpu_options()


def test_sums_over_a_few_columns_stay_out_of_the_library_that_is_slow_at_them():
    x = np.random.default_rng(0).normal(size=(976, 2)).astype(np.float32)
    params = {"loc": np.zeros((32, 2), np.float32), "scale": np.ones((32, 2), np.float32)}
    lowered = jax.jit(slots_first).lower(pk.Normal(0.0, 1.0, 2.0, 1.0), params, x)
    if "__ynn_fusion" not in lowered.compile().as_text():
        pytest.skip("This compiler does not hand them to YNNPACK.")
    assert "__ynn_fusion" not in lowered.compile(known(cpu_options())).as_text()
