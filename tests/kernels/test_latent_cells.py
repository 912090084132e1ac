"""Rounded, rated, counted and missing cells, against quadrature over the parameters."""

import numpy as np
import pytest

import pkjax as pk
from pkjax.components import joint_cells
from pkjax.kernels.samplers import hybrid_allocating
from tests.exactness import assert_partitions, run
from tests.reference import evidence, exact, families, latent

pytestmark = pytest.mark.slow

NAN, INF = np.nan, np.inf
PRIOR, LAW = pk.PitmanYor(0.1, 1.0), exact.pitman_yor(0.1, 1.0)
BASE = (1.0, 0.4, 2.0, 0.3)
JOINT = ([0.0, 2.0], 0.5, 5.0, np.array([[2.0, 1.6], [1.6, 2.5]]))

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
def test_cells_that_are_never_moved_fail(monkeypatch):
    monkeypatch.setattr(joint_cells, "move_within", lambda uniforms, x, *_: x)
    with pytest.raises(AssertionError, match="biased"):
        joint_case(lambda model, capacity: pk.kernels.hybrid(model, capacity, split_merge=1))
