"""Where `pk.fit` runs."""

from typing import Any

import jax

from pkjax._backend.placement import as_devices

MOST_CHAINS_ON_THE_HOST = 64
# Of all the chains together. Four cores finish so many rows before an H100 has compiled its sweep.
MOST_ROWS_ON_THE_HOST = 800_000


def suits_the_host(rows: int, chains: int) -> bool:
    return chains <= MOST_CHAINS_ON_THE_HOST and rows * chains <= MOST_ROWS_ON_THE_HOST


def host_devices() -> list[Any]:
    """This host's CPU, unless JAX was told to do without it or the run spans several hosts."""
    if jax.process_count() > 1:
        return []
    try:
        return jax.devices("cpu")
    except RuntimeError:
        return []


def devices_for(given: Any, on_the_host: bool) -> list[Any]:
    """Those that the user chose, or else the host's CPU if the work suits it, or else JAX's own."""
    is_free = given is None and jax.default_device.value is None
    return (host_devices() if is_free and on_the_host else []) or as_devices(given)
