"""Choosing a prior's numbers: from a belief about the number of clusters, or from the data."""

from pkjax.fitting.calibration import calibrate
from pkjax.fitting.empirical_bayes import fit_hyperparameters

__all__ = ["calibrate", "fit_hyperparameters"]
