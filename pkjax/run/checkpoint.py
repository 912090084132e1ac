"""Saving a run as it goes, and resuming it.

A checkpoint is a folder. Each save adds a file with the draws since the last, and then replaces
the file that holds the chains and counts those files. Whatever moment a crash picks, that file
describes a whole checkpoint.
"""

import errno
import os
import time
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import asdict
from pathlib import Path
from typing import Any, Self

import filelock
import jax
import numpy as np

from pkjax import __version__
from pkjax._advice import Advice
from pkjax.kernels.state import State
from pkjax.run.archive import damaged, read_archive, write_archive
from pkjax.run.chains import Chains
from pkjax.run.chunk import Record
from pkjax.run.plan import Plan, state_shapes
from pkjax.run.schedule import Counters, Run, Schedule
from pkjax.run.store import Store

SECONDS_BETWEEN_SAVES = 2.0
LARGEST_SHARE_OF_TIME = 0.02  # for saving the chains; large states are saved less often

Archive = tuple[Path, dict[str, Any], dict[str, Any]]


class Checkpoint:
    """A folder that one run holds locked. Files are written on a thread, while the chains run on.

    `identity` maps each thing that the draws depend on to a number or a digest.
    """

    def __init__(self, path: Any, plan: Plan, identity: dict[str, Any]) -> None:
        if not isinstance(path, str | os.PathLike) or not os.fspath(path):
            raise ValueError(f"checkpoint must be a path, but is {path!r}.")
        self._folder = Path(path).expanduser().absolute()
        self._state_file = self._folder / "state.npz"
        self._plan, self._identity = plan, identity
        self._segments = self._draws_saved = 0
        self._sweeps_saved = -1
        self._next_save = 0.0
        self._writing: Future[None] | None = None

    def __enter__(self) -> Self:
        with ExitStack() as stack:
            if self._plan.placement.first_host:
                stack.enter_context(self._lock())
            self._writer = stack.enter_context(ThreadPoolExecutor(1))
            self._held = stack.pop_all()
        return self

    def __exit__(self, *error: object) -> None:
        self._held.close()

    def resume(self, schedule: Schedule) -> Run | None:
        """The saved run, or `None` if there is none yet."""
        run = None
        if self._state_file.exists() or self._segment_file(1).exists():
            run = self._load(schedule)
            self._sweeps_saved = run.chains.sweeps
        if np.ptp(self._plan.placement.share(self._sweeps_saved)):
            raise ValueError(f"Every host must see the same checkpoint at {self._folder}.")
        if self._plan.placement.first_host:
            for pattern in (".state.npz.*.tmp", ".draws-*.npz.*.tmp"):  # left by a kill
                for draft in self._folder.glob(pattern):
                    draft.unlink()
        return run

    @property
    def due(self) -> bool:
        idle = self._writing is None or self._writing.done()
        return idle and time.monotonic() >= self._next_save

    def save(self, run: Run) -> None:
        """Begin to write what has happened since the last save."""
        self.wait()
        if run.chains.sweeps == self._sweeps_saved:
            return
        run.settle()
        archives = [*self._new_draws(run.store), self._chains(run)]
        self._sweeps_saved = run.chains.sweeps
        self._next_save = time.monotonic() + SECONDS_BETWEEN_SAVES
        if self._plan.placement.first_host:
            self._writing = self._writer.submit(self._write, archives)

    def wait(self) -> None:
        """Return once the last save is on the disk, or raise what went wrong with it."""
        try:
            if self._writing is not None:
                self._writing.result()
        except OSError as error:
            raise self._cannot_write(error) from error

    def _lock(self) -> Any:
        if self._folder.exists() and not self._folder.is_dir():
            raise ValueError(
                f"A checkpoint is a folder, but {self._folder} is a file. Give another path."
            )
        try:
            self._folder.mkdir(parents=True, exist_ok=True)
            # The system frees this lock when its process dies, however it dies. Where the file
            # system has no locks, filelock leaves a marker, which only its own host can tell stale.
            return filelock.FileLock(self._folder / "lock").acquire(blocking=False)
        except filelock.Timeout:
            raise RuntimeError(
                f"The checkpoint {self._folder} is in use by another run. "
                "Wait for that one to end, or give this one another path. If that run was killed "
                f"on another host and the file system has no locks, delete {self._folder / 'lock'}."
            ) from None
        except NotImplementedError as error:  # from a filelock too old to leave a marker
            raise self._cannot_write(OSError(errno.ENOSYS, str(error))) from error
        except OSError as error:
            raise self._cannot_write(error) from error

    def _cannot_write(self, error: OSError) -> OSError:
        return OSError(
            error.errno,
            f"The checkpoint {self._folder} could not be written: {error.strerror or error}. What "
            "was saved before is whole. Mend the cause, and make the same call to resume.",
        )

    def _segment_file(self, number: int) -> Path:
        return self._folder / f"draws-{number:06}.npz"

    def _new_draws(self, store: Store) -> list[Archive]:
        if store.count == self._draws_saved:
            return []
        header = {"identity": self._identity, "first": self._draws_saved, "stride": store.stride}
        groups = store.since(self._draws_saved)._asdict()
        arrays = {f"{group}/{name}": a for group, own in groups.items() for name, a in own.items()}
        self._segments, self._draws_saved = self._segments + 1, store.count
        return [(self._segment_file(self._segments), header, arrays)]

    def _chains(self, run: Run) -> Archive:
        header = {
            "written_by": __version__,
            "identity": self._identity,
            "sweeps": run.chains.sweeps,
            "counters": asdict(run.counters),
            "segments": self._segments,
            "draws": self._draws_saved,
            "stride": run.store.stride,
        }
        return self._state_file, header, _by_name(run.chains.state)

    def _write(self, archives: list[Archive]) -> None:
        for archive in archives:
            began = time.monotonic()
            write_archive(*archive)
        rest = (time.monotonic() - began) / LARGEST_SHARE_OF_TIME
        self._next_save = max(self._next_save, began + rest)

    def _load(self, schedule: Schedule) -> Run:
        header, arrays = read_archive(self._state_file)
        self._check_identity(header["identity"])
        self._segments, self._draws_saved = header["segments"], header["draws"]
        if self._draws_saved > schedule.num_samples:
            message = (
                "The checkpoint {folder} already holds {draws} draws a chain. "
                "Set `num_samples` to that or more, or give another path to start afresh."
            )
            raise ValueError(Advice.of(message, folder=self._folder, draws=self._draws_saved))
        state = self._as_state(arrays)
        store = self._load_draws(schedule, header["stride"])
        chains = Chains(self._plan, state, header["sweeps"])
        return Run(schedule, chains, Counters(**header["counters"]), store)

    def _check_identity(self, saved: dict[str, Any]) -> None:
        differences, values = [], {}
        for name, value in self._identity.items():
            if saved.get(name) != value:
                differences.append(f"`{name}`{{{name}}}")
                is_digest = isinstance(value, str)
                values[name] = "" if is_digest else f" ({saved.get(name)} there, {value} here)"
        if differences:
            message = (
                "The checkpoint {folder} belongs to a run with different "
                f"{' and '.join(differences)}. Nothing was changed. Repeat that run's call to "
                "resume it, or give another path to start afresh."
            )
            raise ValueError(Advice.of(message, folder=self._folder, **values))

    def _as_state(self, arrays: dict[str, np.ndarray]) -> State:
        if "counts" not in arrays:
            raise damaged(self._state_file)
        shapes = state_shapes(self._plan.problem, self._plan.factory, arrays["counts"].shape[1])
        wanted = {name: (a.shape, a.dtype) for name, a in _by_name(shapes).items()}
        if wanted != {name: (a.shape[1:], a.dtype) for name, a in arrays.items()}:
            raise ValueError(
                f"The chains in the checkpoint {self._folder} do not suit this version's sampler. "
                "Resume with the pkjax that wrote it, or give another path to start afresh."
            )
        return jax.tree.unflatten(jax.tree.structure(shapes), [arrays[name] for name in wanted])

    def _load_draws(self, schedule: Schedule, stride: int) -> Store:
        store = Store(self._plan, schedule.num_samples, stride)
        for number in range(1, self._segments + 1):
            path = self._segment_file(number)
            header, arrays = read_archive(path)
            if header["identity"] != self._identity or header.get("first") != store.count:
                raise damaged(path)
            records = Record({}, {})
            for key, array in arrays.items():
                group, _, name = key.partition("/")
                getattr(records, group)[name] = array
            store.add(records, header["stride"])
        if store.count != self._draws_saved:
            raise damaged(self._segment_file(self._segments))
        return store


def holds_a_run(path: Any) -> bool:
    """Whether `path` is a checkpoint with something to resume."""
    return isinstance(path, str | os.PathLike) and Path(path, "state.npz").expanduser().exists()


def saved_identity(path: Any) -> dict[str, Any]:
    """What the draws in a checkpoint depend on."""
    return read_archive(Path(path, "state.npz").expanduser())[0]["identity"]


def _by_name(state: State) -> dict[str, Any]:
    leaves = jax.tree.leaves_with_path(state)
    return {jax.tree_util.keystr(path, simple=True, separator="/"): a for path, a in leaves}
