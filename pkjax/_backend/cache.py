"""The folder of compiled programs. A file that is stale, damaged or unwritable costs only time.

It imports little, so that the command can load a program while it imports the rest.
"""

import hashlib
import os
import pickle
import platform
import sys
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jaxlib
from jax.experimental import serialize_executable

from pkjax._files import atomic_write

FOLDER_VARIABLE = "PKJAX_CACHE_DIR"
MOST_BYTES = 2**29

_SUFFIX = ".program"
_FACTS_SUFFIX = ".program-facts"
_DIGEST_BYTES = 32
_PROGRAMS_OF_A_RUN = 4  # its start, two stages and their record

_ahead: dict[Path, Future] = {}


class Loaded(NamedTuple):
    """A program, and the pickled structure of its results, whose classes may be yet to import."""

    program: Any
    results: bytes


def path_for(digest: str, is_program: bool = True) -> Path:
    return _folder() / f"{_surroundings()}-{digest}{_SUFFIX if is_program else _FACTS_SUFFIX}"


def save_program(path: Path, program: Any, devices: list) -> None:
    with suppress(ValueError, NotImplementedError, pickle.PicklingError, RuntimeError):
        code, inputs, results = serialize_executable.serialize(program)
        counts = inputs.num_leaves, results.num_leaves
        write(path, (code, counts, pickle.dumps(results), [device.id for device in devices]))


def load_program(path: Path, devices: list) -> Loaded | None:
    """It takes its arrays one by one, and returns a flat tuple."""
    if (early := _ahead.pop(path, None)) is None:
        _give_up_guesses()
    loaded = (early and early.result()) or _load(path, devices)
    _mark_used(path)
    return loaded


def load_ahead(devices: list) -> None:
    """Begin to load the programs used last, as a command is often run again much alike."""
    with suppress(OSError):
        own = _folder().glob(f"{_surroundings()}-*{_SUFFIX}")
        paths, thread = sorted(own, key=lambda path: path.stat().st_mtime), ThreadPoolExecutor(1)
        for path in paths[-_PROGRAMS_OF_A_RUN:]:
            _ahead[path] = thread.submit(_load, path, devices)
        thread.shutdown(wait=False)


def _give_up_guesses() -> None:
    while _ahead:
        _ahead.popitem()[1].cancel()


def read(path: Path) -> Any:
    """What was written there, or `None` if it is not there whole."""
    _mark_used(path)
    return _contents(path)


def write(path: Path, value: Any) -> None:
    with suppress(OSError):
        body = pickle.dumps(value)
        path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        with atomic_write(path) as draft:
            draft.write_bytes(_digest(path, body) + body)
        trim(path.parent)


def trim(folder: Path, *others: str) -> None:
    """Delete the files that were used longest ago, until the rest fit in `MOST_BYTES`.

    Besides its own, it counts those that match the patterns in `others`.
    """
    with suppress(OSError):  # another process may be trimming too
        patterns = (f"*{_SUFFIX}", f"*{_FACTS_SUFFIX}", *others)
        files = [(path.stat(), path) for pattern in patterns for path in folder.glob(pattern)]
        total = 0
        for facts, path in sorted(files, key=lambda file: -file[0].st_mtime):
            if (total := total + facts.st_size) > MOST_BYTES:
                path.unlink()


def _contents(path: Path) -> Any:
    try:
        contents = path.read_bytes()
    except OSError:
        return None
    digest, body = contents[:_DIGEST_BYTES], contents[_DIGEST_BYTES:]
    return pickle.loads(body) if digest == _digest(path, body) else None


def _load(path: Path, devices: list) -> Loaded | None:
    try:
        code, (inputs, outputs), results, ids = _contents(path)
        if ids != [device.id for device in devices]:
            return None
        taken, made = map(jax.tree.structure, [((0,) * inputs, {}), (0,) * outputs])
        program = serialize_executable.deserialize_and_load(
            code, taken, made, devices[0].client, devices
        )
    except Exception:  # whatever is wrong with it, compiling is the cure
        return None
    return Loaded(program, results)


def _mark_used(path: Path) -> None:
    with suppress(OSError):
        os.utime(path)


def _folder() -> Path:
    return Path(os.environ[FOLDER_VARIABLE]).expanduser()


def _digest(path: Path, body: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + body).digest()


@cache
def _surroundings() -> str:
    """A digest of the machine and the code. No file with another is ever opened."""
    system = (platform.machine(), platform.processor(), sys.version, jax.default_backend())
    digest = hashlib.sha256(repr((system, jax.__version__, jaxlib.__version__)).encode())
    with suppress(OSError):  # hosts with other instructions may share one home folder
        lines = Path("/proc/cpuinfo").read_text().partition("\n\n")[0].splitlines()
        own = [line for line in lines if line.startswith(("flags", "Features", "model"))]
        digest.update(repr(own).encode())
    for path in sorted(Path(__file__).parent.rglob("*.py")):
        digest.update(path.read_bytes())
    return digest.hexdigest()[:24]
