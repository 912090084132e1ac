"""Rounded, rated, counted and missing cells, against quadrature over the parameters."""

from dataclasses import replace
from functools import partial

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

import pkjax as pk
from pkjax.components.latent import joint as joint_cells
from pkjax.components.rows import Data
from pkjax.kernels.samplers import hybrid, hybrid_allocating
from tests.exactness import assert_partitions, run, thorough_unless
from tests.reference import evidence, exact, families, latent

pytestmark = pytest.mark.slow

NAN, INF = np.nan, np.inf
PRIOR, LAW = pk.PitmanYor(0.1, 1.0), exact.pitman_yor(0.1, 1.0)
BASE = (1.0, 0.4, 2.0, 0.3)
JOINT = ([0.0, 2.0], 0.5, 5.0, np.array([[2.0, 1.6], [1.6, 2.5]]))
CARRY = jax.jit(pk.MultivariateNormal(np.zeros(5), 1, 9, np.eye(5)).carry_rows)

# Five rows to fit, and a sixth at which to ask for the density.
ROUNDED = np.array([1.0, 1, 1, 2, 0, 2])
RATED = np.array([1.0, 1, 2, 3, NAN, 3])
COUNTED = np.array([0.0, 0, 2, 7, 1, 0])
AMOUNTS = np.array([0.0, 2, 4, 6, 2, 0])
with np.errstate(divide="ignore", invalid="ignore"):
    BOUNDS = [
        ROUNDED[:, None] + np.outer([1, 1, 1, 1, 1, 0], [-0.5, 0.5]),  # a new one has a density
        np.c_[np.where(RATED > 1, RATED - 0.5, -INF), np.where(RATED < 3, RATED + 0.5, INF)],
        np.c_[np.log(np.where(COUNTED > 0, COUNTED + 0.5, 0)), np.log(COUNTED + 1.5)],
        np.c_[np.log(np.maximum(AMOUNTS - 1, 0)), np.log(AMOUNTS + 1)],
    ]


def density_of_last(of_rows):
    rows = np.arange(6.0)
    marginals = [evidence.log_marginal_likelihood(LAW, of_rows, x) for x in (rows, rows[:5])]
    return np.exp(marginals[0] - marginals[1])


def independent_case(sampler, seed=0):
    """The posterior, and the sixth row."""
    kinds = ["measurement", range(1, 4), "count", "amount"]
    family = pk.Normal(*BASE, resolution=[1, 0, 0, 2], kinds=kinds, missing="integrate")
    x = np.c_[ROUNDED, RATED, COUNTED, AMOUNTS]
    post = run(pk.Mixture(PRIOR, family), x[:5], sampler=sampler, num_chains=64, seed=seed)
    return post, x[5]


def independent_rows():
    each = families.by_column(*(latent.normal_cells(*BASE, bounds) for bounds in BOUNDS))
    return lambda rows: each(np.tile(rows[:, None], 4))


@pytest.mark.parametrize(
    "sampler", ["collapsed", pytest.param("hybrid", marks=pytest.mark.thorough)]
)
def test_every_kind_in_independent_columns(sampler):
    post, _ = independent_case(sampler)
    assert_partitions(post.labels, *exact.posterior(LAW, independent_rows(), np.arange(5)))
    impossible = [[1, 4, 0, 2], [1, 1, -1, 2], [1, 1, 0.5, 2], [1, 1, 0, -2]]
    assert post.density(impossible, max_draws=20_000).tolist() == [0, 0, 0, 0]


@pytest.mark.thorough
@pytest.mark.parametrize("sampler", ["collapsed", "hybrid"])
def test_the_density_of_every_kind_in_independent_columns(sampler):
    # The row is rare, so one run errs by 4%. With forty, the tolerance is five standard errors.
    runs = (independent_case(sampler, seed) for seed in range(40))
    found = np.mean([post.density(row, max_draws=20_000) for post, row in runs])
    assert found == pytest.approx(density_of_last(independent_rows()), rel=0.03)


def joint_case(sampler, other=None):
    first = np.array([-1.0, NAN, 0.2, NAN, 1.4, 0.5])
    family = pk.MultivariateNormal(*JOINT, kinds=["measurement", range(1, 4)], missing="integrate")
    x, of_rows = np.c_[first, RATED], latent.bivariate_cells(*JOINT, first, BOUNDS[1])
    if other is not None:
        family, x = (
            pk.Product([pk.Poisson(1, 0.5), family], [[1], [0, 2]]),
            np.c_[first, other, RATED],
        )
        of_pair, of_counts = of_rows, families.poisson(1, 0.5)
        of_rows = lambda rows: of_pair(rows) + of_counts(other[rows.astype(int)])  # noqa: E731
    post = run(pk.Mixture(PRIOR, family), x[:5], sampler=sampler, num_chains=64)
    assert_partitions(post.labels, *exact.posterior(LAW, of_rows, np.arange(5)))
    return post.density(x[5], max_draws=20_000), density_of_last(of_rows)


@pytest.mark.parametrize(
    ("sampler", "other"),
    [
        (hybrid_allocating, COUNTED),
        pytest.param("collapsed", None, marks=pytest.mark.thorough),
        pytest.param("hybrid_slice", None, marks=pytest.mark.thorough),
    ],
)
def test_missing_and_rated_cells_in_correlated_columns(sampler, other):
    found, truth = joint_case(sampler, other)
    assert found == pytest.approx(truth, rel=0.03)


