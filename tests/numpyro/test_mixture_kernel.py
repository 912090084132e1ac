"""`MixtureKernel` under NumPyro's `MCMC`."""

import os
import re
import subprocess
import sys

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro.infer import MCMC

import pkjax as pk
from tests.exactness import POINTS, assert_mean, assert_partitions
from tests.reference import exact

pytestmark = [
    pytest.mark.filterwarnings("error::RuntimeWarning:pkjax"),
]

MIXTURE = pk.Mixture(pk.PitmanYor(0.3, 1.0), pk.NormalKnownVariance(0.0, 2.5, 0.7))
KEY = jax.random.key(0)


def chains(mixture=MIXTURE, kernel=None, **options):
    usual = {"num_warmup": 20, "num_samples": 50, "progress_bar": False}
    return MCMC(kernel or pk.numpyro.MixtureKernel(mixture), **usual | options)


@pytest.mark.slow
def test_vectorized_chains_are_exact_far_from_zero_and_answer_in_the_users_units():
    shift, scale = 3e9, 1e3
    component = pk.NormalKnownVariance(shift, 2.5 * scale, 0.7 * scale)
    mixture = pk.Mixture(MIXTURE.prior, component)
    mcmc = chains(mixture, num_chains=64, num_samples=400, chain_method="vectorized")
    with pytest.warns(UserWarning, match="rounds them"):
        mcmc.run(KEY, shift + scale * POINTS)
    draws = jax.device_get(mcmc.get_samples(group_by_chain=True))
    truth = exact.posterior(
        exact.pitman_yor(0.3, 1.0), exact.normal_known_variance(0.0, 2.5, 0.7), POINTS
    )
    assert_partitions(draws["labels"], *truth)
    np.testing.assert_allclose(draws["weights"].sum(-1) + draws["surplus"], 1, rtol=1e-5)
    assert_mean(draws["surplus"] - (1 + 0.3 * draws["num_clusters"]) / 9, 0)

    # Given the labels, the last row's cluster has a known mean. Float32 rounds the answer.
    own = draws["labels"] == draws["labels"][..., -1:]
    loc = np.take_along_axis(np.float64(draws["loc"]), draws["labels"][..., -1:], -1)[..., 0]
    expected = own @ POINTS / (own.sum(-1) + (0.7 / 2.5) ** 2)
    assert abs(np.mean(loc - shift - scale * expected)) < 2 * np.spacing(np.float32(shift))


@pytest.mark.thorough
def test_sequential_chains_resume():
    mcmc = chains(num_chains=2, num_warmup=0, chain_method="sequential")
    mcmc.run(KEY, POINTS)
    first = mcmc.get_samples(group_by_chain=True)["loc"]
    mcmc.post_warmup_state = mcmc.last_state
    mcmc.run(KEY, POINTS)  # a fresh start would repeat the first run
    second = mcmc.get_samples(group_by_chain=True)["loc"]
    assert first.shape == second.shape == (2, 50, 8)
    assert (first[0] != first[1]).any() and (first[:, 0] != second[:, 0]).any()


@pytest.mark.slow
@pytest.mark.thorough
def test_a_run_on_traced_data_summarises_and_converts(capsys):
    import arviz

    mixture = pk.Mixture(pk.PitmanYor(dist.Uniform(0, 0.5), 1.0), MIXTURE.component)
    kernel = pk.numpyro.MixtureKernel(mixture, pk.kernels.marginal, capacity=8)
    mcmc = chains(kernel=kernel, num_chains=3, chain_method=jax.vmap, jit_model_args=True)
    start, fields = {"labels": np.zeros((3, 8), int)}, ("num_clusters", "info.exhausted")
    mcmc.run(jax.random.PRNGKey(0), POINTS, init_params=start, extra_fields=fields)
    num_clusters = [len(set(labels)) for labels in mcmc.get_samples()["labels"].tolist()]
    assert mcmc.get_extra_fields()["num_clusters"].tolist() == num_clusters

    mcmc.print_summary()
    listed = {line.split()[0] for line in capsys.readouterr().out.strip().splitlines()[1:]}
    assert listed == {"largest_cluster", "num_clusters", "sigma", "surplus"}
    converted = arviz.from_numpyro(mcmc)
    assert converted.posterior["labels"].shape == (3, 50, 8)
    assert not converted.sample_stats["overflow"].any()


