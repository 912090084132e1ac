"""Writing a file so that a reader sees the old contents or the new, never a part."""

import os
import re
import secrets
import shutil
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO

_NAME_LENGTH = 40  # of the target's name within a draft's, which must not be too long


@contextmanager
def atomic_write(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield an empty file beside `path`, which replaces `path` if the block ends without error.

    The contents reach the disk before the name does, so a crash or a full disk leaves the
    earlier file whole. A link at `path` is followed, and an earlier file's permissions are kept.
    """
    target = Path(os.path.realpath(path))
    remove_abandoned_drafts(target)
    draft = target.with_name(f".{target.name[:_NAME_LENGTH]}.{secrets.token_hex(4)}.tmp")
    try:
        with draft.open("xb") as held:
            with suppress(OSError):  # not every file system has locks
                _lock(held)
            yield draft
            os.fsync(held.fileno())
        with suppress(FileNotFoundError):
            shutil.copymode(target, draft)
        draft.replace(target)
    except OSError as error:
        if error.errno is None or error.filename not in (None, draft, str(draft)):
            raise
        # The user knows nothing of the draft's name.
        raise OSError(error.errno, error.strerror, os.fspath(path)) from None
    finally:
        with suppress(OSError):
            draft.unlink()
    with suppress(OSError):  # not every system can flush a directory
        folder = os.open(target.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


def remove_abandoned_drafts(target: Path) -> None:
    """Those that a killed process left. A living writer holds a lock on its own."""
    name = re.escape(target.name[:_NAME_LENGTH])
    for draft in target.parent.glob(".*.tmp"):
        if re.fullmatch(rf"\.+{name}(\.[0-9a-f]{{8}}\.tmp)+", draft.name):
            with suppress(OSError):
                with draft.open("r+b") as held:
                    _lock(held)
                draft.unlink()


def _lock(file: IO[bytes]) -> None:
    if sys.platform != "win32":  # where a file that is open cannot be removed anyway
        import fcntl

        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
