"""A prior and a family defined in one file need nothing else, even to be saved."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.nn import softplus
from scipy import special

import pkjax as pk
from pkjax._module import DEFINED, saved_name
from tests.exactness import assert_partitions, run
from tests.reference import exact

pytestmark = pytest.mark.slow


class GammaProcess(pk.priors.LevyPrior):
    theta: float = pk.priors.hyperparameter()

    def log_intensity(self, log_s):
        return jnp.log(self.theta) - jnp.exp(log_s)

    def laplace_exponent(self, log_u):
        return self.theta * softplus(log_u)

    def log_moment(self, log_u, sizes):
        return jnp.log(self.theta) - sizes * softplus(-log_u)

    def draw_tilted_masses(self, key, log_u, sizes):
        shapes = sizes.astype(log_u.dtype)
        return jax.random.loggamma(key, shapes, dtype=log_u.dtype) - softplus(log_u), False

    def draw_tilted_total(self, key, log_u):
        return jax.random.loggamma(key, self.theta, dtype=log_u.dtype) - softplus(log_u), False


class Waits(pk.components.Component):
    """Exponential, with a rate that is Gamma(shape, 1)."""

    shape: float = eqx.field(converter=float)

    def draw_base(self, key, num_slots, x):
        return {"rate": jax.random.gamma(key, self.shape, (num_slots,), x.dtype)}

    def update_params(self, key, params, groups):
        count, total = groups.sum(lambda x, _: jnp.stack([jnp.ones_like(x), x], 1)).T
        rate = jax.random.gamma(key, self.shape + count, dtype=count.dtype) / (1 + total)
        return {"rate": rate}, jnp.array(False)

    def log_likelihood(self, params, x):
        return jnp.log(params["rate"]) - params["rate"] * x[:, None]

    def draw_rows(self, key, params, labels, x):
        return jax.random.exponential(key, x.shape, x.dtype) / params["rate"][labels]


def test_they_sample_exactly_and_are_saved_and_loaded(tmp_path, monkeypatch):
    x, model = np.array([0.1, 0.3, 0.4, 2.5, 6.0]), pk.Mixture(GammaProcess(0.8), Waits(1.5))
    post = run(model, x, num_chains=64)

    def evidence(rows):
        shape = 1.5 + len(rows)
        return special.gammaln(shape) - special.gammaln(1.5) - shape * np.log1p(rows.sum())

    assert_partitions(post.labels, *exact.posterior(exact.pitman_yor(0, 0.8), evidence, x))
    post.save(tmp_path / "fit.nc")
    loaded = pk.load(tmp_path / "fit.nc")
    assert repr(loaded.model) == repr(model)
    np.testing.assert_array_equal(loaded.density(x, max_draws=99), post.density(x, max_draws=99))

    # A file imports nothing of a user's, so a class that is not defined must be supplied.
    monkeypatch.delitem(DEFINED, saved_name(Waits))
    with pytest.raises(ValueError, match=r"Waits.*Import its class first"):
        pk.load(tmp_path / "fit.nc")
