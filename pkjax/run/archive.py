"""The files of a checkpoint: NumPy archives with a JSON header, and no pickle."""

import json
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from pkjax._files import atomic_write

FORMAT = "pkjax checkpoint"
VERSION = 1


def write_archive(path: Path, header: dict[str, Any], arrays: dict[str, Any]) -> None:
    """Write the whole file, or leave the earlier one as it was."""
    text = json.dumps({"format": FORMAT, "version": VERSION, **header})
    with atomic_write(path) as draft, draft.open("wb") as file:
        np.savez(file, header=np.frombuffer(text.encode(), np.uint8), **arrays)


def read_archive(path: Path) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """The header and the arrays, each of which has passed its checksum."""
    try:
        with zipfile.ZipFile(path) as archive:
            arrays = {
                name.removesuffix(".npy"): _read(archive, name) for name in archive.namelist()
            }
        header = json.loads(arrays.pop("header").tobytes())
        kind, version = header["format"], header["version"]
    except PermissionError:
        raise
    except Exception as error:  # damage can show as almost any error of the decoders
        raise damaged(path) from error
    if kind != FORMAT:
        raise damaged(path)
    if version != VERSION:
        raise ValueError(
            f"The checkpoint {path.parent} has format version {version}, and this pkjax reads "
            f"version {VERSION}. Upgrade pkjax, or give another path to start afresh."
        )
    return header, arrays


def damaged(path: Path) -> ValueError:
    """The error for a file that cannot be what a run wrote."""
    return ValueError(
        f"The checkpoint {path.parent} is damaged: {path.name} is missing, cut off or altered. "
        "Nothing was changed. Restore that file from a copy, or give another path to start afresh."
    )


def _read(archive: zipfile.ZipFile, name: str) -> np.ndarray:
    with archive.open(name) as member:
        array = np.lib.format.read_array(member, allow_pickle=False)
        if member.read():  # reaching the end is what checks the sum
            raise ValueError(f"{name} is longer than its array.")
    return array
