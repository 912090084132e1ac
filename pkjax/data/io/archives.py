"""Taking a file out of gzip, bzip2, xz or zip."""

import bz2
import gzip
import io
import lzma
import zipfile
import zlib
from collections.abc import Callable
from pathlib import PurePosixPath
from typing import Any

from pkjax._wording import listed, quoted
from pkjax.data.io.formats import Format, damaged, format_of
from pkjax.data.io.limits import check_size

UNPACKING_ERRORS = (zipfile.BadZipFile, zlib.error, lzma.LZMAError, EOFError, OSError)

_OPENERS: dict[Format, Callable[[Any], Any]] = {
    Format.GZIP: gzip.open,
    Format.BZIP2: bz2.open,
    Format.XZ: lzma.open,
}
_TABLE_SUFFIXES = {
    *(".csv", ".tsv", ".tab", ".dat", ".data", ".arff"),
    *(".xlsx", ".xls", ".ods", ".dta", ".xpt", ".parquet"),
}
_MOST_LAYERS = 3


def unpack(data: bytes, member: str | None, notes: list[str]) -> tuple[bytes, Format]:
    """The innermost file and its format. Which of several it is, is added to `notes`."""
    for _ in range(_MOST_LAYERS + 1):
        found = format_of(data)
        if found != Format.ZIP and found not in _OPENERS:
            if member is not None:
                raise ValueError("--member needs a zip archive, which the input is not.")
            return data, found
        try:
            if found == Format.ZIP:
                data, member = _from_zip(data, member, notes), None
            else:
                data = _read_within_limit(_OPENERS[found](io.BytesIO(data)))
        except UNPACKING_ERRORS as error:
            raise damaged(f"{found} file", error) from None
    raise ValueError(f"The input is packed more than {_MOST_LAYERS} times over. Unpack it first.")


def _read_within_limit(stream: Any) -> bytes:
    """A piece at a time, since a small file may unpack to any size."""
    unpacked = io.BytesIO()
    with stream:
        while piece := stream.read(2**20):
            check_size("bytes", unpacked.tell() + len(piece))
            unpacked.write(piece)
    return unpacked.getvalue()


def _from_zip(data: bytes, wanted: str | None, notes: list[str]) -> bytes:
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        files = [part for part in archive.infolist() if not _is_clutter(part)]
        if not files:
            raise ValueError("The input is an empty archive.")
        chosen = max(files, key=_likelihood) if wanted is None else _named_member(files, wanted)
        name = quoted(chosen.filename, 80)
        if wanted is None and len(files) > 1:
            others = [quoted(part.filename, 80) for part in files if part is not chosen]
            notes.append(f"Read {name} from the archive. For {listed(others)}, give --member.")
        check_size("bytes", chosen.file_size)
        if chosen.flag_bits & 1:
            raise ValueError(f"The input's {name} is locked by a password. Unpack it first.")
        try:
            return _read_within_limit(archive.open(chosen))
        except NotImplementedError:
            raise ValueError(f"The input's {name} is packed in a rare way. Unpack it.") from None


def _is_clutter(part: zipfile.ZipInfo) -> bool:
    path = PurePosixPath(part.filename)
    return part.filename.endswith("/") or "__MACOSX" in path.parts or path.name.startswith(".")


def _likelihood(part: zipfile.ZipInfo) -> tuple[bool, bool, bool, int]:
    """The table is the largest file of a table's type that is no description of another."""
    path = PurePosixPath(part.filename.casefold())
    describes = path.name.startswith(("readme", "metadata", "codebook", "licen"))
    is_table = not _TABLE_SUFFIXES.isdisjoint(path.suffixes)
    return not describes, is_table, path.suffix == ".txt" and not is_table, part.file_size


def _named_member(files: list[zipfile.ZipInfo], wanted: str) -> zipfile.ZipInfo:
    found = [part for part in files if part.filename == wanted] or [
        part for part in files if PurePosixPath(part.filename).name.casefold() == wanted.casefold()
    ]
    if len(found) != 1:
        known = listed([quoted(part.filename, 80) for part in found or files])
        raise ValueError(f"--member {quoted(wanted)} is not one file of the archive. Try {known}.")
    return found[0]
