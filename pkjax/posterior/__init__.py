"""Answers from draws."""

from pkjax.posterior.clustering.clustering import Clustering, CredibleBall
from pkjax.posterior.diagnostics.diagnosis import Diagnostic
from pkjax.posterior.diagnostics.summary import Summary
from pkjax.posterior.loading import load
from pkjax.posterior.posterior import Band, Posterior

__all__ = ["Band", "Clustering", "CredibleBall", "Diagnostic", "Posterior", "Summary", "load"]
