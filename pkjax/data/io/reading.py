"""From a file to named columns."""

import sys
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from pkjax._wording import quoted
from pkjax.data.censoring import SIGN, side_of
from pkjax.data.columns.guessing import rough_kind
from pkjax.data.columns.kind import PERSONAL
from pkjax.data.io.archives import unpack
from pkjax.data.io.arff import is_arff, read_arff
from pkjax.data.io.cells import StoredNumber, printable, tidy
from pkjax.data.io.columns import FileColumn, choose_decimal
from pkjax.data.io.decoding import decode
from pkjax.data.io.delimited import split_text
from pkjax.data.io.layout import FileLayout, find_layout
from pkjax.data.io.limits import LIMITS, check_size
from pkjax.data.io.numbers import ParsedNumbers
from pkjax.data.io.options import ReadOptions
from pkjax.data.io.typed import READERS, read_typed
from pkjax.data.io.workbook import WORKBOOKS, read_workbook
from pkjax.data.table import Table


@dataclass(frozen=True)
class FileTable:
    source: str
    columns: list[FileColumn]
    lines: np.ndarray  # each row's line in the file
    delimiter: str | None
    notes: list[str]  # every guess made and every line passed over
    empty_lines: tuple[int, ...] = ()  # rows of the table with no cell, which are not in `columns`


def table_of(columns: Sequence[FileColumn]) -> Table:
    """Some of a file's columns, in the form that any other table takes."""
    cells, names = zip(*((own.parsed, own.name) for own in columns), strict=True)
    declared = tuple(
        tuple(sorted(set(own.parsed) - {None})) if own.is_nominal else None for own in columns
    )
    return Table(cells, names, tuple(range(len(names))), False, None, declared, None, (*columns,))


def read_file(file: str, options: ReadOptions) -> FileTable:
    """Read a file, or standard input if `file` is '-'."""
    if file == "-":
        data, source = sys.stdin.buffer.read(LIMITS["bytes"] + 1), "standard input"
    else:
        check_size("bytes", Path(file).stat().st_size)
        with open(file, "rb") as stream:  # it may be a pipe, which has no size
            data = stream.read(LIMITS["bytes"] + 1)
        source = printable(
            Path(file).name.encode(errors="surrogateescape").decode(errors="replace")
        )
    check_size("bytes", len(data))
    return parse_table(data, source, options)


def parse_table(data: bytes, source: str, options: ReadOptions) -> FileTable:
    notes: list[str] = []
    layout, delimiter = _layout(data, options, notes)
    columns = _columns(layout, delimiter, options, notes)
    return FileTable(source, columns, layout.lines, delimiter, notes, layout.empty_lines)


def _layout(data: bytes, options: ReadOptions, notes: list[str]) -> tuple[FileLayout, str | None]:
    """The named columns of a file in any format, and its delimiter if it has one."""
    data, found = unpack(data, options.member, notes)
    if found in WORKBOOKS:
        return find_layout(read_workbook(data, found, options, notes), options, notes), None
    if found in READERS:
        _refuse_header(found, options)
        return read_typed(data, found, options, notes), None
    text = decode(data, options.encoding, notes)
    if is_arff(text):
        _refuse_header("ARFF", options)
        return read_arff(text, options.skip_lines), ","
    grid = split_text(text, options)
    return find_layout(grid, options, notes), grid.delimiter


def _refuse_header(format_name: str, options: ReadOptions) -> None:
    if options.header is not None:
        flag = "--header" if options.header else "--no-header"
        raise ValueError(f"The input is {format_name}, which names its columns. Leave out {flag}.")


def unique_names(names: Iterable[str]) -> list[str]:
    """The names, with (2), (3), ... after each repeat."""
    unique: dict[str, None] = {}
    for name in names:
        candidate, count = name, 1
        while candidate in unique:
            count += 1
            candidate = f"{name} ({count})"
        unique[candidate] = None
    return list(unique)


def _columns(
    layout: FileLayout, delimiter: str | None, options: ReadOptions, notes: list[str]
) -> list[FileColumn]:
    # A column with neither name nor cells is a margin, or a delimiter that ends each line.
    places = [
        place
        for place, name in enumerate(layout.names)
        if name or any(map(str.strip, layout.columns[place]))
    ]
    given = [(layout.names[place], layout.columns[place]) for place in places]
    names = unique_names(name or f"column {place}" for place, (name, _) in enumerate(given, 1))
    numbers, signs = zip(*(_parsed(tidy(cells), options) for _, cells in given), strict=True)
    stored = [delimiter is None and _has_stored_fractions(cells) for _, cells in given]
    shown = {
        mark
        for each, exact in zip(numbers, stored, strict=True)
        if not exact and each.readable.sum() > each.stray.sum() and (mark := each.shown_decimal())
    }
    columns: list[FileColumn] = []
    for name, place, each, exact, own in zip(names, places, numbers, stored, signs, strict=True):
        decimal = "." if exact else options.decimal or choose_decimal(each, shown, delimiter)
        each = each.without_values_of(options.missing_marks, decimal or ".")
        # Only the first column's blank name tells anything: it stands over row names.
        heading = layout.names[place] or ("" if layout.has_header and not columns else None)
        cells, is_nominal = layout.columns[place], place in layout.nominal
        columns.append(
            FileColumn(name, cells, layout.lines, each, decimal, heading, is_nominal, own)
        )
    if not options.decimal:
        notes += _guessed_marks(columns, by_custom=not shown)
    return columns


def _parsed(cells: list[str], options: ReadOptions) -> tuple[ParsedNumbers, dict[int, str]]:
    """The numbers, and the sign of each that is censored, if the column is one of numbers."""
    numbers = ParsedNumbers(cells, options.missing_marks)
    strays = np.flatnonzero(numbers.stray).tolist()
    if not (signs := {row: sign for row in strays if (sign := SIGN.match(cells[row]))}):
        return numbers, {}
    bare = [cell[signs[row].end() :] if row in signs else cell for row, cell in enumerate(cells)]
    limits = ParsedNumbers(bare, options.missing_marks)
    if limits.stray[[*signs]].any() or limits.stray.sum() >= max(3, len(cells) / 20):
        return numbers, {}
    return limits, {row: "<" if side_of(sign) < 0 else ">" for row, sign in signs.items()}


def _has_stored_fractions(cells: np.ndarray) -> bool:
    return any(isinstance(cell, StoredNumber) and "." in cell for cell in cells)


def _guessed_marks(columns: list[FileColumn], by_custom: bool) -> list[str]:
    """A note on how 1,234 or 1.234 was read, where its own column could not tell.

    A wrong guess is out by a thousand times, so only the safest go unsaid: a decimal point,
    and a decimal comma that other columns show too.
    """
    for column in columns:
        doubt = column.numbers.first_doubt()
        if doubt is None or column.decimal is None or column.numbers.shown_decimal():
            continue
        row, mark = doubt
        if mark != column.decimal or (mark == "," and by_custom):
            cell, value = quoted(column.numbers.cells[row]), column.rough_values[row]
            if rough_kind(table_of([column]), 0).kind in PERSONAL:
                cell, value = quoted(f"1{mark}234"), 1.234 if mark == column.decimal else 1234
            return [
                f"In column {quoted(column.name)}, read {cell} as {value:g}, and so on. "
                "If that is wrong, give --decimal."
            ]
    return []
