"""Whole chains on two rows, whose chance of sharing a cluster is found by quadrature."""

from functools import partial

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro import handlers, plate, sample
from numpyro.infer import MCMC, NUTS, DiscreteGibbs, Gibbs
from numpyro.infer.reparam import LocScaleReparam
from scipy import stats

import pkjax as pk
from tests.exactness import assert_mean

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("error::RuntimeWarning:pkjax"),
    pytest.mark.filterwarnings("ignore:A chain filled all 2 slots"),
]

Y, WEIGHTS = np.array([-3.0, 3.0]), np.array([4.0, 0.25])
VECTORS = np.array([[0.0, 0.0], [3.0, 0.0]])
GRID = np.linspace(-20, 20, 4001)
BASE = stats.norm.pdf(GRID, 0, 3) * (GRID[1] - GRID[0])
USUAL, ODD = stats.norm.pdf(Y[:, None], GRID), stats.norm.pdf(Y[:, None], 0, 5)


def evidence(likelihoods):
    """Of the rows together and apart, from each row's likelihood along the grid."""
    return np.array([likelihoods.prod(0) @ BASE, (likelihoods @ BASE).prod(0)])


def places(shape=()):
    labels = sample("labels", pk.numpyro.Partition(pk.DirichletProcess(1.0), 2, capacity=2))
    with plate("slots", 2):
        return sample("loc", dist.Normal(0.0, 3.0).expand(shape).to_event(len(shape)))[labels]


def with_outliers(enumerate="parallel"):
    loc = places()
    with plate("rows", 2):
        odd = sample("odd", dist.Bernoulli(0.2), infer={"enumerate": enumerate})
        sample("y", dist.Normal(loc * (1 - odd), 1.0 + 4.0 * odd), obs=Y)


def with_one_switch():
    loc, odd = places(), sample("odd", dist.Bernoulli(0.2))
    sample("y", dist.Normal(loc * (1 - odd), 1.0 + 4.0 * odd), obs=Y)


def with_row_weights():
    loc = places((2,))
    with plate("rows", 2), handlers.scale(scale=WEIGHTS):
        sample("y", dist.Normal(loc, 1.0).to_event(1), obs=VECTORS)


def assert_together(model, blocks, evidence):
    kernel = Gibbs([(kind(model), sites) for kind, sites in blocks])
    sizes = {"num_warmup": 100, "num_samples": 1000, "num_chains": 32}
    mcmc = MCMC(kernel, chain_method=jax.vmap, progress_bar=False, **sizes)

    @jax.jit  # or NumPyro would compile its start one operation at a time
    def draws(key):
        mcmc.run(key)
        return mcmc.get_samples(group_by_chain=True)["labels"]

    labels = np.asarray(draws(jax.random.key(0)))
    assert_mean(labels[..., 0] == labels[..., 1], evidence[0] / evidence.sum(), worst_error=0.01)


BLOCK = pk.numpyro.PartitionGibbs
OWNING = (BLOCK, ["labels", "loc"])
OUTLIERS = evidence(0.8 * USUAL + 0.2 * ODD)
WEIGHTED = evidence(stats.norm.pdf(VECTORS[..., None], GRID) ** WEIGHTS[:, None, None]).prod(1)


@pytest.mark.thorough
def test_an_enumerated_site_is_summed_out():
    assert_together(with_outliers, [OWNING], OUTLIERS)


@pytest.mark.thorough
def test_nuts_and_the_block_sum_out_the_same_site():
    assert_together(with_outliers, [(BLOCK, ["labels"]), (NUTS, None)], OUTLIERS)


@pytest.mark.thorough
def test_a_discrete_site_of_each_row_can_have_a_block_instead():
    model = partial(with_outliers, enumerate=None)
    assert_together(model, [OWNING, (DiscreteGibbs, ["odd"])], OUTLIERS)


@pytest.mark.thorough
def test_a_discrete_site_that_the_rows_share_is_exact_in_its_own_block():
    truth = 0.8 * evidence(USUAL) + 0.2 * ODD.prod()
    assert_together(with_one_switch, [OWNING, (DiscreteGibbs, ["odd"])], truth)


@pytest.mark.thorough
def test_weights_of_rows_scale_whole_vectors():
    assert_together(with_row_weights, [OWNING], WEIGHTED)


@pytest.mark.thorough
def test_the_block_can_own_a_reparameterised_site():
    model = handlers.reparam(with_row_weights, config={"loc": LocScaleReparam(0)})
    assert_together(model, [(BLOCK, ["labels", "loc_decentered"])], WEIGHTED)
