"""Settings that every test shares."""

import gc
import os
import signal

import jax
import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=25)
settings.load_profile("seeded")

# Tracing makes millions of short-lived objects, and the default collects them far too often.
gc.set_threshold(100_000, 20, 20)


# A suite started in the background would inherit an ignored Ctrl-C, and pass that on to children.
if signal.getsignal(signal.SIGINT) is signal.SIG_IGN:
    signal.signal(signal.SIGINT, signal.default_int_handler)


def pytest_configure(config):
    """Compiling is most of the suite's time, so workers and subprocesses share their programs."""
    folder = os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(config.rootpath / ".jax_cache"))
    jax.config.update("jax_compilation_cache_dir", folder)
    os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # or each subprocess parses the package anew
    os.environ["PYTHONWARNINGS"] = "error::DeprecationWarning"  # in subprocesses too


@pytest.fixture
def x64():
    """Run the test with float64 on."""
    with jax.enable_x64(True):
        yield
