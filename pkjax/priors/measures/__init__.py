"""Raw Lévy measures, each with the law of its total mass."""

from pkjax.priors.measures.base import Measure
from pkjax.priors.measures.log_beta import LogBeta
from pkjax.priors.measures.power import Gamma, PowerMeasure, Stable
from pkjax.random.new_mass import NewMass

__all__ = ["Gamma", "LogBeta", "Measure", "NewMass", "PowerMeasure", "Stable"]
