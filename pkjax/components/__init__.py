"""Likelihoods with their base measures. A new one is one file, and no kernel asks which it is."""

from pkjax.components.base import Component
from pkjax.components.categorical import Categorical
from pkjax.components.conjugate import Conjugate
from pkjax.components.custom.family import Custom
from pkjax.components.groups import Groups
from pkjax.components.known_variance import NormalKnownVariance
from pkjax.components.moments import Moments
from pkjax.components.multivariate_normal import MultivariateNormal
from pkjax.components.normal import Normal
from pkjax.components.poisson import Poisson
from pkjax.components.product import Product
from pkjax.components.regression import LinearRegression

__all__ = [
    "Categorical",
    "Component",
    "Conjugate",
    "Custom",
    "Groups",
    "LinearRegression",
    "Moments",
    "MultivariateNormal",
    "Normal",
    "NormalKnownVariance",
    "Poisson",
    "Product",
]
