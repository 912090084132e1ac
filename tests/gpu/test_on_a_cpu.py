"""An accelerator's sweeps, run on a CPU."""

from functools import partial

import jax
import numpy as np
import pytest
from scipy import stats

import pkjax as pk
from pkjax.bench import Report, exactness
from pkjax.bench.launches import Launches, count_launches
from pkjax.components.groups import Groups
from pkjax.kernels.assignment import hybrid as assignment
from pkjax.random.basic import log_gamma
from pkjax.run.arguments import sampler_name
from tests.components.cases import CASES
from tests.exactness import POINTS, assert_partitions, run, thorough_unless
from tests.reference import exact
from tests.run.toy import GROWER, assert_same_draws, run_toy

pytestmark = pytest.mark.filterwarnings("ignore:On this accelerator")

SWEEPS = [
    ("hybrid", "Normal"),
    (partial(pk.kernels.hybrid, split_merge=1), "MultivariateNormal"),
    ("collapsed", "Product"),
    ("marginal", "Normal"),
    ("hybrid_slice", "Poisson"),
    ("conditional", "NormalKnownVariance"),
]


@pytest.mark.slow
@pytest.mark.vital
@pytest.mark.parametrize(
    "case",
    thorough_unless(lambda case: case is SWEEPS[0], SWEEPS),
    ids=lambda case: f"{sampler_name(case[0])}-{case[1]}",
)
def test_the_sweeps_are_exact(case):
    sampler, family = case
    component, x, evidence = CASES[family]
    model = pk.Mixture(pk.PitmanYor(0.2, 0.7), component)
    with pk.kernels.shaped_for("plain"):
        post = run(model, x, sampler=sampler, num_chains=32, num_warmup=30, num_samples=600)
    assert_partitions(post.labels, *exact.posterior(exact.pitman_yor(0.2, 0.7), evidence, x))


@pytest.mark.slow
@pytest.mark.parametrize("budget", [2**30, 2**17])
def test_one_loop_that_packs_and_thins_its_draws_gives_those_of_two(budget):
    options = {"thin": 3, "num_samples": 203, "memory_budget": budget}
    with pk.kernels.shaped_for("plain"):
        post = run_toy(GROWER, **options)
    assert post.run.capacity > 16 and (len(post.stored_draws) < 203) == (budget < 2**30)
    assert_same_draws(post, run_toy(GROWER, **options), rtol=1e-6)


def in_both_shapes(function, *arguments):
    for shape in ("cpu", "plain"):
        with pk.kernels.shaped_for(shape):
            yield jax.jit(function)(*arguments)


def test_tries_made_at_once_give_the_gamma_variates_of_the_loop():
    shapes = np.tile(np.float32([0.01, 0.7, 1, 3, 1e6, 0, np.nan]), 2000)
    np.testing.assert_allclose(*in_both_shapes(log_gamma, jax.random.key(0), shapes), 1e-4, 1e-5)


@pytest.mark.parametrize("rows", [2049, 300_001])
def test_blocks_summed_at_once_count_each_row_once(rows):
    random = np.random.default_rng(0)
    x, labels = random.integers(5, size=rows).astype(np.float32), random.integers(3, size=rows)
    for sums in in_both_shapes(lambda: Groups(x, labels, 4).sum(lambda x, _: x)):
        np.testing.assert_array_equal(sums, np.bincount(labels, x, 4))


@pytest.mark.parametrize("d", [1, 5, 17])
def test_the_written_out_likelihood_is_the_multivariate_normals(d):
    random = np.random.default_rng(d)
    whitener = np.tril(random.normal(0, 0.3, (3, d, d)), -1) + np.eye(d) * random.uniform(1, 2, d)
    params, x = {"loc": random.normal(size=(3, d)), "whitener": whitener}, random.random((9, d))
    family = pk.MultivariateNormal(np.zeros(d), 1, d + 2, np.eye(d))
    laws = map(stats.multivariate_normal, params["loc"], np.linalg.inv(whitener.mT @ whitener))
    truth = np.stack([law.logpdf(x) for law in laws], 1)
    for found in in_both_shapes(family.log_likelihood, params, x):
        np.testing.assert_allclose(found, truth, rtol=1e-4)


