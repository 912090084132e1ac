"""The command imports only what it uses."""

import pytest

SCRIPT = """
import sys
from pkjax.cli.imports import put_off_unused
put_off_unused()
import numpyro.distributions, scipy.special
assert not {"scipy.sparse.linalg._isolve", "numpy.f2py.crackfortran", "numpy.testing._private"} & {
    *sys.modules
}

import numpy as np, scipy.sparse
from scipy.sparse.linalg import spsolve
np.testing.assert_allclose(spsolve(scipy.sparse.csr_array(2 * np.eye(2)), np.ones(2)), 0.5)
assert not hasattr(np.testing, "no_such_name")
"""


@pytest.mark.slow
def test_unused_modules_stay_unloaded_and_work_once_they_are_wanted(python):
    done = python("-c", SCRIPT)
    assert (done.returncode, done.stderr) == (0, "")
