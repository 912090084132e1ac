"""Proportions that include 0 and 1, as a mixture of zero-one-inflated beta distributions.

A row has two likelihood terms, and a slot has three parameters. The block owns them all, so this
model needs no NUTS. Run it with `python examples/proportions.py`.
"""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.infer import MCMC, Gibbs

import pkjax as pk

SLOTS = 24
NONE, SOME, ALL = range(3)


def model(share):
    kind = jnp.select([share == 0, share == 1], [NONE, ALL], SOME)
    partition = pk.numpyro.Partition(pk.DirichletProcess(1.0), size=len(share), capacity=SLOTS)
    labels = numpyro.sample("labels", partition)
    with numpyro.plate("slots", SLOTS):
        chances = numpyro.sample("chances", dist.Dirichlet(np.array([1.0, 3.0, 1.0])))
        mean = numpyro.sample("mean", dist.Uniform(0, 1))
        precision = numpyro.sample("precision", dist.LogNormal(3.0, 0.7))
    with numpyro.plate("rows", len(share)):
        numpyro.sample("kind", dist.Categorical(chances[labels]), obs=kind)
        between = dist.BetaProportion(mean[labels], precision[labels]).mask(kind == SOME)
        numpyro.sample("share", between, obs=jnp.where(kind == SOME, share, 0.5))
    # A slot's number means nothing, so report what does not depend on it.
    numpyro.deterministic("row_mean", mean[labels])
    numpyro.deterministic("overall_chances", chances[labels].mean(0))


def main(num_chains=8, num_warmup=300, num_samples=300):
    rng = np.random.default_rng(0)
    low = np.where(rng.random(75) < 0.3, 0, rng.beta(4, 16, 75))
    high = np.where(rng.random(75) < 0.3, 1, rng.beta(16, 4, 75))

    block = pk.numpyro.PartitionGibbs(model)
    kernel = Gibbs([(block, ["labels", "chances", "mean", "precision"])])
    sizes = {"num_chains": num_chains, "num_warmup": num_warmup, "num_samples": num_samples}
    mcmc = MCMC(kernel, chain_method=jax.vmap, progress_bar=False, **sizes)
    mcmc.run(jax.random.key(0), np.concatenate([low, high]))

    draws = jax.device_get(mcmc.get_samples())
    chances = draws["overall_chances"].mean(0)
    of_low, of_high = draws["row_mean"].mean(0).reshape(2, -1)
    means = np.array([of_low[low > 0].mean(), of_high[high < 1].mean()])
    print("chances of 0, between and 1 (truly 0.15, 0.7 and 0.15):", chances.round(2))
    print("means of the clusters between (truly 0.2 and 0.8):", means.round(2))
    return chances, means


if __name__ == "__main__":
    main()
