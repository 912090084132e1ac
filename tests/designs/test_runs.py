"""Rows with groups, known labels and weights through growth, checkpoints, devices and files."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import pkjax as pk
from tests.exactness import assert_mean, run

SAMPLE = Path(__file__).with_name("format_2_groups.nc")
X = np.array([-4.1, -4.0, -3.8, 4.0, 4.1, 4.3, 3.9])
SAID = {
    "groups": [*"aabbbbb"],
    "known": ["low", None, None, None, None, None, None],
    "weights": [300_000, 500_000, 200_000, 100_000, 400_000, 100_000, 0],
}
ON_TWO_DEVICES = """
import json, jax
jax.config.update("jax_num_cpu_devices", 2)
from tests.designs.test_runs import heavy_rows
print(json.dumps(heavy_rows(num_samples=20)._annotation.sizes.tolist()))
"""


def heavy_rows(**options):
    model = pk.Mixture(
        pk.Hierarchical(pk.FiniteMixture(), 1.0), pk.NormalKnownVariance(0.0, 5.0, 1.0)
    )
    return run(model, X, **SAID | {"num_chains": 16, "capacity": 8} | options)


def test_a_file_of_format_2_keeps_its_groups_classes_and_weights():
    found = pk.load(SAMPLE).partition()
    assert found.labels.tolist() == [0, 0, 0, 1, 1, 1, 1] and found.names == ["low", None]
    assert found.sizes.tolist() == [1_000_000, 600_000]
    np.testing.assert_allclose(found.shares()["mean"], [1, 0, 0.25, 0.75], atol=1e-3)


@pytest.mark.slow
@pytest.mark.thorough
def test_a_million_copies_give_the_closed_form_and_a_row_of_weight_zero_a_label():
    post = heavy_rows(num_warmup=2000, num_samples=200)
    # The third row is in another group, which can give it a component of its own at no cost.
    assert post.partition().labels.tolist() == [0, 0, 2, 1, 1, 1, 1]
    loc = np.take_along_axis(post.params["loc"], post.labels[..., :1].astype(int), -1)[..., 0]
    z = (loc - np.average(X[:2], weights=SAID["weights"][:2])) * np.sqrt(800_000)
    assert_mean(np.stack([z, z**2], -1), [0, 1], worst_error=0.1)


@pytest.mark.slow
@pytest.mark.thorough
@pytest.mark.vital
def test_a_checkpoint_resumes_exactly_and_knows_other_weights(tmp_path):
    heavy_rows(num_samples=80, checkpoint=tmp_path)
    resumed, unbroken = (
        heavy_rows(num_samples=200, checkpoint=tmp_path),
        heavy_rows(num_samples=200),
    )
    np.testing.assert_array_equal(resumed.labels, unbroken.labels)
    np.testing.assert_array_equal(resumed._annotation.sizes, unbroken._annotation.sizes)
    with pytest.raises(ValueError, match="weights"):
        heavy_rows(num_samples=200, checkpoint=tmp_path, weights=np.add(SAID["weights"], 1))


@pytest.mark.slow
@pytest.mark.thorough
def test_growing_slots_lose_no_copy():
    post = heavy_rows(num_samples=20, capacity=2)
    assert post.run.capacity > 2
    assert (post._annotation.sizes.sum(2) == 800_000).all()


@pytest.mark.slow
@pytest.mark.thorough
@pytest.mark.vital
def test_two_devices_make_the_draws_of_one():
    root = Path(__file__).parents[2]
    printed = subprocess.check_output([sys.executable, "-c", ON_TWO_DEVICES], cwd=root)
    assert json.loads(printed) == heavy_rows(num_samples=20)._annotation.sizes.tolist()
