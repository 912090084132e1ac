"""From an XLSX, XLS or ODS workbook to cells."""

import io
from collections.abc import Iterator
from itertools import islice
from typing import Any
from xml.parsers.expat import ExpatError

from pkjax._wording import listed, quoted
from pkjax.data.io.archives import UNPACKING_ERRORS
from pkjax.data.io.cells import StoredNumber
from pkjax.data.io.extent import check_workbook
from pkjax.data.io.formats import Format, damaged
from pkjax.data.io.grid import Grid
from pkjax.data.io.limits import check_extent
from pkjax.data.io.options import ReadOptions

WORKBOOKS = (Format.XLSX, Format.ODS, Format.XLS)

_COVER_ROWS = 20  # a sheet this short, with hardly a number, is taken for a cover page


def read_workbook(data: bytes, found: Format, options: ReadOptions, notes: list[str]) -> Grid:
    """The cells of one sheet, as text. Which sheet, if there is a choice, is added to `notes`."""
    from python_calamine import CalamineError, CalamineWorkbook

    _refuse_other_documents(data, found)
    try:
        if found != Format.XLS:  # whose sheets cannot be large
            check_workbook(data)
        book = CalamineWorkbook.from_filelike(io.BytesIO(data))
        sheet = _first_table(book) if options.sheet is None else _named_sheet(book, options.sheet)
        name = sheet.name
        rows = dict(_filled_rows(sheet))
    except (CalamineError, ExpatError, RuntimeError, *UNPACKING_ERRORS) as error:
        raise damaged("workbook", error) from None
    except BaseException as error:
        if type(error).__name__ != "PanicException":  # Rust's, which cannot be imported
            raise
        raise damaged("workbook", error) from None
    if options.sheet is None and len(book.sheet_names) > 1:
        others = [quoted(other) for other in book.sheet_names if other != name]
        notes.append(f"Read the sheet {quoted(name)}. For {listed(others)}, give --sheet.")
    return Grid.collect(_texts(rows), None, options.skip_lines)


def _refuse_other_documents(data: bytes, found: Format) -> None:
    """Other kinds of file come in the same containers as workbooks."""
    if found == Format.ODS and b"opendocument.text" in data[:200]:
        raise ValueError("The input is an OpenDocument text. Save the table as ODS or CSV first.")
    if found != Format.XLS:
        return
    if "EncryptedPackage".encode("utf-16-le") in data:
        raise ValueError("The input is locked by a password. Save it without one first.")
    if not any(name.encode("utf-16-le") in data for name in ("Workbook", "Book", "WORKBOOK")):
        raise ValueError(
            "The input is an old Office file that is no workbook, or is damaged or cut off. "
            "Save the table as XLSX or CSV."
        )


def _filled_rows(sheet: Any) -> Iterator[tuple[int, list]]:
    """The rows that hold anything, each with its index."""
    for index, row in enumerate(sheet.iter_rows() if sheet.height else ()):
        if row.count("") < len(row):
            yield index, row


def _texts(rows: dict[int, list]) -> Iterator[tuple[int, list[str]]]:
    """The rows with their lines, without the columns that are empty throughout."""
    width = max(map(len, rows.values()), default=0)
    used = [place for place in range(width) if any(row[place] != "" for row in rows.values())]
    check_extent(len(rows), len(used), header=True)
    return ((index + 1, [_as_text(row[place]) for place in used]) for index, row in rows.items())


def _first_table(book: Any) -> Any:
    """The first visible sheet that is no cover page, or else the first of all."""
    from python_calamine import SheetVisibleEnum

    if not book.sheet_names:
        raise ValueError("The input is a workbook with no sheets.")
    for about in book.sheets_metadata:
        if about.visible == SheetVisibleEnum.Visible:
            sheet = book.get_sheet_by_name(about.name, load_merged_cells=False)
            rows = [row for _, row in islice(_filled_rows(sheet), _COVER_ROWS + 1)]
            numeric = sum(any(isinstance(cell, int | float) for cell in row) for row in rows)
            if numeric > 1 or len(rows) > _COVER_ROWS:
                return sheet
    return book.get_sheet_by_index(0, load_merged_cells=False)


def _named_sheet(book: Any, wanted: str) -> Any:
    names = book.sheet_names
    choices = {str(place): name for place, name in enumerate(names, 1)}
    choices |= {name.casefold(): name for name in names}
    if wanted.casefold() not in choices:
        known = listed([quoted(name) for name in names])
        raise ValueError(f"--sheet {quoted(wanted)} is not in the workbook, which has {known}.")
    return book.get_sheet_by_name(choices[wanted.casefold()], load_merged_cells=False)


def _as_text(cell: object) -> str:
    if isinstance(cell, float):
        return StoredNumber(repr(cell).removesuffix(".0"))
    return str(cell).replace("\0", "")
