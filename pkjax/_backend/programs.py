"""Compiled programs, a few kept in memory and, if a folder is named, more on disk.

One from the disk needs no tracing.
"""

import gc
import os
import pickle
import re
import threading
from collections import OrderedDict
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache, partial
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from pkjax._backend import cache as _cache
from pkjax._backend.compiler_options import known
from pkjax._backend.signature import Signature, signature

MOST_IN_MEMORY = 16  # of each function
_ALWAYS_SET_UP = ("_lgamma_ffi", "_digamma_ffi")  # as JAX is imported

T = TypeVar("T")
Meanwhile = Callable[[Any], Any] | None

_in_memory: dict[Callable, tuple[Any, set]] = {}  # each function on arrays, and its shapes so far
_loaded: OrderedDict[str, Any] = OrderedDict()
_usual_thresholds: list[float] = []  # one for each compilation now kept out of JAX's cache
_thresholds_lock = threading.Lock()


class _Form(NamedTuple):
    """All of a call but its arrays."""

    structure: Any
    order: Sequence[int]
    static: tuple


class Program(NamedTuple):
    """Compiled code that takes its arguments' arrays one by one, in a signature's order.

    So an argument that is slow to flatten may be given as a list of its leaves.
    """

    code: Any
    order: Sequence[int]
    results: Any  # their structure

    def __call__(self, *arguments: Any) -> Any:
        leaves = jax.tree.leaves(arguments)
        made = self.code(*(leaves[place] for place in self.order))
        return jax.tree.unflatten(self.results, jax.tree.leaves(made))

    def __getattr__(self, name: str) -> Any:
        return getattr(self.code, name)


def compiled(
    function: Any,
    arguments: tuple,
    static: dict[str, Any],
    options: dict,
    meanwhile: Meanwhile = None,
) -> Program:
    """The jitted `function`'s program, for arguments of these shapes and places.

    If it must be compiled, a thread does that while `meanwhile` is given its results' shapes.
    """
    # The mesh shows in the arguments' places.
    settings = {name: value for name, value in static.items() if name != "mesh"}
    leaves, structure = jax.tree.flatten(arguments)
    found = _on_disk(arguments, function.__name__, settings, options)
    order = range(len(leaves)) if found is None else tuple(found.order)
    form, arrays = _Form(structure, order, tuple(static.items())), [leaves[i] for i in order]
    if found is None:
        lowered = _within_memory(function, form, arrays).lower(form, *arrays)
        code = _beside(partial(lowered.compile, known(options)), meanwhile, lowered)
        return Program(code, order, lowered.out_tree)
    key, path, mesh = found.digest, _cache.path_for(found.digest), static["mesh"]
    devices = [*(mesh.devices.flat if mesh else arrays[-1].devices())]
    if key in _loaded:
        _loaded.move_to_end(key)
    elif stored := _cache.load_program(path, devices):
        _loaded[key] = stored.program, pickle.loads(stored.results)
    else:
        lowered = _on_arrays(function, "kept_by_pkjax").lower(form, *arrays)
        compile_it = partial(_compile_and_save, path, lowered, options, devices)
        _loaded[key] = _beside(compile_it, meanwhile, lowered), lowered.out_tree
    code, results = _loaded[key]
    if len(_loaded) > MOST_IN_MEMORY:
        _loaded.popitem(last=False)
    return Program(code, order, results)


def compiled_together(first: Callable[[Meanwhile], T], *rest: Callable[[Meanwhile], T]) -> list[T]:
    """Some programs, each of which is traced while those before it compile."""
    others = cache(lambda: compiled_together(*rest) if rest else [])
    return [first(lambda _: others()), *others()]


def remembered(function: Callable[..., T], *arguments: Any) -> T:
    """The result of a function that traces, and so depends on its arguments' shapes alone."""
    # A signature reads arrays that are on a device.
    placed = jax.device_put(arguments) if os.getenv(_cache.FOLDER_VARIABLE) else arguments
    if (found := _on_disk(placed, function.__name__)) is None:
        return function(*arguments)
    path = _cache.path_for(found.digest, is_program=False)
    if (result := _cache.read(path)) is None:
        _cache.write(path, result := function(*arguments))
    return result


@contextmanager
def uncollected() -> Iterator[None]:
    """Tracing makes millions of objects, which the collector would look over again and again."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


def _on_disk(arguments: tuple, *constants: Any) -> Signature | None:
    if not os.getenv(_cache.FOLDER_VARIABLE) or jax.process_count() > 1:
        return None
    return signature(arguments, *constants)


def _beside(compile_it: Callable[[], Any], meanwhile: Meanwhile, lowered: Any) -> Any:
    if meanwhile is None:
        return compile_it()
    with ThreadPoolExecutor(1) as thread:
        program = thread.submit(compile_it)
        meanwhile(lowered.out_info)
        return program.result()


def _on_arrays(function: Any, name: str) -> Any:
    def flat(form: _Form, *arrays: Any) -> Any:
        arguments = jax.tree.unflatten(form.structure, [arrays[i] for i in np.argsort(form.order)])
        return function.__wrapped__(*arguments, **dict(form.static))

    flat.__name__ = name
    return jax.jit(flat, static_argnums=0)


def _within_memory(function: Any, form: _Form, arrays: list) -> Any:
    """The function on arrays. Left alone, JAX keeps thousands of programs, at tens of megabytes."""
    if function not in _in_memory:
        _in_memory[function] = _on_arrays(function, function.__name__), set()
    (flat, seen), shapes = _in_memory[function], (form, tuple(map(jax.typeof, arrays)))
    if shapes not in seen and len(seen) >= MOST_IN_MEMORY:
        flat.clear_cache()
        seen.clear()
    seen.add(shapes)
    return flat


def _compile_and_save(path: Path, lowered: Any, options: dict, devices: list) -> Any:
    if _calls_a_library(lowered.as_text()):
        return lowered.compile(known(options))
    with _out_of_jaxs_cache():
        program = lowered.compile(known(options))
    _cache.save_program(path, program, devices)
    return program


def _calls_a_library(text: str) -> bool:
    """JAX sets a library up as it lowers a call to it, which a program from the disk would skip."""
    calls = re.findall(r"custom_call @(\w*_ffi\w*)", text)
    return not all(name.endswith(_ALWAYS_SET_UP) for name in calls)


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
