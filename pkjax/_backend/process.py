"""The settings of JAX that a command may change and a library may not."""

import os
import sys
import tempfile
from contextlib import suppress
from pathlib import Path

import jax

from pkjax._backend.cache import FOLDER_VARIABLE, load_ahead, trim
from pkjax._backend.cores import usable_cores

_MOST_CPU_DEVICES = 32


def start_backend(cache: bool = True, shards: bool = False) -> None:
    """Start JAX, with one CPU device for each core that this process may use.

    A run in `shards` fills the cores from one device, for which it compiles a quarter sooner.
    """
    if not (cache and _keep_compiled_programs()):
        jax.config.update("jax_enable_compilation_cache", False)
        os.environ.pop(FOLDER_VARIABLE, None)
    chosen = "JAX_NUM_CPU_DEVICES" in os.environ or "device_count" in os.getenv("XLA_FLAGS", "")
    if not (chosen or shards):
        with suppress(RuntimeError):  # a program that calls `main` may have started JAX already
            jax.config.update("jax_num_cpu_devices", min(usable_cores(), _MOST_CPU_DEVICES))
    if os.getenv(FOLDER_VARIABLE):
        with suppress(RuntimeError):  # JAX may have been told to do without the CPU
            load_ahead(jax.local_devices(backend="cpu" if shards else None))


def _keep_compiled_programs() -> bool:
    """Turn on the persistent cache, unless its folder cannot be written."""
    given = os.getenv("JAX_COMPILATION_CACHE_DIR", "")
    if "://" in given:  # a bucket, which JAX opens by itself
        return True
    try:
        folder = Path(given or _cache_folder())
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except (OSError, RuntimeError):  # the latter for a user with no home
        return False
    jax.config.update("jax_compilation_cache_dir", str(folder))
    os.environ.setdefault(FOLDER_VARIABLE, str(folder))
    if not given:  # in a folder of the user's, JAX's own files are not ours to delete
        trim(folder, "*-cache")
    if "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS" not in os.environ:
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    return True


def _cache_folder() -> Path:
    if given := os.getenv("XDG_CACHE_HOME") or os.getenv("LOCALAPPDATA"):
        return Path(given, "pkjax")
    return Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache") / "pkjax"
