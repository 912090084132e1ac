"""A small mixture with any likelihood, and the table that `PartitionGibbs` reads from it."""

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist

import pkjax as pk
from pkjax.numpyro.checking import find_layout
from pkjax.numpyro.layout import log_likelihoods
from pkjax.numpyro.log_terms import Call

Y = np.float32([-9.0, -3.0, 0.5, 3.0, 9.0])
GROUP = np.array([3, 0, 0, 4, 1, 2, 3])
LOC = np.float32([-1.0, 0.0, 2.0, 5.0])
LABELS = np.int32([0, 0, 2, 2, 1])


def with_likelihood(observe):
    def model(y):
        labels = numpyro.sample("labels", pk.numpyro.Partition(pk.DirichletProcess(1.0), 5, 4))
        with numpyro.plate("slots", 4):
            loc = numpyro.sample("loc", dist.Normal(0.0, 10.0))
        observe(loc, labels, y)

    return model


def read(observe, y=Y, owned=("labels",), **others):
    """The table at `LOC`, and whether the sweep's own check objects."""
    call = Call(with_likelihood(observe), (y,), {})
    values = {"labels": LABELS, "loc": LOC, **others}
    layout = find_layout(call, values, owned)
    return jax.jit(lambda values: log_likelihoods(call, layout, values))(values)


def assert_reads(observe, expected, **options):
    table, dependent = read(observe, **options)
    np.testing.assert_allclose(table, expected, rtol=1e-5)
    assert not dependent
