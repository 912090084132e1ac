"""What a model says before it has seen data."""

from pkjax.generative.num_clusters import prior_num_clusters
from pkjax.generative.simulation import Simulation, simulate

__all__ = ["Simulation", "prior_num_clusters", "simulate"]
