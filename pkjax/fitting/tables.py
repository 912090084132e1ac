"""From a table to its clusters, with no model to write."""

import os
from collections.abc import Mapping
from typing import Any

from pkjax._backend.host import devices_for, suits_the_host
from pkjax._checks import as_count
from pkjax.data.annotating import annotate
from pkjax.data.annotation import count_copies
from pkjax.fitting.choice import Choice, choose
from pkjax.fitting.stopping import CHAINS, UntilSteady
from pkjax.kernels.samplers import DEFAULT_CAPACITY
from pkjax.posterior.posterior import Posterior
from pkjax.priors import Prior
from pkjax.run import Plan, Schedule, StoppingRule, costs, drive, make_plan
from pkjax.run.checkpoint import holds_a_run, saved_identity
from pkjax.run.slots import capacity_above

_DRAWS_OF_A_SAMPLE = 500


def fit(
    table: Any,
    *,
    seed: Any = 0,
    families: Mapping[str | int, Any] | None = None,
    clusters: int | None = None,
    groups: Any = None,
    known: Any = None,
    weights: Any = None,
    max_sweeps: int | None = None,
    num_chains: int | None = None,
    num_warmup: int | None = None,
    num_samples: int | None = None,
    thin: int | None = None,
    progress: bool = True,
    devices: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
    prior: Prior | None = None,
    sampler: Any = None,
) -> Posterior:
    """Find the clusters in a table.

    It chooses each column's family, a model and a sampler, and runs until the chains agree on the
    clusters and the density, or until its budget is spent. Print the result to see what was found,
    what was chosen and whether to trust it. No row is dropped for a missing cell.

    Args:
        table: an array, a dict of columns, or a pandas, polars or Arrow table.
        seed: an integer or a JAX key.
        families: the kind of some columns, by name or position, in place of the guess:
            "measurement", "amount", "count", "rating" or "category". These are never left out.
            `Normal`, `MultivariateNormal`, `Poisson` or `Categorical` gives one a fixed base.
        clusters: the number of components, if it is known. They are then not merged.
        groups: each row's group. The groups share the clusters, each with weights of its own. This
            and the next two are arrays with an entry for each row, or names of columns.
        known: each row's class, and `None` or NaN where it is unknown. Each class is a cluster of
            that name, and the other rows may join one or open new ones.
        weights: whole numbers. The table is fitted as its rows repeated so often.
        max_sweeps: the budget of each chain. By default it suits the table's size.
        num_chains: by default 8, or 4 for a long table.
        num_warmup: sweeps to discard. This, or either of the next two, fixes the run's length.
        num_samples: draws to keep from each chain.
        thin: sweeps for each kept draw.
        progress: whether to show a progress bar on standard error.
        devices: JAX devices to run on. By default a table of up to 200,000 rows runs on the host's
            CPU, unless it has many chains, and any other on all of JAX's devices.
        checkpoint: a folder to save to every few seconds. The same call resumes from it.
        prior: the prior on clusterings, in place of a finite mixture.
        sampler: as for `sample`. By default it suits the table and the device.

    Returns:
        A `Posterior`, whose `model` can be changed and handed to `sample`.

    Raises:
        ValueError: for a bad cell or argument, one row, or no column that can be clustered.

    Examples:
        >>> import pkjax as pk
        >>> post = pk.fit(pk.datasets.galaxy(), progress=False)
        >>> post.partition().labels.shape
        (82,)
    """
    table, annotation = annotate(table, groups, known, weights)
    choice = choose(table, families, clusters, annotation, prior)
    lengths = max_sweeps, num_chains, num_warmup, num_samples, thin
    return fit_choice(choice, seed, *lengths, progress, devices, checkpoint, sampler)


def fit_choice(
    choice: Choice,
    seed: Any,
    max_sweeps: int | None = None,
    num_chains: int | None = None,
    num_warmup: int | None = None,
    num_samples: int | None = None,
    thin: int | None = None,
    progress: bool = True,
    devices: Any = None,
    checkpoint: Any = None,
    sampler: Any = None,
) -> Posterior:
    """`fit`, once the model is chosen."""
    saved = saved_identity(checkpoint) if holds_a_run(checkpoint) else {}
    options = {"sampler": sampler, "saved_sampler": saved.get("sampler")}
    if saved and "fit" not in saved:  # it was begun with a set length, as `sample` begins one
        plan = plan_for(choice, seed, saved["num_chains"], devices, is_brief=False, **options)
        draws = num_samples or _DRAWS_OF_A_SAMPLE
        rule = StoppingRule([Schedule.checked(saved["num_warmup"], draws, saved["thin"])])
    else:
        plan = plan_for(choice, seed, num_chains, devices, **options)
        rule = UntilSteady(choice, plan, max_sweeps, (num_warmup, num_samples, thin))
    return drive(plan, rule, checkpoint, progress)


def plan_for(
    choice: Choice,
    seed: Any,
    num_chains: int | None,
    devices: Any,
    is_brief: bool = True,
    sampler: Any = None,
    **options: Any,
) -> Plan:
    rows = count_copies(len(choice.table.cells[0]), choice.annotation)
    usual = CHAINS[rows > costs.LONGEST_SHORT_TABLE]
    chains = usual if num_chains is None else as_count("num_chains", num_chains)
    slots = max(DEFAULT_CAPACITY, capacity_above(choice.model.prior.most_clusters or 0))
    return make_plan(
        choice.model,
        choice.table,
        seed=seed,
        num_chains=chains,
        sampler=sampler,
        capacity=slots if is_brief else None,
        devices=devices_for(devices, suits_the_host(rows, chains)),
        every_core=True,
        annotation=choice.annotation,
        is_brief=is_brief,
        **options,
    )
