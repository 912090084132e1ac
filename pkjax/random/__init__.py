"""Variates, and the generic slice and rejection steps. Each is pure, and fit for jit and vmap."""

from pkjax.random.kanter import kanter_z
from pkjax.random.metropolis import surplus_mh_step
from pkjax.random.new_mass import log_beta_new_mass, stable_new_mass
from pkjax.random.rejection import rejection_sample
from pkjax.random.slice import slice_step
from pkjax.random.stable import log_stable, log_tilted_stable

__all__ = [
    "kanter_z",
    "log_beta_new_mass",
    "log_stable",
    "log_tilted_stable",
    "rejection_sample",
    "slice_step",
    "stable_new_mass",
    "surplus_mh_step",
]
