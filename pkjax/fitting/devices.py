"""Where `pk.fit` runs."""

from typing import Any

import jax

from pkjax.run.placement import as_devices

MOST_CHAINS_ON_THE_HOST = 64


def host_devices() -> list[Any]:
    """This host's CPU, unless JAX was told to do without it or the run spans several hosts."""
    if jax.process_count() > 1:
        return []
    try:
        return jax.devices("cpu")
    except RuntimeError:
        return []


def devices_for(given: Any, suits_the_host: bool) -> list[Any]:
    """Those that the user chose, or else the host's CPU if the work suits it, or else JAX's own."""
    is_free = given is None and jax.default_device.value is None
    return (host_devices() if is_free and suits_the_host else []) or as_devices(given)
