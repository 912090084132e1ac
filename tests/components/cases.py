"""One small table for each family, with a base and the independent marginal likelihood."""

from typing import Any, NamedTuple

import numpy as np

import pkjax as pk
from tests.reference import exact, families


class Case(NamedTuple):
    component: Any
    x: np.ndarray  # the same as users' data and encoded
    evidence: Any


NAN = np.nan
A = np.array([-2.1, -1.7, -0.2, 0.0, 0.4, 1.9, 2.2])
B = np.array([10.5, 11.5, 9.0, 12.0, 9.5, 13.0, 12.0])
C = np.array([0.3, -0.1, 0.2, 0.9, 0.0, -0.5, -0.2])
COUNTS = np.array([0.0, 1, 0, 4, 3, 9, 7])
CODES = np.array([[0.0, 0, 1, 2, 1, 2, 2], [0, 0, 0, 1, 0, 1, 1]]).T
SCALE_MATRIX = np.array([[3.0, 1.0, -0.3], [1.0, 5.0, 0.4], [-0.3, 0.4, 0.6]])
LINE = (10.0, 0.3, 2.0, 1.0, np.array([0.5, -1.0]), np.array([2.0, 0.2]), np.array([0.5, 0.0]))


def with_gaps(*columns):
    x = np.column_stack(columns)
    x[1, 0] = x[4, -1] = x[5, 1] = NAN
    return x


CASES = {
    "NormalKnownVariance": Case(
        pk.NormalKnownVariance(0.5, 2.5, 0.7), A, exact.normal_known_variance(0.5, 2.5, 0.7)
    ),
    "Normal": Case(
        pk.Normal([0, 11], [0.2, 0.5], 2, [1, 3], missing="integrate"),
        with_gaps(A, B),
        families.by_column(exact.normal(0, 0.2, 2, 1), exact.normal(11, 0.5, 2, 3)),
    ),
    "MultivariateNormal": Case(
        pk.MultivariateNormal([0, 11, 0], 0.3, 4.5, SCALE_MATRIX),
        np.column_stack([A, B, C]),
        exact.multivariate_normal(np.array([0, 11, 0]), 0.3, 4.5, SCALE_MATRIX),
    ),
    "Poisson": Case(pk.Poisson(0.8, 0.3), COUNTS, families.poisson(0.8, 0.3)),
    "Categorical": Case(
        pk.Categorical([range(3), range(2)], [0.3, 0.6]),
        CODES,
        families.by_column(families.categorical(3, 0.3), families.categorical(2, 0.6)),
    ),
    "LinearRegression": Case(
        pk.LinearRegression(*LINE, response=1),
        np.column_stack([A, B, C]),
        families.regression(*LINE, response=1),
    ),
    "Product": Case(
        pk.Product(
            [
                pk.Categorical(3, 0.5, missing="integrate"),
                pk.NormalKnownVariance(11, 2, 1, missing="integrate"),
                pk.Poisson(2, 0.5, missing="integrate"),
            ],
            places=[[2], [0], [1]],
        ),
        with_gaps(B, COUNTS, CODES[:, 0]),
        families.by_column(
            exact.normal_known_variance(11, 2, 1),
            families.poisson(2, 0.5),
            families.categorical(3, 0.5),
        ),
    ),
}
