"""Closing the gaps in a workbook before it is loaded.

A sheet is loaded as a full rectangle, so one far cell in a tiny file could fill memory.
"""

import io
import re
import zipfile
from bisect import bisect_left
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from string import ascii_uppercase

from pkjax.cli.table.limits import check_extent, check_size

_HARMLESS_CELLS = 200_000
_FILLED_CELL = re.compile(rb""" r=["']([A-Z]{1,3})(\d{1,9})["'][^<>/]*>""")
_FILLED_ROW = re.compile(rb""" r=["'](\d{1,9})["'][^<>/]*>""")
_UNPLACED_CELL = re.compile(rb"<(?:\w+:)?c(?! r=)(?![^<>]* r=)(?: [^<>/]*)?>")
_PLACE = re.compile(rb""" r=["']([A-Z]{0,3})(\d{1,9})["']""")

_ODS_PART = re.compile(
    rb"(?s)<table:table[\s>]|<table:table-row(\s[^<>]*?)?(?:/>|>(.*?)(?:</table:table-row>|\Z))"
)
_ODS_CELL = re.compile(rb"<table:(?:covered-)?table-cell\b([^<>]*)>")
_ODS_REPEATS = re.compile(rb"""number-(?:rows|columns)-repeated=["'](\d+)""")


@dataclass(frozen=True)
class Closed:
    """A workbook, and for each sheet whose rows moved, the line that each one came from."""

    data: bytes
    lines: dict[int, Sequence[int]] = field(default_factory=dict)
    common_lines: Sequence[int] = range(1, 2**32)

    def lines_of(self, sheet: int) -> Sequence[int]:
        return self.lines.get(sheet, self.common_lines)


@dataclass(frozen=True)
class _Used:
    """The rows and columns of a sheet that hold anything, counted from 1."""

    rows: set[int]
    columns: set[int]
    all_placed: bool  # a cell may leave its place unsaid, and follow the one before

    @property
    def extent(self) -> tuple[int, int]:
        return max(self.rows, default=0), max(self.columns, default=0)

    @property
    def is_sparse(self) -> bool:
        rows, columns = self.extent
        return rows * columns > 2 * len(self.rows) * len(self.columns) + _HARMLESS_CELLS


def close_xlsx(data: bytes) -> Closed:
    """Without the rows and columns that no sheet uses, if that makes a sheet much smaller."""
    with _opened(data) as archive:
        names = [n for n in archive.namelist() if re.fullmatch(r"xl/worksheets/.*\.xml", n)]
        sheets = [_used(archive, name) for name in names]
        if not all(s.all_placed for s in sheets) or not any(s.is_sparse for s in sheets):
            for sheet in sheets:
                check_extent(sheet.extent[0], sheet.extent[1], header=True)
            return Closed(data)
        rows = sorted(set().union(*(sheet.rows for sheet in sheets)))
        columns = sorted(set().union(*(sheet.columns for sheet in sheets)))
        for last_row, last_column in (sheet.extent for sheet in sheets):
            check_extent(_rank(rows, last_row), _rank(columns, last_column), header=True)
        moved = {name: _moved(_pieces(archive, name), rows, columns) for name in names}
        return Closed(_rewritten(archive, moved), common_lines=rows)


def close_ods(data: bytes) -> Closed:
    """Without its empty rows. ODS writes a run of equal rows or cells once, with a count."""
    sheets: list[list[int]] = []
    line = width = earlier_cells = 0

    def without_empty_rows(part: re.Match[bytes]) -> bytes:
        nonlocal line, width, earlier_cells
        if not part[0].startswith(b"<table:table-row"):
            earlier_cells += len(sheets[-1]) * width if sheets else 0
            line = width = 0
            sheets.append([])
            return part[0]
        repeats, filled = _repeats(part[1] or b""), _filled_width(part[2] or b"")
        line += repeats
        if not filled or not sheets:
            return b""
        width, height = max(width, filled), len(sheets[-1]) + repeats
        check_extent(height, width, header=True)
        check_size("cells", earlier_cells + height * width)  # all sheets are loaded at once
        sheets[-1] += range(line - repeats + 1, line + 1)
        return part[0]

    with _opened(data) as archive:
        content = _ODS_PART.sub(without_empty_rows, archive.read("content.xml"))
        data = _rewritten(archive, {"content.xml": iter([content])})
    return Closed(data, dict(enumerate(sheets)))


def _repeats(attributes: bytes) -> int:
    return int(match[1]) if (match := _ODS_REPEATS.search(attributes)) else 1


def _filled_width(row: bytes) -> int:
    place = width = 0
    for attributes in _ODS_CELL.findall(row):
        place += _repeats(attributes)
        if b"office:" in attributes or b"table:formula" in attributes:
            width = place
    return width


def _opened(data: bytes) -> zipfile.ZipFile:
    archive = zipfile.ZipFile(io.BytesIO(data))
    check_size("bytes unpacked", sum(part.file_size for part in archive.infolist()))
    return archive


def _pieces(archive: zipfile.ZipFile, name: str) -> Iterator[bytes]:
    """A part of the archive, in pieces that cut no tag in two."""
    rest = b""
    with archive.open(name) as stream:
        while chunk := stream.read(2**22):
            piece = rest + chunk
            cut = piece.rfind(b"<", -(2**12))
            piece, rest = (piece, b"") if cut < 0 else (piece[:cut], piece[cut:])
            yield piece
    yield rest


def _used(archive: zipfile.ZipFile, name: str) -> _Used:
    rows: set[int] = set()
    columns: set[int] = set()
    all_placed = True
    for piece in _pieces(archive, name):
        cells = _FILLED_CELL.findall(piece)
        rows.update(map(int, {row for _, row in cells}))
        columns.update(map(_column_number, {letters for letters, _ in cells}))
        if _UNPLACED_CELL.search(piece):
            all_placed = False
            rows.update(map(int, _FILLED_ROW.findall(piece)))
            columns.add(max(len(_UNPLACED_CELL.findall(row)) for row in piece.split(b"row>")))
        check_extent(len(rows), len(columns), header=True)
    return _Used(rows, columns, all_placed)


def _moved(pieces: Iterator[bytes], rows: list[int], columns: list[int]) -> Iterator[bytes]:
    """An empty cell may land on a filled one, but the loader passes over empty cells."""

    def place(old: re.Match[bytes]) -> bytes:
        letters = old[1] and _column_letters(_rank(columns, _column_number(old[1])))
        return b' r="%s%d"' % (letters, _rank(rows, int(old[2])))

    return (_PLACE.sub(place, piece) for piece in pieces)


def _rewritten(archive: zipfile.ZipFile, changed: dict[str, Iterator[bytes]]) -> bytes:
    output = io.BytesIO()
    with zipfile.ZipFile(output, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as copy:
        for name in dict.fromkeys(archive.namelist()):
            with copy.open(name, "w") as part:
                part.writelines(changed.get(name) or _pieces(archive, name))
    return output.getvalue()


def _rank(used: list[int], place: int) -> int:
    return bisect_left(used, place) + 1


def _column_number(letters: bytes) -> int:
    return sum((letter - 64) * 26**place for place, letter in enumerate(reversed(letters)))


def _column_letters(number: int) -> bytes:
    higher, last = divmod(number - 1, 26)
    return (_column_letters(higher) if higher else b"") + ascii_uppercase[last].encode()
