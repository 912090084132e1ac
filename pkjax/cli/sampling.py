"""From a selection to a model, and its posterior."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import pkjax as pk
from pkjax.cli.flags import ANNOTATING_FLAGS, RUN_FLAGS
from pkjax.cli.selection import Family, Selection
from pkjax.components import Component
from pkjax.components.table import as_table
from pkjax.fitting.annotated import for_groups
from pkjax.kinds.weights import rows_then_copies
from pkjax.posterior import Posterior
from pkjax.posterior.advice import message_of, reworded
from pkjax.run.annotating import annotate

_COMPONENTS: dict[Family, Any] = {
    Family.NORMAL: pk.Normal,
    Family.MULTIVARIATE_NORMAL: pk.MultivariateNormal,
    Family.POISSON: pk.Poisson,
    Family.CATEGORICAL: pk.Categorical,
}


def fit_selection(selection: Selection, clusters: int | None = None, **options: Any) -> Posterior:
    """What `pk.fit` gives, for columns whose kinds the selection has settled as it would."""
    from pkjax.fitting.choice import model_for
    from pkjax.fitting.tables import fit_choice

    guesses = [variable.guess for variable in selection.variables if variable.guess]
    lengths: Any = tuple(options.pop(name, None) for name in ("num_warmup", "num_samples", "thin"))
    with _in_flags():
        table, annotation = annotate(as_table(_columns(selection)), **_annotating(selection))
        choice = model_for(table, guesses, clusters, annotation)
        return fit_choice(choice, lengths=lengths, **options)


def draw_posterior(
    selection: Selection, prior: str, numbers: dict[str, float], **options: Any
) -> Posterior:
    """Sample under the prior of that class name; `options` are those of `pk.sample`."""
    component, data = _component_and_data(selection)
    said = _annotating(selection)
    law = for_groups(getattr(pk, prior)(**numbers), annotate(data, **said)[1])
    with _in_flags(), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The clusters found")  # the summary repeats it
        return pk.sample(pk.Mixture(law, component), data, **said, **options)


@contextmanager
def _in_flags() -> Iterator[None]:
    try:
        yield
    except (ValueError, RuntimeError) as error:
        raise ValueError(reworded(message_of(error), RUN_FLAGS | ANNOTATING_FLAGS)) from error


def _columns(selection: Selection) -> dict[str, Any]:
    return {v.column.name: v.values[selection.fitted] for v in selection.variables}


def _annotating(selection: Selection) -> dict[str, Any]:
    given = {name: own.entries[selection.fitted] for name, own in selection.annotating.items()}
    return dict.fromkeys(ANNOTATING_FLAGS) | given


def _component_and_data(selection: Selection) -> tuple[Component, Any]:
    data, weights = _columns(selection), _annotating(selection)["weights"]
    rows = slice(None) if weights is None else rows_then_copies(weights)
    copies = {name: values[rows] for name, values in data.items()}
    families: dict[Any, Any] = {v.column.name: _COMPONENTS[v.family] for v in selection.variables}
    if len(data) == 1:  # flat, so that the saved posterior takes plain lists of points
        ((name, column),) = data.items()
        return families[name].from_data(copies[name], columns=[name]), column
    missing = "integrate" if (selection.incomplete & selection.fitted).any() else "refuse"
    product = pk.Product.from_data(copies, families, missing)
    return (product if len(product.parts) > 1 else product.parts[0]), data
