"""Split-merge moves keep the exact posterior, and do what single rows cannot."""

import dataclasses
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from sklearn.metrics import adjusted_rand_score

import pkjax as pk
from pkjax._backend.arrays import cast
from pkjax.kernels.assignment.hybrid import assign
from pkjax.kernels.kernel import Kernel
from pkjax.kernels.moves import draw_masses, update_latent, update_params
from pkjax.kernels.split_merge import reversible_jump as split_merge
from pkjax.kernels.split_merge.proposal import draw_trio, make_proposal
from pkjax.kernels.split_merge.reversible_jump import SplitMerge, default_attempts, log_jump_ratio
from tests.components.cases import CASES
from tests.exactness import assert_partitions, lognormal_tilt, switched_chains, thorough_unless
from tests.reference import exact

ALONE_ERROR = 0.015  # the largest standard error allowed where only split-merge moves the labels
PRIOR, PRIOR_TRUTH = pk.PitmanYor(0.3, 0.7), exact.pitman_yor(0.3, 0.7)
USUAL = ("Normal",)
PLAIN = CASES["NormalKnownVariance"]


def chains(model, x, label_moves):
    return switched_chains(model, x, (update_latent, draw_masses, update_params), label_moves)


# A prior and a family enter the ratio apart, so each needs one program and not each pair.
OTHER_PRIORS = {
    "NormalKnownVariance": (
        pk.StablePK(0.4, lognormal_tilt),
        partial(exact.stable, 0.4, lognormal_tilt),
    ),
    "Poisson": (pk.LogBeta(0.5, 3.0), partial(exact.log_beta, 0.5, 3.0)),
    "Categorical": (
        pk.NormalizedGeneralizedGamma(0.6, 2.0),
        partial(exact.generalized_gamma, 0.6, 2.0),
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", thorough_unless(USUAL.__contains__, CASES))
def test_every_family_matches_enumeration_with_either_move_and_with_both(name):
    component, x, evidence = CASES[name]
    prior, law = OTHER_PRIORS.get(name, (PRIOR, lambda: PRIOR_TRUTH))
    truth = exact.posterior(law(), evidence, x)
    run = chains(pk.Mixture(prior, component), x, (SplitMerge(2), assign))
    assert_partitions(run(True, False), *truth, worst_error=ALONE_ERROR)
    assert_partitions(run(False, True), *truth)
    assert_partitions(run(True, True), *truth)


@pytest.mark.slow
@pytest.mark.thorough
@pytest.mark.vital
def test_a_ratio_without_the_choice_of_partner_fails(monkeypatch):
    monkeypatch.setattr(split_merge, "_log_chance_of_partner", lambda pair, log_appeal: 0.0)
    labels = chains(pk.Mixture(PRIOR, PLAIN.component), PLAIN.x, (SplitMerge(2),))(True)
    truth = exact.posterior(PRIOR_TRUTH, PLAIN.evidence, PLAIN.x)
    with pytest.raises(AssertionError, match="biased"):
        assert_partitions(labels, *truth, worst_error=ALONE_ERROR)


@pytest.mark.slow
@pytest.mark.parametrize(("family", "shape"), [(pk.Normal, ()), (pk.MultivariateNormal, (10,))])
@pytest.mark.thorough
def test_the_ratio_at_a_million_rows_keeps_its_digits_in_float32(family, shape, x64):
    generator = np.random.default_rng(0)
    x = generator.normal(2, 0.7, (10**6, *shape)).astype(np.float32)
    component = cast(family.from_data(x[:1000]), np.float32)
    members = np.ones(len(x), bool)
    ratio = jax.jit(lambda *arguments: log_jump_ratio(*arguments)[0])
    proposal = jax.jit(make_proposal)(component, x, members, np.float32([0.5, 0.1]))
    gaps = []
    for seed in range(8):
        # The sharpest diffuse guess: two near copies, where the ratio is small and matters.
        uniforms = np.float32([0.99, 0.2 + seed / 12])
        keys = jax.random.split(jax.random.key(seed))
        trio, _ = jax.jit(draw_trio)(keys, component, proposal, x, uniforms)
        arguments = (component, proposal, trio, x, members)
        single, double = ratio(*arguments), ratio(*cast(arguments, np.float64))
        assert (single.dtype, double.dtype) == (np.float32, np.float64)
        gaps.append(float(single) - float(double))
    assert np.abs(gaps).max() < 0.25  # four times their usual size


@pytest.mark.parametrize("prior", [PRIOR, pk.LogBeta(0.5, 3.0)], ids=repr)
def test_the_priors_part_of_the_ratio_keeps_its_digits_in_float32(prior, x64):
    start = jax.jit(lambda: prior.with_arrays().init_latent(jnp.array([10**6]), 10**6))()

    @partial(jax.jit, static_argnums=0)
    def factor(dtype):
        own, latent = cast((prior.with_arrays(), start), dtype)
        terms = own.log_first_mass(latent, jnp.log(jnp.array([3e5, 7e5, 1e6], dtype)))
        return terms[0] + terms[1] - terms[2]

    assert abs(float(factor(np.float32)) - float(factor(np.float64))) < 0.02


@pytest.mark.slow
@pytest.mark.thorough
def test_on_long_data_it_splits_mixed_clusters_merges_copies_and_reports_full_slots():
    generator = np.random.default_rng(0)
    truth = np.arange(3000) // 1000
    x = jnp.asarray(8.0 * truth + generator.normal(size=3000), jnp.float32)
    model = pk.Mixture(PRIOR, pk.NormalKnownVariance(8, 10, 1))
    kernel = Kernel(model, 9, (draw_masses, update_params, SplitMerge(4)))

    @jax.jit
    def run(labels):
        keys = jax.random.split(jax.random.key(0), 100)
        start = kernel.init(keys[0], x, labels)
        return lax.scan(lambda state, key: kernel.step(key, state, x), start, keys[1:])

    for start, full in [(0 * truth, False), (3 * truth + np.arange(3000) % 3, True)]:
        state, info = run(start)
        assert bool(info.overflow[0]) == full
        np.testing.assert_array_equal(state.counts, np.bincount(state.labels, minlength=9))
        largest = [np.bincount(state.labels[truth == k], minlength=9) for k in range(3)]
        assert len({counts.argmax() for counts in largest}) == 3
        assert min(counts.max() for counts in largest) > 800


@pytest.mark.thorough
def test_two_gaussians_in_ten_dimensions_are_found_from_one_cluster():
    # A number of rows that is a multiple of 8, up to 256, is also where the compiler can hang.
    truth = np.arange(200) % 2
    x = np.random.default_rng(0).normal(size=(200, 10)) + 3 * truth[:, None]
    model = pk.Mixture(PRIOR, pk.MultivariateNormal.from_data(x))
    sizes = {"num_chains": 8, "num_warmup": 90, "num_samples": 10, "capacity": 16}
    for labels in pk.sample(model, x, init=1, progress=False, **sizes).labels[:, -1]:
        assert adjusted_rand_score(truth, labels) > 0.95


def test_the_default_is_off_where_it_does_not_pay():
    normal = pk.Normal(0, 1, 2, 1)
    assert default_attempts(pk.Mixture(pk.DirichletProcess(1.0), normal), pk.datasets.galaxy()) == 0
    assert default_attempts(pk.Mixture(pk.DirichletProcess(1.0), normal), np.zeros((200, 10))) > 0
    assert default_attempts(pk.Mixture(pk.DirichletProcess(1.0), normal), np.zeros(10**6)) > 0


def test_a_component_that_is_not_conjugate_is_skipped_or_refused():
    class Opaque(pk.Normal):
        is_conjugate = False

    model, x = pk.Mixture(PRIOR, pk.Product([Opaque(0, 1, 2, 1)])), np.zeros((5000, 1))
    assert SplitMerge()(None, "state", model, x) == ("state", {})
    with pytest.raises(ValueError, match="conjugate"):
        SplitMerge(1)(None, "state", model, x)


@pytest.mark.parametrize("attempts", [-1, 0.5, True, "many"])
def test_attempts_must_be_a_count(attempts):
    with pytest.raises(ValueError, match="split-merge attempts"):
        dataclasses.replace(SplitMerge(), attempts=attempts)
