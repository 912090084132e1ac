"""Clustered random effects in a regression: which clinics share an effect?

Each clinic has one label, and all its patients share it. NUTS owns every continuous site.
Run it with `python examples/random_effects.py`.
"""

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.infer import MCMC, NUTS, Gibbs

import pkjax as pk

CLINICS, SLOTS = 30, 24


def model(clinic, dose, outcome=None):
    slope = numpyro.sample("slope", dist.Normal(0, 5))
    noise = numpyro.sample("noise", dist.HalfNormal(2))
    partition = pk.numpyro.Partition(pk.PitmanYor(0.1, 1.0), size=CLINICS, capacity=SLOTS)
    labels = numpyro.sample("labels", partition)
    with numpyro.plate("slots", SLOTS):
        effect = numpyro.sample("effect", dist.Normal(0, 3))
    # A slot's number means nothing, so report what does not depend on it.
    of_clinic = numpyro.deterministic("clinic_effect", effect[labels])
    with numpyro.plate("patients", len(dose)):
        numpyro.sample("outcome", dist.Normal(of_clinic[clinic] + slope * dose, noise), obs=outcome)


def main(num_chains=8, num_warmup=300, num_samples=300):
    rng = np.random.default_rng(0)
    true_effect = np.repeat([-3.0, 0.0, 3.0], CLINICS // 3)
    clinic = np.repeat(np.arange(CLINICS), 8)
    dose = rng.normal(size=len(clinic))
    outcome = true_effect[clinic] + 1.5 * dose + rng.normal(size=len(clinic))

    kernel = Gibbs([(pk.numpyro.PartitionGibbs(model), ["labels"]), (NUTS(model), None)])
    sizes = {"num_chains": num_chains, "num_warmup": num_warmup, "num_samples": num_samples}
    mcmc = MCMC(kernel, chain_method=jax.vmap, progress_bar=False, **sizes)
    mcmc.run(jax.random.key(0), clinic, dose, outcome)

    draws = jax.device_get(mcmc.get_samples())
    slope, effect = draws["slope"].mean(), draws["clinic_effect"].mean(0)
    print(f"slope {slope:.2f} (truly 1.5)")
    print("clinics' effects (truly -3, 0 and 3, ten of each):", effect.round(1), sep="\n")
    return slope, effect


if __name__ == "__main__":
    main()