@pytest.mark.slow
def test_parameters_come_in_their_familiar_forms_and_the_users_units():
    x = np.column_stack([100 * POINTS, np.roll(POINTS, 1), np.arange(8), np.arange(8) % 2])
    parts = [pk.MultivariateNormal.from_data(x[:, :2]), pk.Poisson(1, 1), pk.Categorical(2)]
    kernel = pk.numpyro.MixtureKernel(pk.Mixture(MIXTURE.prior, pk.Product(parts)))
    z = kernel.postprocess_fn((x,), {})(kernel.init(KEY, 0, None, (x,), {}).z)
    np.testing.assert_allclose(z["1.rate"], np.exp(z["1.log_rate"]), rtol=1e-6)
    np.testing.assert_allclose(z["2.probs"], np.exp(z["2.log_probs"]), rtol=1e-6)
    whitener = np.tril(z["0.whitener"])
    np.testing.assert_allclose(z["0.covariance"], np.linalg.inv(whitener.mT @ whitener), rtol=1e-4)


PARALLEL = """
import jax, numpy as np, pkjax as pk
from numpyro.infer import MCMC
mixture = pk.Mixture(pk.DirichletProcess(1.0), pk.NormalKnownVariance(0.0, 5.0, 0.5))
def run(capacity):
    kernel = pk.numpyro.MixtureKernel(mixture, capacity=capacity)
    mcmc = MCMC(kernel, num_warmup=20, num_samples=20, num_chains=2, progress_bar=False)
    mcmc.run(jax.random.key(0), np.array([-5.0, -5.1, 5.0]))
    assert mcmc.chain_method == "parallel"
    return jax.device_get(mcmc.get_samples(group_by_chain=True))
draws = run(3)
loc = np.take_along_axis(draws["loc"], draws["labels"], -1)
assert loc.shape == (2, 20, 3) and (loc[0] != loc[1]).all()
assert np.allclose(loc.mean((0, 1)), [-5, -5, 5], atol=0.5)
print("sound")
run(2)
"""


@pytest.mark.slow
@pytest.mark.thorough
@pytest.mark.vital
def test_parallel_chains():
    settings = {"JAX_NUM_CPU_DEVICES": "2"}
    command = [sys.executable, "-c", PARALLEL]
    done = subprocess.run(command, env=os.environ | settings, capture_output=True, text=True)
    assert done.stdout == "sound\n", done.stderr
    assert done.returncode and "Raise the capacity" in done.stderr


@pytest.mark.slow
@pytest.mark.parametrize(
    "options", [{}, {"progress_bar": True}, {"num_chains": 3, "chain_method": "vectorized"}]
)
def test_full_slots_stop_the_run_at_once_and_the_capacity_named_is_enough(options):
    x = np.random.default_rng(0).normal(size=400)
    mixture = pk.Mixture(pk.PitmanYor(0.5, 10.0), pk.Normal.from_data(x))
    tight = pk.numpyro.MixtureKernel(mixture, capacity=12)
    with pytest.raises(RuntimeError, match="filled all 12 slots") as stopped:
        chains(kernel=tight, num_samples=20_000, **options).run(KEY, x)
    if not options:
        named = int(re.search(r"MixtureKernel to (\d+)", str(stopped.value))[1])
        mcmc = chains(mixture, num_warmup=300, num_samples=300)
        mcmc.run(KEY, x)
        draws = mcmc.get_samples()
        assert 48 < draws["num_clusters"].max() < draws["weights"].shape[1] == named


@pytest.mark.slow
def test_traced_data_that_need_the_host_are_refused():
    mixture = pk.Mixture(MIXTURE.prior, pk.NormalKnownVariance(1e8, 2.5, 0.7))
    refusal = pytest.raises(ValueError, match=r"centring.*jit_model_args=False")
    with pytest.warns(UserWarning, match="far from zero"), refusal:
        chains(mixture, jit_model_args=True).run(KEY, 1e8 + POINTS)


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        ((), {}, "takes the data"),
        (([1.0, np.nan],), {}, "row 1"),
        ((POINTS,), {"init_params": {"labels": np.arange(8) + 1}}, "from 0 to 7"),
        ((POINTS,), {"init_params": {"loc": POINTS}}, "init_params must be"),
    ],
)
def test_bad_runs_are_refused(arguments, options, message):
    with pytest.raises(ValueError, match=message):
        chains().run(KEY, *arguments, **options)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [((MIXTURE.prior,), "takes a Mixture"), ((MIXTURE, "gibbs"), "sampler must be one of")],
)
def test_bad_kernels_are_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        pk.numpyro.MixtureKernel(*arguments)
