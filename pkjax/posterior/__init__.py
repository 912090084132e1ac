"""Answers from draws."""

from pkjax.posterior.posterior import Posterior

__all__ = ["Posterior"]
