"""What a measurement ran on, and the memory that it took there."""

import platform
import threading
from contextlib import suppress
from importlib.metadata import version
from pathlib import Path
from typing import Any, Self

import jax
import psutil

from pkjax import __version__
from pkjax._backend.cores import usable_cores
from pkjax._backend.placement import as_devices
from pkjax._backend.platforms import shape_for

SECONDS_BETWEEN_LOOKS = 0.02


def machine(devices: Any = None) -> dict[str, Any]:
    """The hardware and the versions, as JSON data."""
    chosen = as_devices(devices)
    return {
        "platform": chosen[0].platform,
        "device": chosen[0].device_kind,
        "devices": len(chosen),
        "shape": shape_for(chosen[0]),
        "processor": _processor(),
        "cores": usable_cores(),
        "memory": psutil.virtual_memory().total,
        "system": f"{platform.system()} {platform.machine()}",
        "versions": {
            "pkjax": __version__,
            "python": platform.python_version(),
            **{name: version(name) for name in ("jax", "jaxlib", "numpy")},
        },
    }


def _processor() -> str:
    with suppress(OSError):
        for line in Path("/proc/cpuinfo").read_text().splitlines():
            if line.startswith("model name"):
                return line.partition(":")[2].strip()
    return platform.processor() or platform.machine()


def peak_device_memory(devices: Any = None) -> int | None:
    """The most bytes that one of this host's accelerators has held since the process began."""
    local = [d for d in as_devices(devices) if d.process_index == jax.process_index()]
    stats = [device.memory_stats() or {} for device in local if device.platform != "cpu"]
    return max((s["peak_bytes_in_use"] for s in stats if "peak_bytes_in_use" in s), default=None)


class MemoryWatch:
    """The process's peak resident bytes during a `with` block.

    The system's own peak cannot be reset, so it would be that of the largest run so far.
    """

    def __enter__(self) -> Self:
        self.peak = 0
        self._done = threading.Event()
        self._thread = threading.Thread(target=self._watch, daemon=True)
        self._thread.start()
        return self

    def __exit__(self, *error: object) -> None:
        self._done.set()
        self._thread.join()

    def _watch(self) -> None:
        process, done = psutil.Process(), False
        while not done:
            done = self._done.wait(SECONDS_BETWEEN_LOOKS)
            self.peak = max(self.peak, process.memory_info().rss)
