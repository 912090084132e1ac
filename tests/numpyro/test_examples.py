"""Each example, on a few short chains, recovers what its data were made from."""

import numpy as np
import pytest

from examples import proportions, random_effects, student_t, survival

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("error::RuntimeWarning:pkjax"),
]

SMALL = {"num_chains": 2, "num_warmup": 80, "num_samples": 40}

# The tolerances are about four standard errors of estimates from the examples' data.


@pytest.mark.thorough
def test_random_effects():
    slope, effect = random_effects.main(**SMALL)
    assert slope == pytest.approx(1.5, abs=0.26)
    np.testing.assert_allclose(effect.reshape(3, -1).mean(1), [-3, 0, 3], atol=0.45)


@pytest.mark.thorough
def test_survival():
    np.testing.assert_allclose(*survival.main(**SMALL), atol=0.12)


@pytest.mark.thorough
def test_proportions():
    chances, means = proportions.main(**SMALL)
    np.testing.assert_allclose(chances, [0.15, 0.7, 0.15], atol=0.14)
    np.testing.assert_allclose(means, [0.2, 0.8], atol=0.05)


@pytest.mark.thorough
def test_student_t():
    found = student_t.main(**SMALL)
    assert found["loc"] == pytest.approx(-6, abs=0.45)
    assert found["scale"] == pytest.approx(1, abs=0.4)
