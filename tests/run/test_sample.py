"""Chunks, slots, stored draws and faults in a run on one device."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import pkjax as pk
from pkjax._backend.arrays import narrowest_int
from pkjax.kernels import State
from pkjax.run import loop, schedule
from pkjax.run.chains import Chains
from pkjax.run.plan import make_plan
from pkjax.run.slots import capacity_above, resize, with_room
from tests.exactness import EXACT, POINTS, assert_partitions, build, run
from tests.run.toy import GROWER, X, assert_same_draws, run_toy, toy_model, walker

LONG = {"num_samples": 600}


@given(st.integers(0, 40), st.integers(1, 4), st.integers(1, 50))
def test_every_draw_is_the_sweep_that_it_should_be(num_warmup, thin, num_samples):
    every = run_toy(num_warmup=0, num_samples=240)
    post = run_toy(num_warmup=num_warmup, thin=thin, num_samples=num_samples)
    sweeps = num_warmup + thin * np.arange(1, num_samples + 1) - 1
    np.testing.assert_array_equal(post.num_clusters, every.num_clusters[:, sweeps])
    np.testing.assert_array_equal(post.labels, every.labels[:, sweeps])
    np.testing.assert_array_equal(post.largest_cluster, -(-60 // post.num_clusters))
    rates = every._traces.rates["acceptance_rate"][:, sweeps[:, None] - np.arange(thin)].mean(-1)
    np.testing.assert_allclose(post._traces.rates["acceptance_rate"], rates, rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("thin", [1, 3])
def test_no_draw_comes_from_a_sweep_that_overflowed(thin):
    grown, roomy = (
        run_toy(toy_model(ceiling=40.0), capacity=c, thin=thin, **LONG) for c in (16, 48)
    )
    assert grown.num_clusters.max() >= 24
    np.testing.assert_array_equal(grown.labels, roomy.labels)
    np.testing.assert_array_equal(grown.params["mark"][..., -1], roomy.params["mark"][..., 0])
    np.testing.assert_array_equal((grown.weights > 0).sum(-1), grown.num_clusters)
    assert grown.weights.shape == (5, 600, grown.run.capacity)


def test_draws_do_not_depend_on_where_chunks_begin(monkeypatch):
    usual = run_toy(GROWER, num_warmup=150, **LONG)
    monkeypatch.setattr(loop, "SECONDS_PER_CHUNK", 0.0)
    assert_same_draws(usual, run_toy(GROWER, num_warmup=150, **LONG))


@pytest.mark.slow
def test_a_chain_does_not_depend_on_how_many_there_are():
    few, more = run_toy(init=None), run_toy(init=None, num_chains=20)
    np.testing.assert_array_equal(few.labels, more.labels[:5])
    assert len(np.unique(more.params["mark"][:, 0, 0])) == 20


def test_warm_up_leaves_room_above_its_peak():
    post = run_toy(toy_model(ceiling=15.0), num_warmup=400)  # never overflows 16 slots
    assert post.run.capacity == 32 >= with_room(15)


@pytest.mark.slow
def test_slots_are_given_back_only_where_that_pays(monkeypatch):
    options = {"init": 40, "capacity": None, "num_warmup": 40}
    kept = run_toy(**options)
    monkeypatch.setattr(schedule, "SECONDS_WORTH_COMPILING", 0.0)
    shrunk, floored = run_toy(**options), run_toy(**options | {"capacity": 32})
    assert [post.run.capacity for post in (kept, shrunk, floored)] == [48, 16, 32]
    np.testing.assert_array_equal(kept.labels, shrunk.labels)


@given(st.integers(0, 2**32 - 1), st.integers(6, 30))
def test_resizing_keeps_each_row_with_its_parameters_and_mass(seed, capacity):
    generator = np.random.default_rng(seed)
    labels = generator.integers(0, 20, (3, 5), np.int32)
    counts = (labels[..., None] == np.arange(20)).sum(1)
    params = {"loc": generator.random((3, 20, 2))}
    old = State(labels, counts, params, generator.random((3, 20)), None, (), {})
    new, chain = resize(old, capacity), np.arange(3)[:, None]
    for before, after in zip(jax.tree.leaves(old[1:4]), jax.tree.leaves(new[1:4]), strict=True):
        assert after.shape[1] == capacity
        np.testing.assert_array_equal(after[chain, new.labels], before[chain, old.labels])
    np.testing.assert_array_equal(new.counts, (new.labels[..., None] == np.arange(capacity)).sum(1))


@pytest.mark.thorough
def test_new_slots_hold_draws_from_the_prior():
    model = pk.Mixture(pk.PitmanYor(0.3, 1.0), pk.NormalKnownVariance(0.0, 1.0, 1.0))
    plan = make_plan(model, POINTS, num_chains=128, capacity=16)
    chains = Chains(plan)
    old = chains.state
    chains.resize(48)
    new, held = chains.state, old.counts > 0
    np.testing.assert_array_equal(new.log_masses[:, :16][held], old.log_masses[held])
    np.testing.assert_array_equal(new.params["loc"][:, :16][held], old.params["loc"][held])
    base = plan.problem.working.component
    locs = (new.params["loc"][:, 16:].ravel() - base.loc) / base.loc_scale
    assert stats.kstest(locs, "norm").pvalue > 1e-6
    assert stats.kstest(np.exp(new.log_masses[:, 16:].ravel()), stats.gamma(0.7).cdf).pvalue > 1e-6


@given(st.integers(0, 10**6))
def test_capacities_hold_their_clusters(num_clusters):
    capacity = capacity_above(num_clusters)
    assert num_clusters < capacity <= max(16, 1.5 * num_clusters)
    assert np.iinfo(narrowest_int(capacity)).max >= capacity


@pytest.mark.slow
@pytest.mark.parametrize("budget", [1, 3e5])
@pytest.mark.thorough
def test_stored_draws_are_thinned_evenly_to_the_budget(budget):
    whole, post = run_toy(GROWER, **LONG), run_toy(GROWER, memory_budget=budget, **LONG)
    index = post._draws.index
    size = sum(a.nbytes for a in jax.tree.leaves(post._draws[1:]))
    assert budget / 4 < size <= budget / 2 or len(index) == 1
    assert len(index) < 600 and len(set(np.diff([*index, index[-1] + index[1:2].sum()]))) == 1
    np.testing.assert_array_equal(post.num_clusters, whole.num_clusters)
    jax.tree.map(
        lambda some, all_: np.testing.assert_array_equal(some, all_[:, index]),
        post._draws[1:],
        whole._draws[1:],
    )


def test_exhausted_loops_are_counted_and_passed_on():
    every = run_toy(num_warmup=0, num_samples=120).num_clusters >= 5
    with pytest.warns(RuntimeWarning, match="reached its bound"):
        post = run_toy(toy_model(exhausted_level=5.0), num_samples=50, thin=2)
    assert post.run.exhausted_sweeps == every[:, 20:].sum() > 0
    assert f"in {every[:, :20].sum()} sweeps of warm-up" in post.run.notes[0]


@pytest.mark.parametrize(
    ("level", "error", "cure"),
    [("work_level", RuntimeError, "work_limit="), ("nan_level", FloatingPointError, "not finite")],
)
def test_a_fault_stops_the_run_at_its_sweep(level, error, cure):
    sweep, chain = np.argwhere(run_toy(num_warmup=0).num_clusters.T >= 9)[0]
    with pytest.raises(error, match=cure) as fault:
        run_toy(toy_model(**{level: 9.0}), num_warmup=0, thin=7)
    assert f"sweep {sweep + 1} of chain {chain}" in str(fault.value)


def test_progress_goes_to_standard_error(capsys):
    run_toy(progress=True)
    shown = capsys.readouterr()
    assert "120/120" in shown.err and not shown.out
    run_toy()
    assert not capsys.readouterr().err


def test_every_transfer_is_one_that_the_run_asks_for():
    plan = make_plan(GROWER, X, num_chains=5, sampler=walker, capacity=16, init=3)
    with jax.transfer_guard("disallow"):
        assert Chains(plan).advance(5, thin=2).sweeps == 10


def test_chains_can_be_driven_by_hand(compilations):
    chains = Chains(make_plan(GROWER, X, num_chains=5, sampler=walker, capacity=16, init=3))
    chains.sweep(600)
    compilations.clear()
    chains.set_prior(pk.PitmanYor(0.5, 2.0))
    chains.sweep(1)
    assert not compilations
    expected = run_toy(GROWER, num_warmup=600, num_samples=1).labels[:, 0]
    np.testing.assert_array_equal(chains.state.labels, expected)


@pytest.mark.slow
def test_a_second_call_compiles_nothing(compilations):
    model = pk.Mixture(pk.PitmanYor(0.3, 1.0), pk.Normal(0, 0.1, 2, 1))
    first = run(model, num_chains=3, capacity=11, num_warmup=5, num_samples=5)
    assert compilations == ["jit(start_chains)", "jit(run_chunk)"]
    other = pk.Mixture(pk.PitmanYor(0, 2), pk.Normal(5, 1, 3, 2))
    options = {"seed": 9, "num_warmup": 0, "num_samples": 300, "thin": 2, "init": 4}
    second = run(other, [*range(8)], num_chains=3, capacity=11, **options)
    assert len(compilations) == 2
    assert first.run.compile_seconds > 0 and second.run.sampling_seconds > 0


@pytest.mark.thorough
def test_chains_that_grow_from_two_slots_are_exact():
    cases = [case for case in EXACT["cases"] if "Normal" in case["component"]]
    case = next(case for case in cases if "PitmanYor" in case["prior"])
    model = pk.Mixture(build(case["prior"]), build(case["component"]))
    post = run(model, POINTS, capacity=2)
    assert post.run.capacity > 2
    assert_partitions(post.labels, case["p_num_clusters"], case["p_together_with_next"])
