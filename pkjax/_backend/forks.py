"""Refusing to run in a process that was forked after JAX had started.

A fork copies JAX's locks and queues but not its threads, so the first real work waits for ever.
"""

import inspect
import os
import sys
import traceback
from typing import Any

_lost_threads = False


def refuse_if_forked() -> None:
    """Call this before running a program that the parent process may have compiled."""
    if _lost_threads:
        raise RuntimeError(
            "This process was forked after JAX had started, and JAX would hang in it. Start "
            "workers by spawn instead, as in multiprocessing.get_context('spawn').Pool(), or "
            "fork them before pkjax or JAX first runs."
        )


def _backend_has_started() -> bool:
    """JAX has no public way to ask, but it refuses a new number of devices from then on."""
    config = getattr(sys.modules.get("jax"), "config", None)
    devices = getattr(config, "jax_num_cpu_devices", None)
    if config is None or devices is None:
        return False
    try:
        config.update("jax_num_cpu_devices", abs(devices) + 1)
    except RuntimeError:
        return True
    config.update("jax_num_cpu_devices", devices)
    return False


def _refuse_to_compile(event: str, *details: Any, **more: Any) -> None:
    """Stop any of pkjax's functions at its first compilation. Others' use of JAX is left alone."""
    callers = traceback.walk_stack(inspect.currentframe())
    modules = {frame.f_globals.get("__name__", "") for frame, _ in callers} - {__name__}
    if event.startswith("/jax/core/compile/") and any(m.startswith("pkjax.") for m in modules):
        refuse_if_forked()


def _note_fork() -> None:
    global _lost_threads
    if not _lost_threads and _backend_has_started():
        _lost_threads = True
        sys.modules["jax"].monitoring.register_scalar_listener(_refuse_to_compile)


if hasattr(os, "register_at_fork"):  # Windows cannot fork
    os.register_at_fork(after_in_child=_note_fork)
