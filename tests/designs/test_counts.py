"""The variates that let a sweep cost less than its copies, against their laws."""

import jax
import numpy as np
import pytest
from scipy import special, stats

from pkjax.kernels.grouped.shared import draw_tables
from pkjax.kernels.weighted.tallies import random_copy
from pkjax.random.binomial import binomial
from tests.exactness import assert_mean


@pytest.mark.parametrize(("trials", "chance"), [(7, 0.3), (40, 0.98), (10**7, 2e-7), (10**7, 0.4)])
def test_binomial_variates(trials, chance):
    count, law = 20_000, stats.binom(trials, chance)
    log_odds = np.full(count, special.logit(chance), np.float32)
    drawn = jax.jit(binomial)(jax.random.key(0), np.full(count, trials, np.int32), log_odds)
    points = law.ppf([0.01, 0.2, 0.5, 0.8, 0.99])
    assert_mean(np.asarray(drawn).reshape(100, -1, 1) <= points, law.cdf(points))


@pytest.mark.parametrize(("rows", "pull"), [(6, 0.8), (10**7, 0.5), (300, 200.0)])
def test_the_tables_of_a_group(rows, pull):
    sizes, pulls = np.full((4000, 1), rows, np.int32), np.full(4000, pull, np.float32)
    drawn = np.asarray(jax.jit(draw_tables)(jax.random.key(0), pulls, sizes)).reshape(100, -1)
    mean = pull * (special.digamma(pull + rows) - special.digamma(pull))
    variance = mean - pull**2 * (special.polygamma(1, pull) - special.polygamma(1, pull + rows))
    assert_mean(np.stack([drawn, (drawn - mean) ** 2], -1), [mean, variance])


def test_a_random_copy_favours_none_of_very_many():
    copies = np.full((100, 200), 1_500_000_000, np.int32)
    drawn = np.asarray(jax.jit(random_copy)(jax.random.key(0), copies))
    shares = np.array([0.1, 0.4, 0.9])
    assert_mean((drawn / copies)[..., None] < shares, shares)
