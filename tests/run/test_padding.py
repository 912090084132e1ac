"""Rows added to share a program change no posterior. Every enumeration of `pk.sample` has them."""

from functools import partial

import jax
import numpy as np
import numpyro.distributions as dist
import pytest

import pkjax as pk
from pkjax._backend.compiler_options import loops_may_be_marked
from pkjax.kernels.assignment import hybrid as assignment
from pkjax.run import chains
from pkjax.run.padding import (
    LONGEST_PADDED,
    can_be_padded,
    pad_labels,
    padded_length,
    rows_on_devices,
)
from pkjax.run.plan import make_plan
from pkjax.run.slots import law_of_clusters
from tests.exactness import POINTS, assert_partitions, run
from tests.reference import exact

BASE = (0.0, 0.2, 2.0, 1.0)
MODEL = pk.Mixture(pk.FiniteMixture(1.0, 0.2), pk.Normal(*BASE))


def test_few_lengths_are_compiled_and_none_is_half_again_too_long():
    lengths = np.array([padded_length(n) for n in range(16, 2049)])
    assert len(set(lengths)) == 15
    assert ((lengths >= np.arange(16, 2049)) & (lengths < 1.5 * np.arange(16, 2049))).all()


def test_rows_are_never_added_past_the_length_at_which_the_kernels_pass_over_them():
    assert padded_length(LONGEST_PADDED - 1) == LONGEST_PADDED
    labels = np.zeros((1, LONGEST_PADDED + 1), np.int32)
    assert not pad_labels(labels, LONGEST_PADDED + 1).any()
    with pytest.raises(AssertionError, match="padded"):
        pad_labels(labels[:, :5], LONGEST_PADDED + 1)


def test_one_scanned_column_has_fewer_lengths_still():
    def rows(n, sampler):
        return rows_on_devices(sampler(MODEL), np.zeros(n, np.float32))

    assert {rows(n, pk.kernels.hybrid) for n in range(97, 257)} == {256}
    assert rows(100, pk.kernels.collapsed) == 128
    assert rows(600, pk.kernels.hybrid) == 768


def test_what_a_user_wrote_never_sees_an_added_row():
    class Own(pk.Normal):
        pass

    usual = pk.kernels.hybrid(MODEL)
    assert can_be_padded(usual, POINTS)
    own_move = pk.kernels.Kernel(
        MODEL, 32, (*usual.moves, lambda key, state, model, x: (state, {}))
    )
    assert not can_be_padded(own_move, POINTS)
    assert not can_be_padded(pk.kernels.hybrid(pk.Mixture(MODEL.prior, Own(*BASE))), POINTS)


@pytest.mark.slow
@pytest.mark.thorough
def test_nearby_lengths_share_a_program_and_match_enumeration():
    programs = set()
    for n in (8, 5):
        post = run(MODEL, POINTS[:n], num_samples=300)
        truth = exact.posterior(exact.finite_mixture(1.0, 0.2), exact.normal(*BASE), POINTS[:n])
        assert_partitions(post.labels, *truth)
        own = chains.Chains(make_plan(MODEL, POINTS[:n], num_chains=128, capacity=12))
        own.sweep(1)
        assert own.state.labels.shape == (128, n) and own.plan.rows == 16
        programs.add(own._program.runtime_executable())
    assert len(programs) == 1


@pytest.mark.slow
@pytest.mark.thorough
def test_the_blocked_sweep_and_its_splits_pass_over_added_rows(monkeypatch):
    monkeypatch.setattr(assignment, "CPU_SCAN_CELLS", 0)
    monkeypatch.setattr(assignment, "CPU_BLOCK", 5)
    post = run(MODEL, POINTS[:7], sampler=partial(pk.kernels.hybrid, split_merge=2), capacity=11)
    truth = exact.posterior(exact.finite_mixture(1.0, 0.2), exact.normal(*BASE), POINTS[:7])
    assert_partitions(post.labels, *truth)


@pytest.mark.slow
def test_added_rows_that_are_assigned_fail(monkeypatch):
    monkeypatch.setattr(chains, "pad_labels", lambda labels, rows: chains.pad_rows(labels, rows, 1))
    truth = exact.posterior(exact.finite_mixture(1.0, 0.2), exact.normal(*BASE), POINTS)
    with pytest.raises(AssertionError, match="biased"):
        assert_partitions(run(MODEL, num_samples=300).labels, *truth)


