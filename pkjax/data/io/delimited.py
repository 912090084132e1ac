"""From text to cells: finding the delimiter, and splitting on it."""

import csv
import re
from collections.abc import Iterable, Iterator
from itertools import accumulate, groupby, takewhile
from typing import Any, NamedTuple

from pkjax._wording import quoted
from pkjax.data.io.comments import comment_mark, is_plain_comment, is_sentence
from pkjax.data.io.grid import Grid, usual_width
from pkjax.data.io.limits import check_size
from pkjax.data.io.numbers import spelling_of
from pkjax.data.io.options import DELIMITERS, ONE_COLUMN, SPACES, ReadOptions

_SAMPLE_LINES = 200
_SAMPLE_CELLS = 30
_SAMPLE_BREAKS = 50  # in one quoted cell
_OPEN_CELL = re.compile(r'(^|[,;\t| ])"([^"]|"")*+$')
_DETAIL = re.compile(r"[^\W\d][\w ()/.-]{0,40}(: | = )([^\t,;|]|, )*")  # such as 'Depth: 12 m'
_DECORATION = re.compile(r"\s*(```\w*|[-=+|:\s]*(---|===)[-=+|:\s]*)")


def split_text(text: str, options: ReadOptions) -> Grid:
    """The cells of delimited text."""
    check_size("rows", text.count("\n") - 1)
    lines = text.split("\n")
    delimiter = options.delimiter
    if declared := re.fullmatch(r'"?sep=(.)"?[,;\s]*', lines[0], re.IGNORECASE):
        delimiter, lines[0] = delimiter or declared[1], ""
    _clear_decoration(lines)
    delimiter = delimiter or _find_delimiter(_sample(lines, options), options)
    if delimiter != SPACES:
        check_size("cells", text.count(delimiter) + len(lines))
    else:
        check_size("cells", sum(len(line.split()) for line in lines))
    return Grid.collect(_rows(lines, delimiter), delimiter, options.skip_lines)


def _clear_decoration(lines: list[str]) -> None:
    """Blank the code fences and ruled lines that come with a pasted table."""
    for index in {*range(len(lines))[:8], *range(len(lines))[-4:]}:
        if len(lines[index]) < 2000 and _DECORATION.fullmatch(lines[index]):
            lines[index] = ""


def _reader(lines: Iterable[str], delimiter: str, strict: bool = False) -> Any:
    if delimiter == SPACES:
        lines = (line.replace("\t", " ").strip(" ") for line in lines)
    ended = (line + "\n" for line in lines)
    return csv.reader(ended, delimiter=delimiter, skipinitialspace=True, strict=strict)


def _rows(lines: list[str], delimiter: str) -> Iterator[tuple[int, list[str]]]:
    def fed() -> Iterator[str]:
        for index, line in enumerate(lines):
            # A quote in a comment opens no cell.
            is_open = index == done and comment_mark(line) and line.count('"') % 2
            yield line.replace('"', "'") if is_open else line

    has_comments = any(line[:1] in "#%/" and '"' in line for line in lines)
    reader, done = _reader(fed() if has_comments else lines, delimiter), 0
    try:
        for row in reader:
            # A stray quote swallows the rows below it, so a row of many lines must be flawless.
            if reader.line_num > done + 1:
                next(_reader(lines[done : reader.line_num], delimiter, strict=True))
            yield done + 1, row
            done = reader.line_num
    except csv.Error:
        raise ValueError(
            f"Line {done + 1}, {quoted(lines[done])}, opens a quote that is not closed, or has a "
            f"cell of over {csv.field_size_limit():,} characters. Mend that line."
        ) from None


def _sample(lines: list[str], options: ReadOptions) -> dict[int, str]:
    """The first rows that can tell the delimiter, by the numbers of their lines."""
    sample: dict[int, str] = {}
    marked: dict[int, str] = {}
    details: dict[int, str] = {}
    for number, line in _whole_rows(lines):
        if number < (options.header or 0) or number in options.skip_lines or not line.strip():
            continue
        if not sample and number != options.header and _DETAIL.fullmatch(line[:2000]):
            details[number] = line[:2000]
        elif not comment_mark(line) or number == options.header:
            sample[number] = line[:100_000]
        elif len(marked) < _SAMPLE_LINES or not sample:
            marked[number] = line[:100_000]
        if len(sample) == _SAMPLE_LINES:
            break
    first = min(sample, default=0)
    if not sample or (len(sample) == 1 and any(number > first for number in marked)):
        return dict(sorted((details | sample | marked).items())[:_SAMPLE_LINES])  # data such as #12
    # Of the comments above, only the last may be the header, and only over a row with numbers.
    above = marked.get(first - 1, "")
    if above and _holds_a_number(sample[first]) and not is_sentence(re.split("[,;|\t]", above)):
        names = (
            above.strip().removeprefix(comment_mark(above)) if is_plain_comment(above) else above
        )
        return {first - 1: names.lstrip(" "), **sample}
    return sample