@pytest.mark.thorough
@pytest.mark.vital
def test_cells_that_are_held_at_their_means_fail(monkeypatch):
    monkeypatch.setattr(joint_cells, "move_within", lambda u, x, mean, sd, *ends: mean.clip(*ends))
    with pytest.raises(AssertionError, match="biased"):
        joint_case(lambda model, capacity: pk.kernels.hybrid(model, capacity, split_merge=1))


# Two clumps far apart in the second column, which is all that parts them. The first row, whose
# second cell is in doubt, belongs with either.
APART = ([0.0, 0.0], 1e-3, 30.0, np.array([[30.0, 1.5], [1.5, 0.3]]))
CLUMPS = np.array([[0.3, NAN], [0.0, -2.0], [0.5, -2.1], [0.6, 2.0], [1.0, 2.1]])


def posterior_with_a_gap(law=LAW, **options):
    """The gap is integrated out on a grid."""
    whole, grid = exact.multivariate_normal(*APART), np.linspace(-20, 20, 2001)

    def of_rows(rows):
        x = CLUMPS[rows.astype(int)]
        if not np.isnan(x).any():
            return whole(x)
        terms = [whole(np.where(np.isnan(x), value, x)) for value in grid]
        return special.logsumexp(terms) + np.log(grid[1] - grid[0])

    return exact.posterior(law, of_rows, np.arange(5), **options)


def run_with_a_gap(sampler, prior=PRIOR, **options):
    model = pk.Mixture(prior, pk.MultivariateNormal(*APART, missing="integrate"))
    # Every chain begins with the doubtful row in the same clump.
    return run(
        model, CLUMPS, sampler=sampler, num_chains=64, init=[0, 0, 0, 1, 1], **options
    ).labels


@pytest.mark.parametrize(
    "sampler",
    thorough_unless(
        lambda name: name == "hybrid",
        ["hybrid", "collapsed", "marginal", "hybrid_slice", "conditional"],
    ),
)
def test_a_missing_cell_does_not_pin_its_row(sampler):
    assert_partitions(run_with_a_gap(sampler), *posterior_with_a_gap())


@pytest.mark.parametrize(
    "sampler",
    thorough_unless(
        lambda name: name == "collapsed", ["collapsed", partial(hybrid, split_merge=1)]
    ),
)
def test_nor_does_it_among_groups(sampler):
    groups = [0, 0, 1, 1, 1]
    labels = run_with_a_gap(sampler, pk.Hierarchical(PRIOR, 2.0), groups=groups)
    truth = posterior_with_a_gap(exact.hierarchical(LAW, 2.0, groups), by_labels=True)
    assert_partitions(labels, *truth)


@pytest.mark.thorough
@pytest.mark.vital
def test_labels_drawn_given_the_missing_cell_fail():
    def given_cells(model, capacity):
        kernel = pk.kernels.hybrid(model, capacity)
        return replace(kernel, moves=kernel.moves[:-1])

    with pytest.raises(AssertionError, match=r"biased|too noisy"):
        assert_partitions(run_with_a_gap(given_cells), *posterior_with_a_gap())


@pytest.mark.parametrize("is_joint", [False, True])
def test_wide_bounds_do_not_pin_their_row(is_joint):
    """Every cell is in one bin, within which two clusters may lie forty of their widths apart."""
    base = (0.0, 2e-3, 50.0, 0.5)
    family = pk.Normal(*base, resolution=20.0)
    if is_joint:
        family = pk.MultivariateNormal([0.0], 2e-3, 100.0, [[1.0]], resolution=20.0)
    post = run(pk.Mixture(PRIOR, family), np.zeros((5, 1)), num_chains=256)
    of_rows = latent.normal_cells(*base, np.tile([-10.0, 10.0], (5, 1)))
    assert_partitions(post.labels, *exact.posterior(LAW, of_rows, np.arange(5)), worst_error=0.005)


@given(seed=st.integers(0, 10**6))
def test_a_carried_row_weighs_its_observed_cells_and_can_be_carried_back(seed):
    random, d = np.random.default_rng(seed), 5
    whitener = np.tril(random.normal(0, 1, (3, d, d)), -1) + np.eye(d) * random.uniform(1, 3, d)
    params = {"loc": random.normal(0, 3, (3, d)), "whitener": whitener}
    x, gaps = random.normal(size=(20, d)), random.random((20, d)) < 0.4
    (old, new), bounds = random.integers(3, size=(2, 20)), np.where(gaps, [[[-INF]], [[INF]]], x)
    with jax.enable_x64(True):
        moved, log_ratio = CARRY(params, old, new, Data(x, *bounds))
        back, _ = CARRY(params, new, old, Data(moved, *bounds))
    np.testing.assert_allclose(back, x, atol=1e-8)

    def log_seen(row, slot):
        seen, covariance = ~gaps[row], np.linalg.inv(whitener[slot].T @ whitener[slot])
        law = params["loc"][slot, seen], covariance[np.ix_(seen, seen)]
        return stats.multivariate_normal.logpdf(x[row, seen], *law) if seen.any() else 0

    truth = [log_seen(row, new[row]) - log_seen(row, old[row]) for row in range(20)]
    np.testing.assert_allclose(log_ratio, truth, rtol=1e-7, atol=1e-7)
