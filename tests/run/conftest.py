"""Child processes that never outlive their test, and a count of compilations."""

import json
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import jax
import numpy as np
import pytest

from pkjax.run.arguments import as_seed

PATIENCE = 240  # seconds; only a hang takes this long


class Child:
    """A Python process, with its output in files so that it can never block on a pipe."""

    def __init__(self, arguments, stem, cache):
        self.draws_file, self._out, self._err = (stem.with_suffix(s) for s in (".npz", ".1", ".2"))
        environment = {
            "JAX_COMPILATION_CACHE_DIR": str(cache),
            **os.environ,
            "JAX_PLATFORMS": "cpu",
            "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
            "PYTHONHASHSEED": "random",
        }
        with self._out.open("w") as out, self._err.open("w") as err:
            self.process = subprocess.Popen(
                [sys.executable, *arguments],
                cwd=Path(__file__).parents[2],
                env=environment,
                stdout=out,
                stderr=err,
            )

    @property
    def errors(self):
        return self._err.read_text()

    def until(self, condition):
        deadline = time.monotonic() + PATIENCE
        while not condition():
            assert self.process.poll() is None, f"the child ended early: {self.errors}"
            assert time.monotonic() < deadline, "the child hangs"
            time.sleep(0.002)

    def pause(self):
        self.process.send_signal(signal.SIGSTOP)
        os.waitpid(self.process.pid, os.WUNTRACED)

    def kill(self):
        self.process.kill()
        return self.process.wait()

    def wait(self):
        return self.process.wait(PATIENCE)

    def printed(self):
        """The last line of output, as JSON, once the child has ended well."""
        assert self.wait() == 0, self.errors
        return json.loads(self._out.read_text().splitlines()[-1])

    def draws(self):
        self.printed()
        with np.load(self.draws_file) as saved:
            return dict(saved)


@pytest.fixture
def python(tmp_path, tmp_path_factory):
    """Start Python with the given arguments."""
    children, cache = [], tmp_path_factory.getbasetemp() / "compiled"

    def start(*arguments):
        stem = tmp_path / f"child{len(children)}"
        arguments = [str(a).replace("{draws}", f"{stem}.npz") for a in arguments]
        children.append(Child(arguments, stem, cache))
        return children[-1]

    yield start
    for child in children:
        child.kill()


@pytest.fixture
def spawn(python):
    """Start a toy run with the given settings."""
    return lambda **settings: python(
        "-m", "tests.run.child", "{draws}", json.dumps(settings, default=str)
    )


@pytest.fixture
def compilations():
    """The names of the programs that are compiled during the test, or read from a disk cache."""
    as_seed(0)  # a process's first key compiles a tiny program of JAX's own
    names = []

    def listen(event, seconds, **details):
        if event.endswith("backend_compile_duration"):
            names.append(details["fun_name"])

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield names
    jax.monitoring.unregister_event_duration_listener(listen)
