"""The folder of `--out`, checked before any work is done for it."""

import os
import tempfile
from collections.abc import Sequence
from pathlib import Path

from pkjax._files import remove_abandoned_drafts


def claim_folder(
    folder: Path, names: Sequence[str], overwrite: bool, source: str | None = None
) -> list[Path]:
    """The paths of `names` in a folder that now exists and can be written."""
    if folder.exists() and not folder.is_dir():
        raise ValueError(f"--out takes a folder, but {folder} is a file.")
    paths = [folder / name for name in names]
    for path in paths:
        remove_abandoned_drafts(path)
    for path in filter(os.path.lexists, paths):
        if source not in (None, "-") and path.exists() and path.samefile(source or ""):
            raise ValueError(f"{path} is the input. Give another --out.")
        if path.is_dir():
            raise ValueError(f"{path} is a folder. Give another --out.")
        if not overwrite:
            raise ValueError(f"{path} exists. Give --overwrite to replace it, or another --out.")
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise ValueError(f"--out {folder} cannot be written: {error.strerror}.") from None
    return paths
