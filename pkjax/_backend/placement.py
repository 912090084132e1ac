"""Which devices hold the chains, and how arrays travel between them and the hosts."""

from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, nullcontext, suppress
from functools import cache, partial
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec, Sharding, make_single_device_sharding

from pkjax._backend.cores import usable_cores
from pkjax._backend.platforms import shape_for
from pkjax._backend.shards import Shards, start_shards

CHAINS = PartitionSpec("chains")
SHARED = PartitionSpec()


def as_devices(devices: Any) -> list[Any]:
    """The devices that the user chose, or else all that JAX has, on every host."""
    if devices is None:
        chosen = jax.default_device.value
        return [chosen] if isinstance(chosen, jax.Device) else jax.devices(chosen)
    found = list(devices) if isinstance(devices, Iterable) else [devices]
    if not found or not all(isinstance(device, jax.Device) for device in found):
        raise ValueError(
            f"devices must be one or more JAX devices, such as jax.devices(), but is {devices!r}."
        )
    if len(set(found)) < len(found) or len({device.platform for device in found}) > 1:
        raise ValueError(f"devices must be distinct and of one kind, but are {found}.")
    hosts = {device.process_index for device in found}
    if hosts != {jax.process_index()} and len(hosts) < jax.process_count():
        raise ValueError("devices must be this host's own, or include some of every host's.")
    return found


def outside_any_mesh() -> AbstractContextManager:
    """A run places its own arrays, and JAX would refuse its mesh under a caller's `set_mesh`."""
    return nullcontext() if jax.sharding.get_abstract_mesh().empty else jax.set_mesh(None)


class Placement:
    """Chains dealt evenly among devices.

    Copies of the last chain fill any gap. They do what it does, so they change no decision.
    With many hosts, all must call `gather` and `share` in the same order.
    With `every_core`, a lone CPU device runs a shard of chains on each core.
    """

    def __init__(self, devices: list[Any], num_chains: int, every_core: bool = False) -> None:
        self.many_hosts = len({device.process_index for device in devices}) > 1
        self.first_host = not self.many_hosts or jax.process_index() == 0
        self.devices = devices if self.many_hosts else devices[:num_chains]
        self.local_devices = [d for d in self.devices if d.process_index == jax.process_index()]
        self.on_cpu = devices[0].platform == "cpu"
        self.shape = shape_for(self.local_devices[0])
        self.num_chains = num_chains
        alone = every_core and self.on_cpu and len(self.devices) == 1
        cores = min(usable_cores(), num_chains) if alone else 1
        self.shards = -(-num_chains // -(-num_chains // cores))  # no shard of copies alone
        self.chains_per_device = self.shards * -(-num_chains // (len(self.devices) * self.shards))
        self.mesh = Mesh(np.array(self.devices), [*CHAINS]) if len(self.devices) > 1 else None

    def __str__(self) -> str:
        if self.on_cpu:
            return "the hosts' CPUs" if self.many_hosts else "the CPU"
        return f"{len(self.devices)} × {self.devices[0].device_kind}"

    def spread(self, tree: Any) -> Any:
        """Host arrays that lead with the chains, each device taking its own."""
        padded = self.chains_per_device * len(self.devices)
        if padded > self.num_chains:
            chains = np.minimum(np.arange(padded), self.num_chains - 1)
            tree = jax.tree.map(lambda a: a[chains], tree)
        if self.shards > 1:
            return Shards(self._put(own, CHAINS) for own in Shards.of(tree, self.shards))
        return self._put(tree, CHAINS)

    def start(self, program: Callable, arguments: tuple) -> Callable[[], Any]:
        """Set the devices to work. The result gives the program's, once the host wants it."""
        if self.shards > 1:
            return start_shards(program, arguments, self.shards)
        if self.shape == "cpu":
            made = program(*arguments)
            return lambda: made
        # A GPU's loops are driven by the thread that calls them.
        thread = ThreadPoolExecutor(1)
        running = thread.submit(program, *arguments)
        thread.shutdown(wait=False)
        return running.result

    def replicate(self, tree: Any) -> Any:
        """Host arrays, whole on every device."""
        return self._put(tree, SHARED)

    def gather(self, tree: Any, axis: int = 0) -> Any:
        """NumPy arrays of all the real chains, which lie along `axis`, on every host."""
        if self.many_hosts:
            tree = self._from_all_hosts(tree)
        if isinstance(tree, Shards):
            tree = tree.joined(axis)
        real = (slice(None),) * axis + (slice(self.num_chains),)
        return jax.tree.map(lambda a: a[real], jax.device_get(tree))

    def gather_later(self, tree: Any, axis: int) -> Callable[[], Any]:
        """`gather`, put off until it is wanted. Many hosts do it now, so as to keep in step."""
        if not self.many_hosts:
            return partial(self.gather, tree, axis)
        gathered = self.gather(tree, axis)
        return lambda: gathered

    def share(self, *numbers: int) -> np.ndarray:
        """Every host's `numbers`, each below 2**31, as rows of an array."""
        own = np.array([numbers], np.int32)
        if not self.many_hosts:
            return own
        shape = (len(self.devices), len(numbers))
        rows = jax.make_array_from_callback(shape, self._sharding(CHAINS), lambda _: own)
        return self._from_all_hosts(rows)

    def free_on_accelerators(self) -> int | None:
        """The bytes free on this host's fullest device, or `None` if they use the host's memory."""
        with suppress(KeyError, jax.errors.JaxRuntimeError):  # from a device that does not say
            if not self.on_cpu:
                stats = [device.memory_stats() or {} for device in self.local_devices]
                return min(own["bytes_limit"] - own.get("bytes_in_use", 0) for own in stats)
        return None

    def _sharding(self, spec: Any) -> Sharding:
        if self.mesh is None:
            return make_single_device_sharding(self.devices[0])
        return NamedSharding(self.mesh, spec)

    def _put(self, tree: Any, spec: Any) -> Any:
        sharding = self._sharding(spec)
        if not self.many_hosts:
            return jax.device_put(tree, sharding)
        # `device_put` would send each array to every other host, to compare the copies.
        arrays = jax.tree.map(np.asarray, tree)
        return jax.tree.map(
            lambda a: jax.make_array_from_callback(a.shape, sharding, a.__getitem__), arrays
        )

    def _from_all_hosts(self, tree: Any) -> Any:
        try:
            with outside_any_mesh():
                whole = _all_gather(self._sharding(SHARED))(tree)
            return jax.tree.map(lambda a: np.asarray(a.addressable_data(0)), whole)
        except (jax.errors.JaxRuntimeError, ValueError) as error:
            raise RuntimeError(
                "The hosts could not exchange their chains, most likely because one was lost. "
                "Start the script again on every host; with checkpoint= it resumes."
            ) from error


@cache
def _all_gather(sharding: Sharding) -> Any:
    return jax.jit(lambda tree: tree, out_shardings=sharding)
