"""Censored survival times, as a mixture of Weibull distributions.

The likelihood's extra argument, `censored`, gets the data's column of that name.
Run it with `python examples/survival.py`.
"""

import numpy as np
import numpyro.distributions as dist

import pkjax as pk

BASE = {"scale": dist.LogNormal(1.5, 1.0), "shape": dist.LogNormal(1.0, 0.5)}
YEARS = np.array([1.0, 3.0, 6.0, 9.0])


def lifetime(scale, shape, censored):
    return dist.RightCensoredDistribution(dist.Weibull(scale, shape), censored)


def survival(scale, shape):
    return np.exp(-((YEARS / scale[..., None]) ** shape[..., None]))


def main(num_chains=16, num_warmup=300, num_samples=300):
    rng = np.random.default_rng(0)
    death = rng.choice([1.0, 8.0], 300, p=[0.3, 0.7]) * rng.weibull(3.0, 300)
    last_seen = rng.uniform(0, 14, 300)
    data = {"years": np.minimum(death, last_seen), "censored": last_seen < death}

    model = pk.Mixture(pk.PitmanYor(0.1, 1.0), pk.Custom(BASE, lifetime))
    sizes = {"num_chains": num_chains, "num_warmup": num_warmup, "num_samples": num_samples}
    post = pk.sample(model, data, **sizes)

    # A new patient joins a cluster by its weight, or else draws parameters from the base.
    in_clusters = (post.weights[..., None] * survival(**post.params)).sum(-2).mean((0, 1))
    base = {name: rng.lognormal(law.loc, law.scale, 10_000) for name, law in BASE.items()}
    curve = in_clusters + (1 - post.weights.sum(-1).mean()) * survival(**base).mean(0)

    truth = np.array([0.3, 0.7]) @ survival(np.array([1.0, 8.0]), np.array(3.0))
    print(f"{data['censored'].mean():.0%} of the times are censored")
    for years, found, true in zip(YEARS, curve, truth, strict=True):
        print(f"alive after {years:.0f} years: {found:.2f} (truly {true:.2f})")
    return curve, truth


if __name__ == "__main__":
    main()
