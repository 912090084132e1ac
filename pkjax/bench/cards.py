"""Cards that XLA's GPU compiler can compile for when none is there."""

from functools import cache
from importlib.metadata import version
from typing import Any, NamedTuple

import jax
from jax.experimental import topologies


class Card(NamedTuple):
    """What the compiler asks about a card, from NVIDIA's specifications."""

    name: str
    capability: tuple[int, int]
    cores: int
    units_per_core: int
    threads_per_core: int
    shared_kib_per_core: int
    cache_mib: int
    gigahertz: float
    gigabytes: int
    gigabytes_a_second: int

    def as_proto(self) -> str:
        facts = {
            "cuda_compute_capability": "{{major: {} minor: {}}}".format(*self.capability),
            "core_count": self.cores,
            "fpus_per_core": self.units_per_core,
            "clock_rate_ghz": self.gigahertz,
            "device_memory_size": self.gigabytes * 10**9,
            "memory_bandwidth": self.gigabytes_a_second * 10**9,
            "l2_cache_size": self.cache_mib * 2**20,
            "shared_memory_per_core": self.shared_kib_per_core * 2**10,
            "shared_memory_per_block_optin": (self.shared_kib_per_core - 1) * 2**10,
            "shared_memory_per_block": 48 * 2**10,
            "threads_per_core_limit": self.threads_per_core,
            "threads_per_block_limit": 2**10,
            "threads_per_warp": 32,
            "registers_per_core_limit": 2**16,
            "registers_per_block_limit": 2**16,
            "block_dim_limit_x": 2**31 - 1,
            "block_dim_limit_y": 2**16 - 1,
            "block_dim_limit_z": 2**16 - 1,
        }
        device = " ".join(f"{name}: {value}" for name, value in facts.items())
        return (
            f'gpu_device_info {{{device}}} platform_name: "CUDA" '
            f'dnn_version_info {{major: 9 minor: 8}} device_description_str: "{self.name}"'
        )


CARDS = {
    "h100": Card("NVIDIA H100", (9, 0), 132, 128, 2048, 228, 50, 1.98, 85, 3350),
    "a100": Card("NVIDIA A100", (8, 0), 108, 64, 2048, 164, 40, 1.41, 42, 1555),
    "l4": Card("NVIDIA L4", (8, 9), 58, 128, 1536, 100, 48, 2.04, 23, 300),
}


@cache
def absent_devices(card: str, count: int = 1) -> list[Any]:
    """Devices of one host that can be compiled for, and that run nothing."""
    if card not in CARDS:
        raise ValueError(f"The target must be one of {', '.join(CARDS)}, but is {card!r}.")
    try:
        found = topologies.get_topology_desc(
            card, "cuda", target_config=CARDS[card].as_proto(), topology=f"1x1x{count}"
        )
    except NotImplementedError:
        raise RuntimeError(
            "Compiling for a card needs XLA's GPU compiler, though no card. Install it with "
            f"`pip install jax-cuda12-plugin=={version('jaxlib')} nvidia-cuda-nvcc-cu12`, and set "
            "JAX_PLATFORMS=cpu."
        ) from None
    return found.devices


def placed_as(place: jax.sharding.Sharding, arguments: Any) -> Any:
    """The arguments' shapes, so placed. A function lowered for them compiles for those devices."""

    def placed(array: Any) -> jax.ShapeDtypeStruct:
        kind = array if isinstance(array, jax.ShapeDtypeStruct) else jax.typeof(array)
        return jax.ShapeDtypeStruct(kind.shape, kind.dtype, sharding=place)

    return jax.tree.map(placed, arguments)
