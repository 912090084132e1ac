"""Many small tables, fitted as one batch of chains."""

from collections.abc import Iterable, Mapping
from typing import Any

import jax
import numpy as np

from pkjax._backend.host import devices_for
from pkjax._checks import as_count
from pkjax.data.table import as_table
from pkjax.fitting.choice import Choice, choose
from pkjax.fitting.stopping import as_fitted
from pkjax.fitting.tables import plan_for
from pkjax.kernels.samplers import collapsed
from pkjax.posterior.draws import Draws
from pkjax.posterior.posterior import Posterior
from pkjax.run import Schedule, StoppingRule, drive
from pkjax.run.arguments import Problem, as_problem, as_seed
from pkjax.run.padding import LONGEST_PADDED

_BATCH = 256  # tables


def fit_many(
    tables: Iterable[Any],
    *,
    seed: Any = 0,
    families: Mapping[str | int, str] | None = None,
    clusters: int | None = None,
    num_chains: int = 4,
    num_warmup: int = 150,
    num_samples: int = 100,
    thin: int = 3,
    progress: bool = True,
    devices: Any = None,
) -> list[Posterior]:
    """Find the clusters in each of many small tables with the same columns.

    Each gets the model that `fit` would choose for it, and all their chains run as one batch. The
    run's length is fixed, so read each posterior's warnings, and give any unsteady table to `fit`.

    Args:
        tables: each as for `fit`, with up to 2,048 rows. Their lengths may differ.
        seed: an integer or a JAX key.
        families: the kind of some columns, in place of the guess, as for `fit`.
        clusters: the number of components in every table, if it is known.
        num_chains: the number of chains for each table.
        num_warmup: sweeps to discard.
        num_samples: draws to keep from each chain.
        thin: sweeps for each kept draw.
        progress: whether to show a progress bar on standard error.
        devices: JAX devices to run on. By default it is the host's CPU, even beside a card.

    Returns:
        A `Posterior` for each table, in order.

    Raises:
        ValueError: as `fit` does, naming the table, or if it is too long or has other columns.

    Examples:
        >>> import numpy as np, pkjax as pk
        >>> tables = np.random.default_rng(0).normal(size=(3, 50))
        >>> len(pk.fit_many(tables, progress=False))
        3
    """
    schedule, chains = (
        Schedule.checked(num_warmup, num_samples, thin),
        as_count("num_chains", num_chains),
    )
    choices, problems = _choose_each(tables, families, clusters)
    # Tables share a program unless their models differ in form, as when only one has missing cells.
    alike: dict[Any, list[int]] = {}
    for place, problem in enumerate(problems):
        leaves, structure = jax.tree.flatten(problem.working)
        form = structure, tuple(map(np.shape, leaves)), problem.x.shape[1:], problem.x.dtype
        alike.setdefault(form, []).append(place)
    batches = [own[at : at + _BATCH] for own in alike.values() for at in range(0, len(own), _BATCH)]
    seeds = np.random.default_rng(as_seed(seed)).integers(2**63, size=len(batches))
    found: dict[int, Posterior] = {}
    for batch, own_seed in zip(batches, seeds, strict=True):
        longest = choices[max(batch, key=lambda place: len(problems[place].x))]
        where, own = devices_for(devices, on_the_host=True), [problems[place] for place in batch]
        plan = plan_for(longest, own_seed, chains * len(batch), where, sampler=collapsed, batch=own)
        whole = drive(plan, StoppingRule([schedule]), progress=progress)
        if whole.run.interrupted:
            raise KeyboardInterrupt
        for turn, place in enumerate(batch):
            post = _share(whole, problems[place], slice(turn * chains, (turn + 1) * chains))
            found[place] = as_fitted(post, choices[place], schedule.sweeps)
    return [found[place] for place in range(len(choices))]


def _choose_each(
    tables: Iterable[Any], families: Any, clusters: int | None
) -> tuple[list[Choice], list[Problem]]:
    if (
        isinstance(tables, Mapping | str)
        or hasattr(tables, "columns")
        or not isinstance(tables, Iterable)
    ):
        raise ValueError("fit_many takes a list of tables. For one table, use fit.")
    choices, problems, columns = [], [], None
    for place, data in enumerate(tables):
        try:
            table = as_table(data)
            own = sorted(table.names) if table.names else table.width
            if own != (columns := columns or own):
                raise ValueError(f"Its columns ({own}) are not the first table's ({columns}).")
            if len(table.cells[0]) > LONGEST_PADDED:
                raise ValueError(f"It has over {LONGEST_PADDED:,} rows. Give it to fit.")
            choices.append(choose(table, families, clusters))
            problems.append(as_problem(choices[-1].model, choices[-1].table))
        except ValueError as error:
            raise ValueError(f"Table {place} (counting from 0): {error}") from None
    return choices, problems


def _share(whole: Posterior, problem: Problem, chains: slice) -> Posterior:
    """One table's chains, out of the batch's."""
    index, *stored = whole._draws
    traces, (labels, *rest) = jax.tree.map(lambda a: a[chains].copy(), (whole._traces, stored))
    draws = Draws(index, labels[..., : len(problem.x)], *rest)
    return problem.posterior(traces, draws, whole.run)
