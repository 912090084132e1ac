"""Likelihoods with their base measures. A new one is one file, and no kernel asks which it is."""

from pkjax.components.base import Component, Conjugate
from pkjax.components.normal import Normal

__all__ = ["Component", "Conjugate", "Normal"]