# What each default program may have. Compiling takes some 20 ms for each.
@pytest.mark.slow
@pytest.mark.parametrize(
    ("sampler", "family", "most"),
    [
        ("hybrid", partial(pk.Normal.from_data), 185),
        pytest.param("hybrid", pk.MultivariateNormal.from_data, 520, marks=pytest.mark.thorough),
        pytest.param(
            "collapsed",
            partial(pk.MultivariateNormal.from_data, learn=True, resolution=0.1),
            470,
            marks=pytest.mark.thorough,
        ),
    ],
)
def test_the_default_programs_stay_small(sampler, family, most):
    x = np.random.default_rng(0).normal(size=(82, 4)).round(1)
    x = x[:, 0] if getattr(family, "func", None) == pk.Normal.from_data else x
    prior = pk.FiniteMixture() if sampler == "collapsed" else pk.PitmanYor(0.3, 1)
    own = chains.Chains(make_plan(pk.Mixture(prior, family(x)), x, sampler=sampler))
    own.sweep(1)
    fusions = own._program.as_text().count(" fusion(")
    # The bounds are for the oldest JAX. Later ones lack the older emitters, which fuse more.
    assert fusions <= most * (1 if jax.__version_info__ < (0, 11) else 1.5)


@pytest.mark.parametrize("prior", [pk.PitmanYor(0.5, 10), pk.DirichletProcess(3)])
def test_the_foreseen_law_of_the_clusters_is_their_own(prior):
    truth = exact.posterior(exact.pitman_yor(prior.sigma, prior.theta), lambda _: 0.0, POINTS)[0]
    law = law_of_clusters(*map(float, prior.like_pitman_yor()), len(POINTS))
    np.testing.assert_allclose(law, [0, *truth], atol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize(
    "prior",
    [
        pk.PitmanYor(0.5, 10),
        *(
            pytest.param(prior, marks=pytest.mark.thorough)
            for prior in [
                pk.PitmanYor(0.7, 3),
                pk.PitmanYor(dist.Beta(30, 30), 10),
                pk.NormalizedGeneralizedGamma(0.5, 20),
                pk.LogBeta(1, 25),
            ]
        ),
    ],
)
def test_a_prior_of_many_clusters_compiles_its_sweep_once(prior, compilations):
    model = pk.Mixture(prior, pk.Normal(20, 0.01, 2, 1))
    post = pk.sample(model, pk.datasets.galaxy(), num_chains=4, num_samples=800, progress=False)
    assert post.num_clusters.max() > 32
    assert sum("run_chunk" in name for name in compilations) == 1


@pytest.mark.parametrize(
    ("prior", "rows", "capacity", "needed", "wanted"),
    [
        (pk.DirichletProcess(1), 300, None, 48, 64),
        (pk.DirichletProcess(1), 300, 32, 48, 64),
        (pk.DirichletProcess(1), 300, 4, 16, 32),
        (pk.PitmanYor(0.5, 10), 82, 4, 16, 56),
        (pk.DirichletProcess(1), 3000, 4, 16, 16),  # long data's sweeps cost more than compiling
    ],
)
def test_short_data_that_outgrow_their_slots_skip_the_next_few(
    prior, rows, capacity, needed, wanted
):
    model = pk.Mixture(prior, pk.Normal(0, 1, 2, 1))
    plan = make_plan(model, np.arange(float(rows)), capacity=capacity)
    assert plan.grown(plan.capacity, needed) == wanted


@pytest.mark.skipif(not loops_may_be_marked(), reason="this jaxlib picks such loops by itself")
@pytest.mark.parametrize(("rows", "wide"), [(96, False), (512, False), (96, True)])
def test_the_scan_of_many_chains_is_one_function_at_any_length_that_it_takes(rows, wide):
    kernel = pk.kernels.hybrid(
        pk.Mixture(pk.DirichletProcess(1), pk.Normal(0, 1, 2, 1)), split_merge=0
    )
    x, keys = np.zeros(rows, float if wide else np.float32), jax.random.split(jax.random.key(0), 64)
    with pk.kernels.shaped_for("cpu"), jax.enable_x64(wide):
        states = jax.eval_shape(jax.vmap(kernel.init, (0, None)), keys, x)
        lowered = jax.jit(jax.vmap(kernel.step, (0, 0, None))).lower(keys, states, x)
    assert "xla_cpu_small_call" in lowered.as_text()
