"""Answers from draws."""

from pkjax.posterior.clustering import Clustering, CredibleBall
from pkjax.posterior.diagnosis import Diagnostic
from pkjax.posterior.loading import load
from pkjax.posterior.posterior import Band, Posterior
from pkjax.posterior.summary import Summary

__all__ = ["Band", "Clustering", "CredibleBall", "Diagnostic", "Posterior", "Summary", "load"]
