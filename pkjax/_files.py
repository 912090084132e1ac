"""Writing a file so that a reader sees the old contents or the new, never a part."""

import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path


@contextmanager
def atomic_write(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield an empty file beside `path`, which replaces `path` if the block ends without error.

    The contents reach the disk before the name does, so a crash or a full disk leaves the
    earlier file whole. A link at `path` is followed, and an earlier file's permissions are kept.
    """
    target = Path(os.path.realpath(path))
    draft = target.with_name(f".{target.name[:40]}.{secrets.token_hex(4)}.tmp")
    try:
        draft.touch(exist_ok=False)
    except OSError as error:  # the user knows nothing of the draft's name
        raise OSError(error.errno, error.strerror, os.fspath(path)) from None
    try:
        yield draft
        _flush(draft, os.O_RDWR)
        with suppress(FileNotFoundError):
            shutil.copymode(target, draft)
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)
    with suppress(OSError):  # not every system can flush a directory
        _flush(target.parent, os.O_RDONLY)


def _flush(path: Path, flags: int) -> None:
    descriptor = os.open(path, flags)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
