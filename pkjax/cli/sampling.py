"""From a selection to its posterior."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import pkjax as pk
from pkjax._advice import message_of, reworded
from pkjax.cli.flags import ANNOTATING_FLAGS, FIXED_BASES, RUN_FLAGS
from pkjax.cli.selection import Selection
from pkjax.data.annotating import annotate
from pkjax.data.table import as_table
from pkjax.posterior import Posterior

NamedPrior = tuple[str, dict[str, float]]  # the class's name, and its numbers

_GALAXY_SLOTS = 40  # one run in ten would outgrow the default, and compile a second time


def fit_selection(
    selection: Selection, prior: NamedPrior | None, clusters: int | None = None, **options: Any
) -> Posterior:
    """What `pk.fit` gives, for columns that have been described already."""
    from pkjax.fitting.choice import model_for
    from pkjax.fitting.tables import fit_choice

    variables, rows = selection.variables, selection.fitted
    cells = as_table(
        {
            v.column.name: (v.column.parsed if v.column.signs and not v.is_category else v.values)[
                rows
            ]
            for v in variables
        }
    )
    said: Any = {name: entries[rows] for name, (_, entries) in selection.annotating.items()}
    fixed = {
        j: getattr(pk, FIXED_BASES[v.fixed_base][0])
        for j, v in enumerate(variables)
        if v.fixed_base
    }
    with _in_flags():
        table, annotation = annotate(
            cells, said.get("groups"), said.get("known"), said.get("weights")
        )
        guesses, law = [v.guess for v in variables], _built(prior) if prior else None
        return fit_choice(model_for(table, guesses, clusters, annotation, fixed, law), **options)


def sample_galaxies(selection: Selection, prior: NamedPrior, **options: Any) -> Posterior:
    """The paper's model."""
    (velocity,) = selection.variables
    family = pk.Normal.from_data(velocity.values, columns=[velocity.column.name])
    with _in_flags():
        model = pk.Mixture(_built(prior), family)
        return pk.sample(model, velocity.values, capacity=_GALAXY_SLOTS, **options)


def _built(prior: NamedPrior) -> Any:
    return getattr(pk, prior[0])(**prior[1])


@contextmanager
def _in_flags() -> Iterator[None]:
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The clusters found")  # the summary repeats it
            yield
    except (ValueError, RuntimeError) as error:
        flags = RUN_FLAGS | ANNOTATING_FLAGS | {"prior": "--prior"}
        raise ValueError(reworded(message_of(error), flags)) from error
