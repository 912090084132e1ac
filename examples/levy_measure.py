"""A prior of your own: the sum of two gamma processes, normalised.

Its Lévy measure is ρ(s) = θ (e^-s + e^(-cs)) / s, which mixes large atoms with small ones. The
five methods below are all that `pk.sample`, `pk.simulate`, `pk.prior_num_clusters`, unknown
hyperparameters and NumPyro need.
"""

import jax
import jax.numpy as jnp
from jax.nn import logsumexp, softplus

import pkjax as pk
from pkjax.priors import LevyPrior, hyperparameter


class TwoGammas(LevyPrior):
    theta: float = hyperparameter(low=0)
    c: float = hyperparameter(low=1)

    @property
    def log_rates(self):
        return jnp.stack([jnp.zeros_like(self.c), jnp.log(self.c)])

    def log_intensity(self, log_s):
        s = jnp.exp(log_s)
        return jnp.log(self.theta) + jnp.logaddexp(-s, -self.c * s)

    def laplace_exponent(self, log_u):
        return self.theta * softplus(log_u - self.log_rates).sum()

    def log_parts(self, log_u, sizes):
        """log (u / (u + rate))^m: each process's share of the m-th moment."""
        return -sizes[..., None] * softplus(self.log_rates - log_u)

    def log_moment(self, log_u, sizes):
        return jnp.log(self.theta) + logsumexp(self.log_parts(log_u, sizes), axis=-1)

    def draw_tilted_masses(self, key, log_u, sizes):
        part_key, gamma_key = jax.random.split(key)
        part = jax.random.categorical(part_key, self.log_parts(log_u, sizes))
        log_gamma = jax.random.loggamma(gamma_key, sizes, dtype=sizes.dtype)
        # The flag would say that a rejection loop had reached its bound.
        return log_gamma - jnp.logaddexp(self.log_rates[part], log_u), jnp.array(False)

    def draw_tilted_total(self, key, log_u):
        log_gammas = jax.random.loggamma(key, self.theta, (2,), log_u.dtype)
        return logsumexp(log_gammas - jnp.logaddexp(self.log_rates, log_u)), jnp.array(False)


if __name__ == "__main__":
    x = pk.datasets.galaxy()
    model = pk.Mixture(TwoGammas(theta=1.0, c=10.0), pk.Normal.from_data(x))
    print(pk.sample(model, x, num_chains=16, progress=False))
