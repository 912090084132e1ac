"""Weka's ARFF: declarations of the columns, above rows parted by commas.

The csv module splits the rows. SciPy's reader refuses strings, sparse rows and accents.
"""

import csv
import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pkjax._wording import counted, quoted
from pkjax.data.io.cells import printable
from pkjax.data.io.layout import FileLayout
from pkjax.data.io.limits import check_size

_START = re.compile(r"(?i)(?:\s|%.*+)*+@(relation|attribute)\s")
_QUOTED = r"""'(?:\\.|[^'\\])*+'|"(?:\\.|[^"\\])*+\""""
_ATTRIBUTE = re.compile(rf"(?i)@attribute\s+({_QUOTED}|[^\s{{]+)\s*(\S.*)")
_QUOTED_OR_COMMENT = re.compile(rf"(?<![^\s,{{])({_QUOTED})|(?<![^\s,])%.*")
_SPARSE_CELL = re.compile(rf"(\d+)\s+({_QUOTED}|[^\s,]+)")


class _Attribute(NamedTuple):
    name: str
    levels: list[str]  # empty unless it is nominal


def is_arff(text: str) -> bool:
    return _START.match(text) is not None


def read_arff(text: str, skip: frozenset[int]) -> FileLayout:
    check_size("rows", text.count("\n") - 1)
    lines = _statements(text, skip)
    attributes = _attributes(lines)
    check_size("columns", len(attributes))
    body = list(lines)
    check_size("cells", len(attributes) * len(body))
    if not body:
        raise ValueError("The input is ARFF with no rows below its @data.")
    cells = np.empty((len(body), len(attributes)), object)
    for row, (number, line) in enumerate(body):
        cells[row] = _row(number, line, attributes)
    names = [printable(attribute.name) for attribute in attributes]
    nominal = frozenset(place for place, each in enumerate(attributes) if each.levels)
    numbers = np.array([number for number, _ in body])
    return FileLayout(names, list(cells.T), numbers, nominal=nominal)


def _statements(text: str, skip: frozenset[int]) -> Iterator[tuple[int, str]]:
    """The numbered lines, without comments, and with one kind of quote."""
    for number, line in enumerate(text.split("\n"), 1):
        if "%" in line or "'" in line:
            line = _QUOTED_OR_COMMENT.sub(_requoted, line)
        if number not in skip and line.strip():
            yield number, line.strip()


def _requoted(match: re.Match[str]) -> str:
    if not match[1]:
        return ""
    return '"' + _unquoted(match[1]).replace("\\", "\\\\").replace('"', '\\"') + '"'


def _unquoted(cell: str) -> str:
    return re.sub(r"\\(.)", r"\1", cell[1:-1]) if re.fullmatch(_QUOTED, cell) else cell


def _attributes(lines: Iterator[tuple[int, str]]) -> list[_Attribute]:
    attributes: list[_Attribute] = []
    for number, line in lines:
        if line.casefold().startswith("@data") and attributes:
            return attributes
        match = _ATTRIBUTE.fullmatch(line)
        if match and match[2].casefold().startswith("relational"):
            raise ValueError(f"Line {number} declares tables within rows. Flatten them first.")
        if match:
            levels = _split(number, match[2].strip("{} \t")) if match[2][0] == "{" else []
            attributes.append(_Attribute(_unquoted(match[1]), levels))
        elif not re.match(r"(?i)@(relation|inputs?|outputs?)\b", line):  # the last two are KEEL's
            raise ValueError(f"Line {number}, {quoted(line)}, is no ARFF declaration. Mend it.")
    raise ValueError("The input is ARFF with no @data line. It may be cut off.")


def _split(number: int, line: str, delimiter: str = ",") -> list[str]:
    rows = csv.reader([line], delimiter=delimiter, escapechar="\\", skipinitialspace=True)
    try:
        return [cell.strip() for cell in next(rows)]
    except csv.Error as error:
        raise ValueError(f"Line {number}, {quoted(line)}, is faulty ({error}). Mend it.") from None


def _row(number: int, line: str, attributes: list[_Attribute]) -> list[str]:
    if re.search(r",\s*\{[\d. ]+\}$", line):
        raise ValueError(f"Line {number} ends in a weight, which cannot be fitted. Remove it.")
    width = len(attributes)
    if line.startswith("{"):
        given = {int(place): _unquoted(cell) for place, cell in _SPARSE_CELL.findall(line[1:-1])}
        if not line.endswith("}") or max(given, default=0) >= width:
            raise ValueError(f"Line {number}, {quoted(line)}, is no sparse row of this table.")
        # What a sparse row leaves out is zero, or the first of the levels.
        return [given.get(p, a.levels[0] if a.levels else "0") for p, a in enumerate(attributes)]
    cells = _split(number, line)
    if len(cells) == 1 < width:
        cells = _split(number, line.replace("\t", " "), " ")
    if len(cells) < width or any(cells[width:]):
        raise ValueError(
            f"Line {number}, {quoted(line)}, has {counted(len(cells), 'cell')} where the table "
            f"has {width}. Mend it, or give --skip-lines {number}."
        )
    return cells[:width]