@pytest.mark.thorough
def test_a_sampler_that_would_wait_names_the_one_to_use():
    model = pk.Mixture(pk.DirichletProcess(1.0), pk.NormalKnownVariance(0, 1, 1))
    with pk.kernels.shaped_for("plain"), pytest.warns(UserWarning, match="sampler='hybrid'"):
        run(model, POINTS, sampler="conditional", num_chains=2, num_warmup=0, num_samples=2)


def test_a_shape_must_be_one_that_exists(monkeypatch):
    monkeypatch.setenv("PKJAX_SHAPE", "gpu")
    with pytest.raises(ValueError, match="PKJAX_SHAPE must be 'cpu', or 'plain' for a GPU"):
        run_toy()


HLO = """
%short (p: f32[]) -> f32[] {
  %a = f32[8]{0} fusion(%p), kind=kLoop, calls=%inner
  ROOT %b = (f32[8]{0}) tuple(%a)
}
%test (p: f32[]) -> pred[] {
  ROOT %c = pred[] fusion(%p), kind=kLoop, calls=%inner
}
%sweep (p: f32[]) -> f32[] {
  %d = (f32[8]{0}) while(%p), condition=%test, body=%short, {"known_trip_count":{"n":"7"}}
  %e = (f32[8]{0}) while(%p), condition=%test, body=%short
  %f = f32[8]{0} custom-call(%p), custom_call_target="library"
  ROOT %g = f32[8]{0} bitcast(%f)
}
ENTRY %main (p: f32[]) -> f32[] {
  %h = f32[8]{0} copy(%p)
  ROOT %i = (f32[8]{0}) while(%h), condition=%test, body=%sweep
}
"""


def test_loops_are_multiplied_out_and_their_tests_counted():
    assert count_launches(HLO, outer_loop=True) == Launches(7 + 2 + 1 + 1, 2, 1)
    assert count_launches(HLO) == Launches(12, 2, 2)


def test_the_commands_enumeration_is_the_tests_own():
    scale = exactness.SCALE * np.eye(2)
    evidence = exact.multivariate_normal(np.zeros(2), exactness.KAPPA, exactness.DF, scale)
    prior = exact.pitman_yor(exactness.SIGMA, exactness.THETA)
    clusters, together = exact.posterior(prior, evidence, exactness.POINTS)
    expected = np.concatenate([clusters, np.asarray(together)[np.triu_indices(7, 1)]])
    np.testing.assert_allclose(exactness.enumerated(2), expected, atol=1e-9)


@pytest.mark.thorough
@pytest.mark.vital
def test_the_commands_check_passes_a_true_sampler_and_fails_a_biased_one():
    def biased(model, capacity):
        prior = pk.PitmanYor(exactness.SIGMA, 1.1 * exactness.THETA)
        return pk.kernels.hybrid(pk.Mixture(prior, model.component), capacity)

    checks = [exactness.check(sampler, 1) for sampler in ("hybrid", biased)]
    assert [check.passed for check in checks] == [True, False]
    assert "BIASED" in str(Report([], checks=checks))


@pytest.mark.slow
def test_many_chains_take_one_pass_and_match_enumeration(monkeypatch):
    monkeypatch.setattr(assignment, "sweep_in_blocks", lambda rule, state, *_: (state, np.False_))
    monkeypatch.setattr(assignment, "CHAINS_FOR_ONE_PASS", 2)  # a core's shard has only some
    jax.clear_caches()
    with pk.kernels.shaped_for("plain"):
        assert exactness.check("hybrid", 1, num_samples=100).passed
    jax.clear_caches()
