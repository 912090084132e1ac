"""An accelerator's sweeps, run on a CPU: Pallas interprets the kernels."""

from functools import partial

import numpy as np
import pytest

import pkjax as pk
from pkjax._fusing import partition
from pkjax.bench import Report, exactness
from pkjax.run.arguments import sampler_name
from pkjax.run.launches import Launches, count_launches
from tests.components.cases import CASES
from tests.exactness import POINTS, assert_partitions, run, thorough_unless
from tests.reference import exact
from tests.run.toy import GROWER, assert_same_draws, run_toy

pytestmark = [
    pytest.mark.filterwarnings("error:The sweep did not compile"),
    pytest.mark.filterwarnings("ignore:On this accelerator"),
]

SWEEPS = [
    ("gpu", "hybrid", "NormalKnownVariance"),
    ("gpu", partial(pk.kernels.hybrid, split_merge=1), "MultivariateNormal"),
    ("gpu", "collapsed", "Product"),
    ("gpu", "marginal", "Normal"),
    ("gpu", "hybrid_slice", "Poisson"),
    ("gpu", "conditional", "NormalKnownVariance"),
    ("plain", "hybrid", "Normal"),
]


@pytest.mark.slow
@pytest.mark.parametrize(
    "case",
    thorough_unless(lambda case: case is SWEEPS[0], SWEEPS),
    ids=lambda case: f"{case[0]}-{sampler_name(case[1])}-{case[2]}",
)
def test_the_sweeps_are_exact(case):
    shape, sampler, family = case
    component, x, evidence = CASES[family]
    model = pk.Mixture(pk.PitmanYor(0.2, 0.7), component)
    with pk.kernels.shaped_for(shape):
        post = run(model, x, sampler=sampler, num_chains=32, num_warmup=30, num_samples=600)
    assert_partitions(post.labels, *exact.posterior(exact.pitman_yor(0.2, 0.7), evidence, x))


@pytest.mark.unoptimised
@pytest.mark.thorough
def test_one_loop_over_sweeps_gives_the_draws_of_two():
    with pk.kernels.shaped_for("plain"):
        post = run_toy(GROWER, thin=3, num_samples=200)
    assert post.run.capacity > 16
    assert_same_draws(post, run_toy(GROWER, thin=3, num_samples=200), rtol=1e-6)


@pytest.mark.unoptimised
def test_plain_jax_takes_over_where_pallas_fails(monkeypatch):
    def fail(*_):
        raise NotImplementedError("no such primitive")

    monkeypatch.setattr(partition, "in_kernels", fail)
    with pk.kernels.shaped_for("gpu"), pytest.warns(RuntimeWarning, match="no such primitive"):
        post = run_toy(GROWER, thin=3, num_samples=200)
    assert_same_draws(post, run_toy(GROWER, thin=3, num_samples=200), rtol=1e-6)


@pytest.mark.thorough
@pytest.mark.unoptimised
def test_a_sampler_that_would_wait_names_the_one_to_use():
    model = pk.Mixture(pk.DirichletProcess(1.0), pk.NormalKnownVariance(0, 1, 1))
    with pk.kernels.shaped_for("plain"), pytest.warns(UserWarning, match="sampler='hybrid'"):
        run(model, POINTS, sampler="conditional", num_chains=2, num_warmup=0, num_samples=2)


def test_a_shape_must_be_one_that_exists(monkeypatch):
    monkeypatch.setenv("PKJAX_SHAPE", "cuda")
    with pytest.raises(ValueError, match="PKJAX_SHAPE must be one of cpu, gpu, plain"):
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
  %f = f32[8]{0} custom-call(%p), custom_call_target="triton"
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
def test_the_commands_check_passes_a_true_sampler_and_fails_a_biased_one():
    def biased(model, capacity):
        prior = pk.PitmanYor(exactness.SIGMA, 1.1 * exactness.THETA)
        return pk.kernels.hybrid(pk.Mixture(prior, model.component), capacity)

    checks = [exactness.check(sampler, 1) for sampler in ("hybrid", biased)]
    assert [check.passed for check in checks] == [True, False]
    assert "BIASED" in str(Report([], checks=checks))
