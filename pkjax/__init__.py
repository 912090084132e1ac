"""Exact Bayesian inference in Poisson-Kingman mixture models, on JAX."""

from importlib import import_module
from typing import Any

from pkjax import _forks  # noqa: F401  (it must be watching before any fork)

__version__ = "0.1.0"

# Names load on first use, so that reading a table or printing help never starts JAX.
_SUBMODULES = (
    "bench",
    "components",
    "datasets",
    "generative",
    "kernels",
    "numpyro",
    "posterior",
    "priors",
    "random",
)
_HOMES = {
    "components": (
        "Categorical",
        "Custom",
        "LinearRegression",
        "MultivariateNormal",
        "Normal",
        "NormalKnownVariance",
        "Poisson",
        "Product",
    ),
    "fitting": ("calibrate", "fit", "fit_hyperparameters", "fit_many"),
    "generative": ("prior_num_clusters", "simulate"),
    "model": ("Mixture",),
    "posterior": ("Posterior", "load"),
    "priors": (
        "DirichletProcess",
        "FiniteMixture",
        "LogBeta",
        "NormalizedGeneralizedGamma",
        "NormalizedStable",
        "PitmanYor",
        "StablePK",
    ),
    "run": ("sample",),
}
_HOME_OF = {name: home for home, names in _HOMES.items() for name in names}

__all__ = sorted([*_SUBMODULES, *_HOME_OF])


def __getattr__(name: str) -> Any:
    if name in _SUBMODULES:
        return import_module(f"{__name__}.{name}")
    if name in _HOME_OF:
        return getattr(import_module(f"{__name__}.{_HOME_OF[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
