"""Settings that every test shares."""

import gc
import os
import signal
import subprocess
import sys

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


def pytest_addoption(parser):
    parser.addoption(
        "--older-emitters",
        action="store_true",
        help="compile every program as pk.fit does, in two thirds of the time",
    )


def use_older_emitters():
    """XLA aborts on a flag that it no longer knows, so another process tries it first."""
    flags = f"{os.getenv('XLA_FLAGS', '')} --xla_cpu_use_fusion_emitters=false".strip()
    trial = [sys.executable, "-c", "import jax; jax.jit(lambda x: x + 1)(0)"]
    done = subprocess.run(trial, env=os.environ | {"XLA_FLAGS": flags}, capture_output=True)
    if done.returncode == 0:
        os.environ["XLA_FLAGS"] = flags


def pytest_configure(config):
    """Compiling is most of the suite's time, so workers and subprocesses share their programs."""
    folder = os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(config.rootpath / ".jax_cache"))
    jax.config.update("jax_compilation_cache_dir", folder)
    os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # or each subprocess parses the package anew
    if config.getoption("older_emitters") and not hasattr(config, "workerinput"):
        use_older_emitters()  # the workers inherit it


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_setup(item):
    """Set before any fixture compiles, for this process and its children."""
    unoptimised = item.get_closest_marker("unoptimised") is not None
    if unoptimised != jax.config.read("jax_disable_most_optimizations"):
        jax.clear_caches()  # they do not tell the two kinds of program apart, which round unalike
        jax.config.update("jax_disable_most_optimizations", unoptimised)
    os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] = str(int(unoptimised))


@pytest.fixture
def x64():
    """Run the test with float64 on."""
    with jax.enable_x64(True):
        yield
