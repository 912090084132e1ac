"""Compiled programs, a few kept in memory and, if a folder is named, more on disk.

One from the disk needs no tracing. A file that is stale, damaged or unwritable costs only time.
"""

import hashlib
import os
import pickle
import threading
from collections import OrderedDict
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jax.experimental import serialize_executable

from pkjax._compiler_options import known
from pkjax._files import atomic_write
from pkjax.run.signature import Signature, signature

FOLDER_VARIABLE = "PKJAX_CACHE_DIR"
MOST_IN_MEMORY = 16  # of each function
MOST_BYTES = 2**29  # on disk

_SUFFIX = ".program"
_DIGEST_BYTES = 32

T = TypeVar("T")
Meanwhile = Callable[[Any], None] | None

_shapes_seen: dict[Callable, set] = {}
_loaded: OrderedDict[str, Any] = OrderedDict()
_usual_thresholds: list[float] = []  # one for each compilation now kept out of JAX's cache
_thresholds_lock = threading.Lock()


class _Kept(NamedTuple):
    """A program that takes its arrays in a signature's order."""

    program: Any
    order: list[int]

    def __call__(self, *arguments: Any) -> Any:
        leaves = jax.tree.leaves(arguments)
        return self.program(*(leaves[place] for place in self.order))

    def __getattr__(self, name: str) -> Any:
        return getattr(self.program, name)


def compiled(
    function: Any,
    arguments: tuple,
    static: dict[str, Any],
    options: dict,
    meanwhile: Meanwhile = None,
) -> Any:
    """The jitted `function`'s program, for arguments of these shapes and places.

    If it must be compiled, a thread does that while `meanwhile` is given its results' shapes.
    """
    # The mesh shows in the arguments' places.
    settings = {name: value for name, value in static.items() if name != "mesh"}
    if (found := _on_disk(arguments, function.__name__, settings, options)) is None:
        _bound_memory(function, arguments, static)
        lowered = function.lower(*arguments, **static)
        return _beside(partial(lowered.compile, known(options)), meanwhile, lowered)
    (path, (key, order)), (leaves, structure) = found, jax.tree.flatten(arguments)

    def kept_by_pkjax(*arrays: Any) -> Any:
        as_leaves = [arrays[turn] for turn in np.argsort(order)]
        return function.__wrapped__(*jax.tree.unflatten(structure, as_leaves), **static)

    arrays = tuple(leaves[i] for i in order)
    program = _loaded.pop(key, None) or _load(path, static["mesh"], arrays)
    if program is None:
        lowered = jax.jit(kept_by_pkjax).lower(*arrays)
        program = _beside(partial(_compile_and_save, path, lowered, options), meanwhile, lowered)
    _loaded[key] = program
    if len(_loaded) > MOST_IN_MEMORY:
        _loaded.popitem(last=False)
    return _Kept(_loaded[key], order)


def remembered(function: Callable[..., T], *arguments: Any) -> T:
    """The result of a function that traces, and so depends on its arguments' shapes alone."""
    # A signature reads arrays that are on a device.
    placed = jax.device_put(arguments) if os.getenv(FOLDER_VARIABLE) else arguments
    if (found := _on_disk(placed, function.__name__)) is None:
        return function(*arguments)
    if (result := _read(found[0])) is None:
        _write(found[0], result := function(*arguments))
    return result


def trim(folder: Path, patterns: tuple[str, ...] = (f"*{_SUFFIX}",)) -> None:
    """Delete the files that were used longest ago, until the rest fit in `MOST_BYTES`."""
    with suppress(OSError):  # another process may be trimming too
        files = [(path.stat(), path) for pattern in patterns for path in folder.glob(pattern)]
        total = 0
        for facts, path in sorted(files, key=lambda file: -file[0].st_mtime):
            if (total := total + facts.st_size) > MOST_BYTES:
                path.unlink()


def _on_disk(arguments: tuple, *constants: Any) -> tuple[Path, Signature] | None:
    if not (folder := os.getenv(FOLDER_VARIABLE)) or jax.process_count() > 1:
        return None
    found = signature(arguments, *constants)
    return found and (Path(folder).expanduser() / f"{found.digest}{_SUFFIX}", found)


def _beside(compile_it: Callable[[], Any], meanwhile: Meanwhile, lowered: Any) -> Any:
    if meanwhile is None:
        return compile_it()
    with ThreadPoolExecutor(1) as thread:
        program = thread.submit(compile_it)
        meanwhile(lowered.out_info)
        return program.result()


def _bound_memory(function: Any, arguments: tuple, static: dict[str, Any]) -> None:
    """JAX keeps thousands of programs, at tens of megabytes each."""
    leaves, structure = jax.tree.flatten(arguments)
    shapes = structure, tuple(map(jax.typeof, leaves)), tuple(static.items())
    seen = _shapes_seen.setdefault(function, set())
    if shapes not in seen and len(seen) >= MOST_IN_MEMORY:
        function.clear_cache()
        seen.clear()
    seen.add(shapes)


def _load(path: Path, mesh: Any, arguments: tuple) -> Any:
    try:
        code, results = _read(path)
        devices = [*(mesh.devices.flat if mesh else arguments[-1].devices())]
        inputs = jax.tree.structure((arguments, {}))
        return serialize_executable.deserialize_and_load(
            code, inputs, results, devices[0].client, devices
        )
    except Exception:  # whatever is wrong with it, compiling is the cure
        return None


def _compile_and_save(path: Path, lowered: Any, options: dict) -> Any:
    if _calls_a_library(lowered.as_text()):
        return lowered.compile(known(options))
    with _out_of_jaxs_cache():
        program = lowered.compile(known(options))
    with suppress(ValueError, NotImplementedError, pickle.PicklingError, RuntimeError):
        code, _, results = serialize_executable.serialize(program)
        _write(path, (code, results))
    return program


def _read(path: Path) -> Any:
    """What was written there, or `None` if it is not there whole."""
    try:
        contents = path.read_bytes()
    except OSError:
        return None
    digest, body = contents[:_DIGEST_BYTES], contents[_DIGEST_BYTES:]
    if digest != _digest(path, body):
        return None
    with suppress(OSError):
        os.utime(path)
    return pickle.loads(body)


def _write(path: Path, value: Any) -> None:
    with suppress(OSError):
        body = pickle.dumps(value)
        path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        with atomic_write(path) as draft:
            draft.write_bytes(_digest(path, body) + body)
        trim(path.parent)


def _digest(path: Path, body: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + body).digest()


def _calls_a_library(text: str) -> bool:
    """JAX sets a library up as it lowers a call to it, which a program from the disk would skip."""
    return any("_ffi" in line for line in text.splitlines() if "custom_call" in line)


@contextmanager
def _out_of_jaxs_cache() -> Iterator[None]:
    """A program that came from there could not be saved whole. Its name keeps it from a hit."""
    name = "jax_persistent_cache_min_compile_time_secs"
    with _thresholds_lock:  # the setting is the whole process's, and the last out restores it
        _usual_thresholds.append(getattr(jax.config, name))
        jax.config.update(name, 1e9)
    try:
        yield
    finally:
        with _thresholds_lock:
            jax.config.update(name, _usual_thresholds.pop())
