"""A sweep that the host makes in stages gives the draws of one program."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from pkjax._backend.hints import hints
from pkjax.fitting.choice import choose
from pkjax.fitting.tables import plan_for
from pkjax.kernels import Kernel
from pkjax.kernels.effects import effects
from pkjax.random.basic import uniform
from pkjax.run.driver import _posterior_of
from pkjax.run.loop import run_stages
from pkjax.run.plan import make_plan
from pkjax.run.schedule import Schedule
from pkjax.run.stages import Staged
from tests.run.toy import X, assert_same_draws, level_masses, toy_model, walk

pytestmark = pytest.mark.slow


@hints(in_turn=True, ends_stage=True)
@effects()
def first(*arguments):
    return walk(*arguments)


def second(key, state, model, x):
    u = uniform(key, (), x.dtype)
    report = {"acceptance_rate": u, "exhausted": u < 0.1}
    return state._replace(log_masses=jnp.full_like(state.log_masses, u)), report


def in_two(model, capacity):
    return Kernel(model, capacity, (first, second), setup=(level_masses,))


def run(in_stages, every_core=False, **levels):
    options = {"num_chains": 5, "capacity": 16, "init": 3, "devices": jax.devices()[0]}
    plan = make_plan(toy_model(**levels), X, sampler=in_two, every_core=every_core, **options)
    done = run_stages(replace(plan, in_stages=in_stages), [Schedule(20, 200, 3)], None, False)
    assert isinstance(done.chains.prepare(), Staged) == in_stages
    return _posterior_of(done, 0.0, 0), done.counters


@pytest.mark.parametrize("every_core", [False, True])
def test_stages_give_the_same_draws_and_counts_as_slots_grow(every_core):
    levels = {"ceiling": 20.0, "exhausted_level": 12.0}
    (staged, counters), (whole, expected) = run(True, every_core, **levels), run(False, **levels)
    assert_same_draws(staged, whole, rtol=1e-6)
    assert counters == expected and counters.exhausted > 0 and staged.run.capacity > 16


def test_stages_stop_at_the_same_fault():
    messages = set()
    for in_stages in (False, True):
        with pytest.raises(FloatingPointError, match="not finite in sweep") as caught:
            run(in_stages, nan_level=8.0)
        messages.add(str(caught.value))
    assert len(messages) == 1


@pytest.mark.parametrize(("shape", "wanted"), [((30, 2), False), ((2000, 12), True)])
def test_only_a_dear_sweep_is_made_in_stages(shape, wanted, monkeypatch):
    monkeypatch.setattr("pkjax._backend.placement.usable_cores", lambda: 4)
    choice = choose(np.random.default_rng(0).normal(size=shape), None, None)
    assert plan_for(choice, 0, None, jax.devices()[:1]).in_stages == wanted