def _whole_rows(lines: list[str]) -> Iterator[tuple[int, str]]:
    """The numbered lines, with those joined that a quoted cell spans."""
    index = 0
    while index < len(lines):
        line, span = lines[index], 1
        if line.count('"') % 2 and not comment_mark(line) and _OPEN_CELL.search(line[-10_000:]):
            quotes = accumulate(each.count('"') for each in lines[index : index + _SAMPLE_BREAKS])
            span = next((span for span, count in enumerate(quotes, 1) if count % 2 == 0), 1)
        yield index + 1, " ".join(lines[index : index + span])
        index += span


def _split(line: str, delimiter: str) -> list[str]:
    return next(_reader([line], delimiter), [])


def _find_delimiter(sample: dict[int, str], options: ReadOptions) -> str:
    whole = {n: "".join(_split(line, ONE_COLUMN)).strip(" \n") for n, line in sample.items()}
    numbers = [number for number, cell in whole.items() if "\t" not in cell and spelling_of(cell)]
    if numbers and len(numbers) > _table_length(sample, numbers[0]) / 2:
        return _delimiter_of_numbers(sample, numbers, options)
    trials = {mark: _try(sample.values(), mark) for mark in DELIMITERS.values()}
    spaces = trials.pop(SPACES)
    # Only the header tells a;1,5 from 'a;1' and 5, and it lengthens the right mark's run.
    mark = max(trials, key=lambda mark: trials[mark].run)
    best = trials[mark]
    more_even = spaces.even > best.even
    more_numbers = 2 * spaces.numeric * spaces.even > (1 + best.numeric) * best.even
    # Spaces also part words, so they must bring out some numbers.
    if spaces.numeric and (more_even or more_numbers):
        return SPACES
    return mark if best.run else ONE_COLUMN


def _table_length(sample: dict[int, str], first: int) -> int:
    """The lines from `first` on, and the rows just above it, since it may be a row cut short."""
    above = [line for number, line in sample.items() if number < first]
    return len(sample) - len(above) + len(list(takewhile(_holds_a_number, reversed(above))))


def _holds_a_number(line: str) -> bool:
    cells = (cell for mark in DELIMITERS.values() for cell in _split(line, mark)[:_SAMPLE_CELLS])
    return any(map(spelling_of, cells))


class _Trial(NamedTuple):
    """How well a mark splits the sample."""

    run: int = 0  # the most lines in a row that it splits
    even: int = 0  # the most lines in a row that come out at the usual width
    numeric: float = 0  # the share of their cells that are numbers


def _try(lines: Iterable[str], mark: str) -> _Trial:
    rows = [_split(line, mark) for line in lines]
    width = usual_width(rows)
    even = [row for row in rows if len(row) == width]
    if width < 2 or (mark.isspace() and _pads_another_mark(even)):
        return _Trial()
    filled = [cell for row in even for cell in row[:_SAMPLE_CELLS] if cell.strip()]
    numeric = sum(spelling_of(cell) is not None for cell in filled) / max(len(filled), 1)
    run = _longest_run(len(row) > 1 for row in rows)
    return _Trial(run, _longest_run(len(row) == width for row in rows), numeric)


def _longest_run(flags: Iterable[bool]) -> int:
    return max(sum(run) for _, run in groupby(flags))


def _pads_another_mark(rows: list[list[str]]) -> bool:
    padded = sum(any(cell.endswith((",", ";", "|")) for cell in row[:-1]) for row in rows)
    return padded > len(rows) / 2


def _without_common_unit(lines: list[str]) -> list[str]:
    unit, *others = {how.unit if (how := spelling_of(line)) else "" for line in lines}
    return lines if others else [line.replace(unit, "") for line in lines]


def _delimiter_of_numbers(sample: dict[int, str], numbers: list[int], options: ReadOptions) -> str:
    """Where whole lines read as numbers: is 1,5 or 1 500 one cell, or two?"""
    body = [line for number, line in sample.items() if number >= numbers[0]]
    above = [line for number, line in sample.items() if number < numbers[0]]
    header = above[-1] if above and options.header != 0 else None
    lines = _without_common_unit([sample[number] for number in numbers])
    mark = next((m for m in (SPACES, ",") if any(len(_split(x, m)) > 1 for x in lines)), None)
    if mark is None:  # quotes around 1,234 show a file whose delimiter is the comma
        return "," if any("," in line for line in lines) else ONE_COLUMN
    if mark == "," and options.decimal == ",":
        return ONE_COLUMN
    rows = [_split(line, mark) for line in lines]
    width = max(map(len, rows))
    looks_whole = any(len(row) < width or re.match(r"0\d", row[-1]) for row in rows)
    fits_split = any(len(_split(x, mark)) == width and not spelling_of(x) for x in body)
    if header is not None and len(_split(header, mark)) < width:
        return mark if fits_split and mark == SPACES else ONE_COLUMN
    if header is not None and mark == "," and ", " not in header:
        return mark
    if fits_split or looks_whole:
        return mark if fits_split else ONE_COLUMN
    if mark == SPACES:
        return mark
    raise ValueError(
        f"Line {numbers[0]}, {quoted(lines[0])}, may be one number or {width}. Give --delimiter "
        f"comma for {width} columns, or for one, --decimal comma "
        "(--delimiter none if it marks thousands)."
    )
