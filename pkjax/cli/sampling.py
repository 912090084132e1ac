"""From a selection to a model, and its posterior."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import pkjax as pk
from pkjax.cli.backend import start_backend
from pkjax.cli.flags import RUN_FLAGS
from pkjax.cli.selection import Family, Selection
from pkjax.components import Component
from pkjax.components.table import as_table
from pkjax.posterior import Posterior
from pkjax.posterior.advice import message_of, reworded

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

    devices = start_backend()
    guesses = [variable.guess for variable in selection.variables if variable.guess]
    lengths: Any = tuple(options.pop(name, None) for name in ("num_warmup", "num_samples", "thin"))
    with _in_flags():
        choice = model_for(as_table(_columns(selection)), guesses, clusters)
        return fit_choice(choice, lengths=lengths, devices=devices, **options)


def draw_posterior(
    selection: Selection, prior: str, numbers: dict[str, float], **options: Any
) -> Posterior:
    """Sample under the prior of that class name; `options` are those of `pk.sample`."""
    devices = start_backend()
    component, data = _component_and_data(selection)
    model = pk.Mixture(getattr(pk, prior)(**numbers), component)
    with _in_flags(), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The clusters found")  # the summary repeats it
        return pk.sample(model, data, devices=devices, **options)


@contextmanager
def _in_flags() -> Iterator[None]:
    try:
        yield
    except (ValueError, RuntimeError) as error:
        raise ValueError(reworded(message_of(error), RUN_FLAGS)) from error


def _columns(selection: Selection) -> dict[str, Any]:
    return {v.column.name: v.values[selection.fitted] for v in selection.variables}


def _component_and_data(selection: Selection) -> tuple[Component, Any]:
    data = _columns(selection)
    families: dict[Any, Any] = {v.column.name: _COMPONENTS[v.family] for v in selection.variables}
    if len(data) == 1:  # flat, so that the saved posterior takes plain lists of points
        ((name, column),) = data.items()
        return families[name].from_data(column, columns=[name]), column
    missing = "integrate" if (selection.incomplete & selection.fitted).any() else "refuse"
    product = pk.Product.from_data(data, families, missing)
    return (product if len(product.parts) > 1 else product.parts[0]), data
