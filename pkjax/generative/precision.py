"""Float64 for the work that is done once, on the host."""

from collections.abc import Iterator
from contextlib import contextmanager

import jax

from pkjax._backend.forks import refuse_if_forked


@contextmanager
def host_float64() -> Iterator[None]:
    """Compute in float64, on the CPU where JAX has it, and then put the settings back."""
    refuse_if_forked()
    try:
        device = jax.local_devices(backend="cpu")[0]
    except RuntimeError:
        device = None
    with jax.enable_x64(True), jax.default_device(device):
        yield
