"""Refusing a workbook by its size before it is loaded.

A sheet is loaded as a full rectangle, so one far cell in a tiny file could fill memory.
"""

import io
import zipfile
from string import digits
from xml.parsers import expat

from pkjax.data.io.limits import TooLarge, check_extent, check_size


def check_workbook(data: bytes) -> None:
    """For XLSX or ODS. Cells that hold nothing do not count, however they are formatted."""
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        check_size("bytes unpacked", sum(part.file_size for part in archive.infolist()))
        for name in archive.namelist():
            if name == "content.xml" or (name.startswith("xl/worksheets/") and name[-4:] == ".xml"):
                parser = expat.ParserCreate()
                parser.StartElementHandler = _Extent().meet
                with archive.open(name) as part:
                    parser.ParseFile(part)


class _Extent:
    """The last row and column of a sheet that hold anything, as its elements go by."""

    def __init__(self) -> None:
        self.row = self.column = self.rows = self.columns = 0

    def meet(self, tag: str, attributes: dict[str, str]) -> None:
        tag, place = tag.rpartition(":")[2], attributes.get("r")
        if tag == "c":
            self.column = _column_number(place.rstrip(digits)) if place else self.column + 1
        elif tag in ("row", "table-row"):
            repeats = int(attributes.get("table:number-rows-repeated", 1))
            self.row, self.column = int(place) if place else self.row + repeats, 0
        elif tag in ("table-cell", "covered-table-cell"):
            self.column += int(attributes.get("table:number-columns-repeated", 1))
        elif tag == "table":
            self.row = self.rows = self.columns = 0
        is_filled = tag in ("v", "is") or "office:value-type" in attributes
        if is_filled and (self.row > self.rows or self.column > self.columns):
            self.rows, self.columns = max(self.rows, self.row), max(self.columns, self.column)
            try:
                check_extent(self.rows, self.columns, header=True)
            except TooLarge as error:
                where = f"line {self.row:,}, column {self.column:,}"
                raise TooLarge(f"{error} A cell on {where} reaches that far.") from None


def _column_number(letters: str) -> int:
    return sum((ord(letter) - 64) * 26**place for place, letter in enumerate(reversed(letters)))
