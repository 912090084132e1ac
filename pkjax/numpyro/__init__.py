"""Poisson-Kingman priors inside NumPyro models, and the samplers as NumPyro kernels."""

from pkjax.numpyro.gibbs import PartitionGibbs
from pkjax.numpyro.mixture import MixtureKernel
from pkjax.numpyro.partition import Partition
from pkjax.numpyro.predictive import Predictive

__all__ = ["MixtureKernel", "Partition", "PartitionGibbs", "Predictive"]
