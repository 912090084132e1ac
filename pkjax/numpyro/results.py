"""A posterior from NumPyro's run of a `MixtureKernel`."""

from typing import Any

import jax
import numpy as np

from pkjax.model import Mixture
from pkjax.posterior.draws import RunInfo, Traces
from pkjax.posterior.posterior import Posterior
from pkjax.posterior.states import as_draws
from pkjax.run.arguments import as_problem


def posterior_of(mixture: Mixture, sampler: str, mcmc: Any, data: Any) -> Posterior:
    """The draws of `mcmc`, which ran `mixture` on `data`."""
    if mcmc.last_state is None:
        raise ValueError("This MCMC has no draws yet. Call mcmc.run(key, data) first.")
    problem, found = (
        as_problem(mixture, data),
        jax.device_get(mcmc.get_samples(group_by_chain=True)),
    )
    if (rows := found["labels"].shape[-1]) != len(problem.x):
        raise ValueError(
            f"The run had {rows:,} rows, but these data have {len(problem.x):,}. Pass the data "
            "that mcmc.run was given."
        )
    unknowns = {name: np.asarray(found[name]) for name in mixture.hyperpriors}
    traces = Traces(found["num_clusters"], found["largest_cluster"], unknowns, {})
    params = {name: found[name] for name in mcmc.last_state.chain.params}
    by_slot = found["labels"], params, found["weights"], found["surplus"]
    draws = as_draws(problem.model.component, problem.units, *by_slot)
    run = RunInfo(sampler, mcmc.num_warmup, mcmc.thinning, draws.weights.shape[-1])
    return problem.posterior(traces, draws, run)
