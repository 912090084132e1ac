"""Distribution functions of the variates, by float64 quadrature of their densities."""

import numpy as np
from scipy import integrate, special

_ANGLES = np.linspace(-12, 16, 1121)  # logit z/π


def log_kanter(sigma, logit):
    """log A(z), straight from its definition."""
    z = np.pi * special.expit(logit)
    top = sigma * np.log(np.sin(sigma * z)) + (1 - sigma) * np.log(np.sin((1 - sigma) * z))
    return (top - np.log(np.sin(np.pi * special.expit(-np.abs(logit))))) / (1 - sigma)


def log_total(sigma, log_a0):
    """The log v at which A(0) v^-α is a0."""
    return (log_kanter(sigma, -30.0) - log_a0) * (1 - sigma) / sigma


def _log_kanter_joint(sigma, log_v, logit):
    """The density of (log v, logit z/π), but for the factor α."""
    log_a = np.minimum(log_kanter(sigma, logit) - sigma / (1 - sigma) * log_v, 600)
    return log_a - np.exp(log_a) + special.log_expit(logit) + special.log_expit(-logit)


def _cdf(grid, log_density):
    total = integrate.cumulative_trapezoid(np.exp(log_density - log_density.max()), grid, initial=0)
    return lambda points: np.interp(points, grid, total / total[-1])


def kanter_z_cdf(sigma, log_v):
    """Of logit z/π given v."""
    grid = np.linspace(-20, 25, 90001)
    return _cdf(grid, _log_kanter_joint(sigma, log_v, grid))


def stable_new_mass_cdf(sigma, log_v):
    """Of log s/(v - s), where s ∝ s^-σ f(v - s)."""
    grid = np.sinh(np.linspace(-7, 7.6, 1201))
    log_rest = log_v + special.log_expit(-grid)
    log_f = special.logsumexp(_log_kanter_joint(sigma, log_rest[:, None], _ANGLES), axis=1)
    return _cdf(grid, log_f + (1 - sigma) * special.log_expit(grid))


def log_beta_new_mass_cdf(b, log_v):
    """Of log s/(v - s), where s ∝ (1 - e^(s-v))^(b-1) (1 - e^-bs) / (1 - e^-s)."""

    def log_rise(log_x):  # log(1 - e^-x)
        return log_x + np.log(special.exprel(-np.exp(log_x)))

    grid = np.sinh(np.linspace(-5, 9, 40001))
    log_s, log_rest = log_v + special.log_expit(grid), log_v + special.log_expit(-grid)
    bend = log_rise(np.log(b) + log_s) - log_rise(log_s)
    return _cdf(grid, (b - 1) * log_rise(log_rest) + bend + log_s + log_rest)
