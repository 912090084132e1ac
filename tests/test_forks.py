"""A worker that is forked after JAX has started raises at once, and an earlier one works."""

import subprocess
import sys

import pytest

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(sys.platform != "linux", reason="needs a safe fork"),
]

SCRIPT = """
import os, signal, sys
import jax, numpy as np, pkjax as pk

def outcome_in_a_fork(call):
    if child := os.fork():
        status = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
        return {0: "worked", 3: "refused", -signal.SIGALRM: "hung"}.get(status, "failed")
    signal.alarm(60)
    try:
        jax.block_until_ready(eval(call))
    except RuntimeError as error:
        os._exit(3 if "spawn" in str(error) else 1)
    os._exit(0)

x, prior = pk.datasets.galaxy(), pk.PitmanYor(0.3, 1.0)
model = pk.Mixture(prior, pk.Normal.from_data(x))
print(outcome_in_a_fork("prior.log_eppf([2, 1], 3)"))
settings = dict(jax.config.values)
print(outcome_in_a_fork("os._exit(jax.config.values != settings)"))
key, post = jax.random.key(0), pk.load(sys.argv[1])
prior.log_eppf([2, 1], 3), pk.random.log_tilted_stable(key, 0.5, 1.0)
for call in sys.argv[2:]:
    print(outcome_in_a_fork(call))
"""

AFTER_JAX_HAS_STARTED = {
    "pk.sample(model, x)": "refused",
    "pk.simulate(model, 3)": "refused",
    "pk.fit_hyperparameters(model, x)": "refused",
    "pk.calibrate(prior, 10, 3.0, free='theta')": "refused",
    "pk.prior_num_clusters(prior, 10)": "refused",
    "post.lpml()": "refused",
    "pk.kernels.hybrid(model).init(key, x)": "refused",
    "model.component.draw_base(key, 3, x)": "refused",
    "pk.random.kanter_z(key, 0.5, 0.0)": "refused",
    # The parent has compiled these two.
    "prior.log_eppf([2, 1], 3)": "refused",
    "pk.random.log_tilted_stable(key, 0.5, 1.0)": "refused",
    "str(post), post.similarity()": "worked",
}


@pytest.mark.thorough
def test_only_work_that_would_hang_in_a_fork_is_refused(pytestconfig):
    saved = pytestconfig.rootpath / "tests/posterior/format_1.nc"
    command = [sys.executable, "-c", SCRIPT, saved, *AFTER_JAX_HAS_STARTED]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    outcomes = done.stdout.split()
    before, after = outcomes[:2], outcomes[2:]
    assert before == ["worked", "worked"]
    assert dict(zip(AFTER_JAX_HAS_STARTED, after, strict=True)) == AFTER_JAX_HAS_STARTED
