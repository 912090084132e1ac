"""Running many chains to a posterior."""

import os
from typing import Any

from pkjax.data.annotating import annotate
from pkjax.model import Mixture
from pkjax.posterior.posterior import Posterior
from pkjax.run.arguments import Factory, as_factory
from pkjax.run.driver import StoppingRule, drive
from pkjax.run.memory import DEFAULT_BUDGET
from pkjax.run.plan import make_plan
from pkjax.run.schedule import Schedule


def sample(
    model: Mixture,
    data: Any,
    *,
    seed: Any = 0,
    groups: Any = None,
    known: Any = None,
    weights: Any = None,
    num_chains: int | None = None,
    num_warmup: int = 500,
    num_samples: int = 500,
    thin: int = 1,
    sampler: str | Factory = "hybrid",
    capacity: int | None = None,
    init: Any = None,
    progress: bool = True,
    devices: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
    memory_budget: float = DEFAULT_BUDGET,
) -> Posterior:
    """Draw from the posterior of `model` given `data`.

    Chains work in float32, unless x64 is on and the data are not float32. Ctrl-C returns the draws
    made so far, with `run.interrupted` set, or raises as usual if there are none yet.

    Args:
        model: the mixture.
        data: an array, a list or a table, with one row for each observation.
        seed: an integer or a JAX key.
        groups: each row's group, for a `Hierarchical` prior. This and the next two are arrays with
            an entry for each row, or names of columns.
        known: each row's class, and `None` or NaN where it is unknown. Rows of one class share a
            component, and rows of different classes never do.
        weights: whole numbers. The posterior is that of the rows repeated so often.
        num_chains: by default 128 for small data (512 on an accelerator), down to 4 for large.
        num_warmup: sweeps to discard.
        num_samples: draws to keep from each chain.
        thin: sweeps for each kept draw.
        sampler: "hybrid", "hybrid_slice", "hybrid_mh", "marginal", "conditional", "collapsed", or a
            function `(model, capacity) -> Kernel`, like `functools.partial(pk.kernels.hybrid_mh,
            tilt=50)`.
        capacity: the slots to start with. They grow when needed, and the answer does not depend on
            them.
        init: a number of clusters, among which the rows are dealt at random, or labels of shape
            (rows,) or (chains, rows). By default the chains start far apart.
        progress: whether to show a progress bar on standard error.
        devices: JAX devices to spread the chains over; by default all, on every host.
        checkpoint: a folder to save to every few seconds. The same call resumes from it, and one
            with a larger `num_samples` extends it, to the draws of an unbroken run.
        memory_budget: bytes, 1 GiB by default. Labels, parameters and weights are thinned evenly to
            fit in half of it. Scalars are kept for every draw.

    Returns:
        A `Posterior`. Print it to see the number of clusters and whether to trust the run.

    Raises:
        ValueError: for a bad argument, a checkpoint of another run, or a run too large for memory.
        RuntimeError: at the conditional sampler's work limit.
        FloatingPointError: if a chain's state stops being finite.

    Examples:
        >>> import pkjax as pk
        >>> x = pk.datasets.galaxy()
        >>> model = pk.Mixture(pk.PitmanYor(0.3, 1.0), pk.Normal.from_data(x))
        >>> pk.sample(model, x, num_chains=8, num_samples=100, progress=False).labels.shape
        (8, 100, 82)
    """
    rule = StoppingRule([Schedule.checked(num_warmup, num_samples, thin)])
    own = getattr(getattr(model, "component", None), "columns", None) or ()
    data, annotation = annotate(data, groups, known, weights, own)
    plan = make_plan(
        model,
        data,
        seed=seed,
        num_chains=num_chains,
        sampler=as_factory(sampler),
        capacity=capacity,
        init=init,
        devices=devices,
        memory_budget=memory_budget,
        every_core=True,
        annotation=annotation,
    )
    return drive(plan, rule, checkpoint, progress)
