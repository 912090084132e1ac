"""Odd but ordinary data give finite answers, from end to end."""

import numpy as np
import pandas as pd
import pytest

import pkjax as pk

Z = np.random.default_rng(0).normal(size=30)
DATA = {
    "equal integers in a list": [5] * 30,
    "an outlier": np.append(Z[1:], 1e6),
    "float32 far from zero": (Z + 1e6).astype(np.float32),
    "a Series": pd.Series(Z, name="height"),
    "one point": [3.0],
}


@pytest.mark.slow
@pytest.mark.parametrize("name", DATA)
def test_the_answers_are_finite(name):
    x = DATA[name]
    model = pk.Mixture(pk.PitmanYor(0.3, 1.0), pk.Normal.from_data(x))
    post = pk.sample(model, x, num_chains=8, num_warmup=100, num_samples=100, progress=False)
    assert all(np.isfinite(values).all() for values in post.params.values())
    assert np.isfinite(post.density(x, log=True)).all()
    np.testing.assert_allclose(post.weights.sum(-1) + post.surplus, 1, rtol=1e-5)
    assert "nan" not in str(post).lower().split()
    if name == "an outlier":
        assert (post.labels[..., :-1] != post.labels[..., -1:]).all()
