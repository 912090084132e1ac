"""Laws of the partition. A new one is one file, and no kernel asks which it is."""

from pkjax.priors.base import Prior
from pkjax.priors.pitman_yor import PitmanYor

__all__ = ["PitmanYor", "Prior"]
