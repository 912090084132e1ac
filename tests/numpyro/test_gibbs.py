"""What `PartitionGibbs` reads from a model, what it refuses, and what it reports."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.infer import MCMC, Gibbs
from scipy import stats

import pkjax as pk
from pkjax.numpyro.checking import find_layout
from pkjax.numpyro.log_terms import Call
from pkjax.numpyro.starts import as_starting_labels
from tests.exactness import assert_mean
from tests.numpyro.tables import GROUP, LABELS, LOC, Y, assert_reads, read, with_likelihood


def normal(mean):
    return lambda loc, labels, y: numpyro.sample("y", dist.Normal(mean(loc, labels), 1.0), obs=y)


PLAIN = stats.norm.logpdf(Y[:, None], LOC)


def several_sites(loc, labels, y):
    numpyro.sample("twice", dist.Normal(loc[labels], 1.0).to_event(1), obs=jnp.stack([y, y]))
    with numpyro.handlers.scale(scale=0.5):
        numpyro.factor("again", dist.Normal(loc[labels], 1.0).log_prob(y))


def masked(loc, labels, y):
    numpyro.sample("y", dist.Normal(loc[labels], 1.0).mask(y > 0), obs=y)


def with_slopes_as_many_as_slots(loc, labels, y):
    slopes = numpyro.sample("slopes", dist.Normal(jnp.zeros(4), 1.0))
    numpyro.sample("y", dist.Normal(loc[labels] + slopes.sum(), 1.0), obs=y)


@pytest.mark.parametrize(
    ("observe", "options", "expected"),
    [
        (several_sites, {}, 2.5 * PLAIN),
        (masked, {}, (Y > 0)[:, None] * PLAIN),
        (with_slopes_as_many_as_slots, {"slopes": np.zeros(4, np.float32)}, PLAIN),
        (
            normal(lambda loc, labels: loc[labels[GROUP]]),
            {"y": Y[GROUP]},
            np.bincount(GROUP)[:, None] * PLAIN,
        ),
        (normal(lambda loc, labels: loc[labels[::-1]]), {}, PLAIN[::-1]),
    ],
)
def test_each_rows_likelihood_is_read_from_the_model(observe, options, expected):
    assert_reads(observe, expected, **options)


NEIGHBOURS = normal(lambda loc, labels: loc[labels] + 0.1 * loc[jnp.roll(labels, 1)])


def summed(loc, labels, y):
    numpyro.factor("y", dist.Normal(loc[labels], 1.0).log_prob(y).sum())


@pytest.mark.parametrize(
    ("observe", "message"),
    [
        (NEIGHBOURS, "independent given the labels.* 'y'"),
        (normal(lambda loc, labels: loc[labels] / jnp.bincount(labels, length=4)[labels]), "indep"),
        (normal(lambda loc, labels: loc[labels].at[4].add(labels[0] == labels[1])), "independent"),
        (summed, "do not sum the rows"),
        (normal(lambda loc, labels: loc[labels] - loc.mean()), "'loc' in an empty slot reaches"),
        (normal(lambda loc, labels: loc[labels] - loc[3]), "empty slot reaches"),
        (normal(lambda loc, labels: jnp.sort(loc)[labels]), "empty slot reaches"),
    ],
)
def test_a_model_that_is_no_mixture_is_refused(observe, message):
    with pytest.raises(ValueError, match=message):
        read(observe)


def child(law):
    def observe(loc, labels, y):
        numpyro.sample("y", dist.Normal(numpyro.sample("child", law(loc))[labels], 1.0), obs=y)

    return observe


@pytest.mark.parametrize(
    ("law", "owned", "message"),
    [
        (lambda loc: dist.Normal(loc, 1.0), ["labels", "loc"], "'child' depends on it"),
        (lambda loc: dist.Normal(loc[::-1], 1.0), ["labels", "loc", "child"], "depends on it"),
        (lambda loc: dist.GaussianRandomWalk(1.0, 4), ["labels", "child"], "another block"),
        (lambda loc: dist.Normal(loc, 1.0), ["loc"], "exactly one Partition"),
    ],
)
def test_sites_that_the_block_cannot_redraw_are_refused(law, owned, message):
    with pytest.raises(ValueError, match=message):
        read(child(law), owned=owned, child=LOC)


def test_with_traced_data_the_start_and_each_sweep_notice_dependence():
    with pytest.raises(RuntimeError, match="misreads the sites"):
        jax.block_until_ready(jax.jit(lambda y: read(NEIGHBOURS, y)[1])(Y))
    assert not jax.jit(lambda y: read(normal(lambda loc, labels: loc[labels]), y)[1])(Y)


def test_a_scaled_partition_is_refused():
    model = numpyro.handlers.scale(with_likelihood(summed), scale=0.5)
    with pytest.raises(ValueError, match="scaled Partition"):
        find_layout(Call(model, (Y,), {}), {"labels": LABELS, "loc": LOC}, ["labels"])


def test_starting_labels_outside_the_slots_are_refused():
    start = partial(as_starting_labels, "labels", n=2, capacity=3)
    for bad in ([0, 3], [-1, 0], [0.5, 1], [0]):
        with pytest.raises(ValueError, match="2 whole numbers from 0 to 2"):
            start(bad)
    with pytest.raises(RuntimeError, match="2 whole numbers from 0 to 2"):
        jax.vmap(start)(np.array([[0, 1], [7, 0]]))


def test_it_says_that_it_is_a_block():
    kernel = pk.numpyro.PartitionGibbs(with_likelihood(summed))
    with pytest.raises(ValueError, match=r"block of numpyro\.infer\.Gibbs"):
        MCMC(kernel, num_warmup=1, num_samples=1).run(jax.random.key(0), Y)


def vector_model(y):
    labels = numpyro.sample("labels", pk.numpyro.Partition(pk.DirichletProcess(1.0), 5, 4))
    with numpyro.plate("slots", 4), numpyro.plate("columns", 2):
        loc = numpyro.sample("loc", dist.Normal(0.0, 10.0))  # the slots' axis is the last
    numpyro.sample("y", dist.Normal(loc[:, labels], 1.0), obs=y)


@pytest.mark.slow
def test_empty_slots_are_redrawn_and_only_full_ones_stop_the_run():
    kernel = Gibbs([(pk.numpyro.PartitionGibbs(vector_model), ["labels", "loc"])])
    zeros = np.zeros((2, 5), np.float32)

    @jax.jit  # one program for both data sets, which `MCMC.run` would compile apart
    def run(y):
        def step(state, _):
            state = kernel.sample(state, (y,), {})
            return state, state.z

        start = kernel.init(jax.random.key(0), 20, None, (zeros,), {})
        return jax.tree.map(lambda a: a[20:], jax.lax.scan(step, start, length=320)[1])

    draws = jax.device_get(run(zeros))
    empty = ~(draws["labels"][..., None] == np.arange(4)).any(1)
    z = draws["loc"].swapaxes(1, 2) / 10
    now, then = z[1:][empty[:-1]][:500], z[:-1][empty[:-1]][:500]
    assert_mean(np.stack([now, now**2, now * then], -1).reshape(50, -1, 3), [0, 1, 0])

    with pytest.raises(RuntimeError, match=r"filled all 4 slots.*Raise the capacity"):
        jax.block_until_ready(run(np.stack([Y, Y]) * 2))
