"""Distributions of the partition. A new one is one file, and no kernel asks which it is."""

from pkjax.priors.base import Prior, hyperparameter
from pkjax.priors.finite_mixture import FiniteMixture
from pkjax.priors.generalized_gamma import NormalizedGeneralizedGamma
from pkjax.priors.hierarchical import Hierarchical
from pkjax.priors.levy import LevyPrior
from pkjax.priors.log_beta import LogBeta
from pkjax.priors.measures import Measure, NewMass
from pkjax.priors.pitman_yor import DirichletProcess, NormalizedStable, PitmanYor
from pkjax.priors.stable_pk import StablePK

__all__ = [
    "DirichletProcess",
    "FiniteMixture",
    "Hierarchical",
    "LevyPrior",
    "LogBeta",
    "Measure",
    "NewMass",
    "NormalizedGeneralizedGamma",
    "NormalizedStable",
    "PitmanYor",
    "Prior",
    "StablePK",
    "hyperparameter",
]
