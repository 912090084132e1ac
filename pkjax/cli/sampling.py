"""From a plan to a model, and its posterior."""

from typing import Any

import pkjax as pk
from pkjax.cli.backend import start_backend
from pkjax.cli.flags import SAMPLE_FLAGS
from pkjax.cli.plan import Family, Plan
from pkjax.components import Component
from pkjax.posterior import Posterior
from pkjax.posterior.advice import message_of, reworded

_COMPONENTS: dict[Family, Any] = {
    Family.NORMAL: pk.Normal,
    Family.MULTIVARIATE_NORMAL: pk.MultivariateNormal,
    Family.POISSON: pk.Poisson,
    Family.CATEGORICAL: pk.Categorical,
}


def draw_posterior(plan: Plan, prior: str, numbers: dict[str, float], **options: Any) -> Posterior:
    """Sample under the prior of that class name; `options` are those of `pk.sample`."""
    devices = start_backend()
    component, data = _component_and_data(plan)
    model = pk.Mixture(getattr(pk, prior)(**numbers), component)
    try:
        return pk.sample(model, data, devices=devices, **options)
    except (ValueError, RuntimeError) as error:
        raise ValueError(reworded(message_of(error), SAMPLE_FLAGS)) from error


def _component_and_data(plan: Plan) -> tuple[Component, Any]:
    data = {v.column.name: v.values[plan.fitted] for v in plan.variables}
    families = {v.column.name: _COMPONENTS[v.family] for v in plan.variables}
    if len(data) == 1:  # flat, so that the saved posterior takes plain lists of points
        ((name, column),) = data.items()
        return families[name].from_data(column, columns=[name]), column
    missing = "integrate" if (plan.incomplete & plan.fitted).any() else "refuse"
    product = pk.Product.from_data(data, families, missing)
    return (product if len(product.parts) > 1 else product.parts[0]), data
