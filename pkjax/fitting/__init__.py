"""Choosing a model for a table, and a prior's numbers from a belief or from the data."""

from pkjax.fitting.calibration import calibrate
from pkjax.fitting.empirical_bayes import fit_hyperparameters
from pkjax.fitting.many import fit_many
from pkjax.fitting.tables import fit

__all__ = ["calibrate", "fit", "fit_hyperparameters", "fit_many"]
