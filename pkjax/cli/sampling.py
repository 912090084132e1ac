"""From a plan to a model, and its posterior."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import pkjax as pk
from pkjax.cli.backend import start_backend
from pkjax.cli.flags import RUN_FLAGS
from pkjax.cli.plan import Family, Plan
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


def fit_plan(plan: Plan, clusters: int | None = None, **options: Any) -> Posterior:
    """What `pk.fit` gives, for columns whose kinds the plan has settled as it would."""
    from pkjax.fitting.choice import model_for
    from pkjax.fitting.tables import fit_choice

    devices = start_backend()
    guesses = [variable.guess for variable in plan.variables if variable.guess]
    lengths: Any = tuple(options.pop(name, None) for name in ("num_warmup", "num_samples", "thin"))
    with _in_flags():
        choice = model_for(as_table(_columns(plan)), guesses, clusters)
        return fit_choice(choice, lengths=lengths, devices=devices, **options)


def draw_posterior(plan: Plan, prior: str, numbers: dict[str, float], **options: Any) -> Posterior:
    """Sample under the prior of that class name; `options` are those of `pk.sample`."""
    devices = start_backend()
    component, data = _component_and_data(plan)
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


def _columns(plan: Plan) -> dict[str, Any]:
    return {v.column.name: v.values[plan.fitted] for v in plan.variables}


def _component_and_data(plan: Plan) -> tuple[Component, Any]:
    data = _columns(plan)
    families = {v.column.name: _COMPONENTS[v.family] for v in plan.variables}
    if len(data) == 1:  # flat, so that the saved posterior takes plain lists of points
        ((name, column),) = data.items()
        return families[name].from_data(column, columns=[name]), column
    missing = "integrate" if (plan.incomplete & plan.fitted).any() else "refuse"
    product = pk.Product.from_data(data, families, missing)
    return (product if len(product.parts) > 1 else product.parts[0]), data
