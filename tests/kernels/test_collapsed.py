"""The collapsed sampler's two moves, each alone, against enumeration."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import pkjax as pk
from pkjax._backend.compiler_options import loops_may_be_marked
from pkjax._backend.fused_loops import fused_loop, when
from pkjax.kernels import moves
from pkjax.kernels.assignment.collapsed import assign_collapsed
from pkjax.kernels.assignment.hybrid import assign
from pkjax.kernels.split_merge import sequential as allocation
from pkjax.kernels.split_merge.sequential import Allocate
from tests.components.cases import CASES
from tests.exactness import assert_partitions, lognormal_tilt, switched_chains, thorough_unless
from tests.reference import exact

# A prior and a family enter the moves apart, so each needs one program and not each pair.
PRIORS = {
    "MultivariateNormal": (pk.FiniteMixture(), exact.finite_mixture),
    "Normal": (pk.PitmanYor(0.3, 0.7), partial(exact.pitman_yor, 0.3, 0.7)),
    "Product": (pk.LogBeta(0.5, 3.0), partial(exact.log_beta, 0.5, 3.0)),
    "Categorical": (
        pk.NormalizedGeneralizedGamma(0.6, 2.0),
        partial(exact.generalized_gamma, 0.6, 2.0),
    ),
    "NormalKnownVariance": (
        pk.StablePK(0.4, lognormal_tilt),
        partial(exact.stable, 0.4, lognormal_tilt),
    ),
    "Poisson": (
        pk.FiniteMixture(0.7, components=3),
        partial(exact.finite_mixture, 0.7, components=3),
    ),
    "LinearRegression": (pk.DirichletProcess(1.5), partial(exact.pitman_yor, 0, 1.5)),
}
USUAL = ("MultivariateNormal",)


def prepared(name, label_moves):
    (component, x, evidence), (prior, law) = CASES[name], PRIORS[name]
    run = switched_chains(pk.Mixture(prior, component), x, (moves.update_latent,), label_moves)
    return run, exact.posterior(law(), evidence, x)


@pytest.mark.slow
@pytest.mark.parametrize("name", thorough_unless(USUAL.__contains__, PRIORS))
def test_every_family_and_prior_matches_enumeration_with_either_move(name):
    run, truth = prepared(name, (Allocate(3), assign_collapsed))
    assert_partitions(run(True, False), *truth, worst_error=0.015)
    assert_partitions(run(False, True), *truth)


@pytest.mark.slow
@pytest.mark.thorough
@pytest.mark.vital
def test_a_split_that_forgets_the_chance_of_its_own_dealing_fails(monkeypatch):
    monkeypatch.setattr(allocation.jax.nn, "softplus", jnp.zeros_like)
    run, truth = prepared("Poisson", (Allocate(3),))
    with pytest.raises(AssertionError, match="biased"):
        assert_partitions(run(True), *truth, worst_error=0.015)


@pytest.mark.slow
def test_giving_up_early_on_a_hopeless_merge_changes_no_outcome(monkeypatch):
    x = np.random.default_rng(0).normal(np.repeat([0, 2, 30], 8)).astype(np.float32)
    model = pk.Mixture(pk.DirichletProcess(2), pk.Normal(0, 0.01, 2, 1))
    kernel = pk.kernels.Kernel(model, 25, (Allocate(2),))

    def labels():
        def sweep(state, key):
            state = kernel.step(key, state, x)[0]
            return state, state.labels

        with pk.kernels.shaped_for("cpu"):
            start = kernel.init(jax.random.key(0), x)
            return np.asarray(
                jax.lax.scan(sweep, start, jax.random.split(jax.random.key(1), 1000))[1]
            )

    early = labels()
    monkeypatch.setattr(allocation, "by_platform", lambda cpu, default: default())
    np.testing.assert_array_equal(early, labels())
    assert (np.diff([len(set(own)) for own in early]) < 0).sum() > 20  # merges that passed


@pytest.mark.slow
@pytest.mark.thorough
@pytest.mark.vital
def test_a_row_that_counts_itself_fails(monkeypatch):
    usual = pk.Normal.log_predictive
    monkeypatch.setattr(pk.Normal, "log_predictive", lambda *a: usual(*a[:3], a[3] & False))
    run, truth = prepared("Normal", (assign_collapsed,))
    with pytest.raises(AssertionError, match="biased"):
        assert_partitions(run(True), *truth)


@pytest.mark.slow
@pytest.mark.parametrize("columns", [15, pytest.param(70, marks=pytest.mark.thorough)])
def test_a_cache_keeps_its_digits_through_hundreds_of_rows(columns):
    random = np.random.default_rng(0)
    x = random.normal(size=(400, 1)) + 0.05 * random.normal(size=(400, columns))
    base = (np.zeros(columns), 0.1, columns + 2.0, 0.01 * np.eye(columns))
    family, rows = pk.MultivariateNormal(*base), jnp.asarray(x, jnp.float32)

    def shift(cache, step):
        return family.shift_row(cache, rows[step[0]], jnp.full(16, step[1])), None

    @jax.jit
    def after_coming_and_going():
        steps = np.r_[:400, 200:400], np.repeat(np.float32([1, -1]), [400, 200])
        empty = family.cache_statistics(family.no_statistics(16, rows))
        cache = fused_loop(lambda: jax.lax.scan(shift, empty, steps)[0])
        return [family.log_predictive(cache, rows[i], jnp.full(16, i < 200))[0] for i in (0, 399)]

    evidence = exact.multivariate_normal(*base)
    inside = evidence(x[:200]) - evidence(x[1:200])
    outside = evidence(x[[*range(200), 399]]) - evidence(x[:200])
    assert after_coming_and_going() == pytest.approx([inside, outside], abs=2e-4 * columns)


def test_a_plain_loop_is_one_function_and_one_that_calls_a_library_is_left_alone():
    def loop(change, x):
        step = lambda i, x: when(i % 2 == 0, change, x)  # noqa: E731
        return fused_loop(lambda: jax.lax.fori_loop(0, 4, step, x))

    x = np.arange(10_000, 0, -1, dtype=np.float32).reshape(2, -1)
    cases = [
        (lambda x: 2 * x, 4 * x, True),
        (jnp.sort, np.sort(x), False),
        (lambda x: 0 * x + x.max(), np.ones_like(x) * x[:, :1], False),
    ]
    for change, wanted, marked in cases:
        with pk.kernels.shaped_for("cpu"):
            lowered = jax.jit(jax.vmap(partial(loop, change))).lower(x)
        assert ("xla_cpu_small_call" in lowered.as_text()) == (marked and loops_may_be_marked())
        np.testing.assert_array_equal(lowered.compile()(x), wanted)


def test_a_family_that_is_not_conjugate_is_refused():
    import numpyro.distributions as dist

    family = pk.Custom({"loc": dist.Normal(0, 3)}, lambda loc: dist.StudentT(4, loc, 1))
    with pytest.raises(ValueError, match=r"conjugate.*hybrid"):
        pk.sample(pk.Mixture(pk.DirichletProcess(1), family), [0.0, 1.0], sampler="collapsed")


def test_moves_in_an_order_that_reads_what_is_stale_are_refused():
    model = pk.Mixture(pk.DirichletProcess(1), pk.Normal(0, 1, 2, 1))
    with pytest.raises(
        ValueError, match="assign needs the params, which assign_collapsed has left"
    ):
        pk.kernels.Kernel(model, 8, (assign_collapsed, moves.draw_masses, assign))
