"""From an XLSX workbook to cells."""

import io
import re
import zipfile
import zlib
from typing import IO, Any

from pkjax.cli.table.grid import Grid
from pkjax.cli.table.limits import check_size
from pkjax.cli.table.options import ReadOptions
from pkjax.cli.table.wording import listed, quoted

_COVER_ROWS = 20  # a sheet this short, with hardly a number, is taken for a cover page
_FILLED_CELL = re.compile(rb""" r=["']([A-Z]{1,3})(\d{1,9})["'][^<>/]*>""")


class StoredNumber(str):
    """A number that a workbook holds as one, so that its point is beyond doubt."""

    __slots__ = ()


def is_workbook(data: bytes) -> bool:
    return data.startswith(b"PK\x03\x04")


def read_workbook(data: bytes, options: ReadOptions, notes: list[str]) -> Grid:
    """The cells of one sheet, as text. Which sheet, if there is a choice, is added to `notes`."""
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        _check_archive(data)
        book = CalamineWorkbook.from_filelike(io.BytesIO(data))
        sheet = _first_table(book) if options.sheet is None else _named_sheet(book, options.sheet)
        name, rows = sheet.name, sheet.to_python(skip_empty_area=False)
    except (CalamineError, zipfile.BadZipFile, zlib.error, EOFError, NotImplementedError) as error:
        raise ValueError(f"The workbook is damaged ({error}). Save it again.") from None
    if options.sheet is None and len(book.sheet_names) > 1:
        others = [quoted(other) for other in book.sheet_names if other != name]
        notes.append(f"Read the sheet {quoted(name)}. For {listed(others)}, give --sheet.")
    texts = ([_as_text(cell) for cell in row] for row in rows)
    return Grid.collect(enumerate(texts, 1), None, options.skip_lines)


def _check_archive(data: bytes) -> None:
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        check_size("bytes unpacked", sum(part.file_size for part in archive.infolist()))
        if "xl/workbook.xml" not in archive.namelist():
            raise ValueError("The input is an archive, but not XLSX. Save it as XLSX or CSV.")
        for name in archive.namelist():
            if name.startswith("xl/worksheets/") and name.endswith(".xml"):
                with archive.open(name) as sheet:
                    _check_extent(sheet)


def _check_extent(sheet: IO[bytes]) -> None:
    """A sheet is loaded as a full rectangle, so one far cell in a tiny file could fill memory."""
    rows, columns, rest = 0, 0, b""
    while chunk := sheet.read(2**22):
        if cells := _FILLED_CELL.findall(rest + chunk):
            rows = max(rows, max(int(row) for _, row in cells))
            columns = max(columns, *map(_column_number, {letters for letters, _ in cells}))
        rest = chunk[-200:]
        check_size("columns", columns)
        check_size("rows", rows - 1)
        check_size("cells", rows * columns)


def _column_number(letters: bytes) -> int:
    return sum((letter - 64) * 26**place for place, letter in enumerate(reversed(letters)))


def _first_table(book: Any) -> Any:
    """The first visible sheet that is no cover page, or else the first of all."""
    from python_calamine import SheetVisibleEnum

    for about in book.sheets_metadata:
        if about.visible == SheetVisibleEnum.Visible:
            sheet = book.get_sheet_by_name(about.name)
            rows = sheet.to_python(nrows=_COVER_ROWS + 1)
            numeric = sum(any(isinstance(cell, int | float) for cell in row) for row in rows)
            if numeric > 1 or len(rows) > _COVER_ROWS:
                return sheet
    return book.get_sheet_by_index(0)


def _named_sheet(book: Any, wanted: str) -> Any:
    names = book.sheet_names
    choices = {str(place): name for place, name in enumerate(names, 1)}
    choices |= {name.casefold(): name for name in names}
    if wanted.casefold() not in choices:
        known = listed([quoted(name) for name in names])
        raise ValueError(f"--sheet {quoted(wanted)} is not in the workbook, which has {known}.")
    return book.get_sheet_by_name(choices[wanted.casefold()])


def _as_text(cell: object) -> str:
    if isinstance(cell, float):
        return StoredNumber(repr(cell).removesuffix(".0"))
    return str(cell).replace("\0", "")
