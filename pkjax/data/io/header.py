"""Where a table begins: its header, if it has one, below any title."""

import re
from itertools import pairwise
from typing import NamedTuple

from pkjax.data.io.comments import is_sentence
from pkjax.data.io.delimited import SPACES
from pkjax.data.io.head import Head, Row
from pkjax.data.io.headings import are_names, is_key, is_only_a_unit

_MOST_PREAMBLE = 20  # rows, above a table of words


class Start(NamedTuple):
    header: int | None  # the header's row, if there is one
    data: int  # the first row below the title and the header
    doubt: str = ""  # what speaks against that header


def find_start(head: Head) -> Start:
    has_numbers = head.numeric and not _has_only_row_numbers(head)
    header = _header_over_numbers(head) if has_numbers else _header_over_words(head)
    if header is None:
        return _start_without_header(head)
    doubt = "" if has_numbers else "though no number tells it from the data"
    if header.comment:
        doubt = "though it is marked as a comment"
    elif has_numbers and not _could_name(head, header):
        doubt = "though it holds numbers"
    return Start(header.index, header.index + 1, doubt)


def _has_only_row_numbers(head: Head) -> bool:
    """Whether the only numbers are in a first column with no name, as R and pandas write."""
    pairs = pairwise(head.rows)
    above = next((upper for upper, row in pairs if 0 in upper.numbers | row.numbers), head.rows[0])
    return head.numeric == {0} and not above.cells[0] and above.words >= head.used - {0} != set()


def _start_without_header(head: Head) -> Start:
    first = next((row for row in head.rows if not head.is_title(row)), head.rows[0])
    place = head.rows.index(first)
    if place and _names_one_column_of_r(head, head.rows[place - 1], head.rows[place:]):
        return Start(first.index - 1, first.index)
    for row in head.rows[place : len(head.rows) // 2]:
        if not head.is_foreign(row):
            break
        if head.ends_block(row):
            return Start(None, row.index + 1)
    return Start(None, first.index)


def _names_one_column_of_r(head: Head, row: Row, below: list[Row]) -> bool:
    """Whether a lone word stands over row numbers and one column, as R writes tables."""
    is_lone = len(row.cells) == 1 and not row.has_phrases and not head.ends_block(row)
    numbered = all(each.cells[0] == str(number) for number, each in enumerate(below, 1))
    return head.grid.delimiter in (SPACES, "\t") and head.width == 2 and is_lone and numbered


def _could_name(head: Head, row: Row) -> bool:
    """Whether a row's words could name the columns."""
    if head.grid.delimiter == SPACES and not 0 <= head.width - len(row.cells) <= 1:
        return False
    if row.is_detail or (row.comment and not _could_be_commented_names(head, row)):
        return False
    wide = len(row.filled) > 1 or row.filled >= head.used - {0} != set() or len(head.used) == 1
    numbers, words = row.numbers & head.numeric, row.words & head.numeric
    return wide and (len(words) > len(numbers) or not head.numeric)


def _could_be_commented_names(head: Head, row: Row) -> bool:
    if not row.filled >= head.used or max(row.filled, default=0) >= head.width:
        return False
    if len(head.used) == 1:
        return len(re.findall(r"(?<!\S)[^\W\d]", row.cells[0])) <= 2 and not is_sentence(row.cells)
    # No sentence has tabs or bars.
    return head.grid.delimiter not in (SPACES, ",") or not is_sentence(row.cells)


def _has_numbers_for_names(head: Head, row: Row) -> bool:
    places = sorted(row.numbers)
    if row.index >= head.body[0].index:
        return False
    below = ([each.cells[p] for p in places if p in each.numbers] for each in head.body)
    return are_names([row.cells[place] for place in places], below)


def _is_data(head: Head, row: Row) -> bool:
    numbers, words = row.numbers & head.numeric, row.words & head.numeric
    if head.is_title(row) or (head.is_foreign(row) and not _has_numbers_for_names(head, row)):
        return False
    return len(numbers) >= max(len(words), 1) and not _could_name(head, row)


def _header_over_numbers(head: Head) -> Row | None:
    if (header := _header_below_other_block(head)) is not None:
        return header
    first = next((row for row in head.rows if _is_data(head, row)), head.body[0])
    candidates = [row for row in head.rows if row.index <= first.index and _could_name(head, row)]
    while len(candidates) > 1 and _gives_units_of(head, *candidates[-2:]):
        candidates.pop()
    is_named = any(
        row.filled >= first.numbers and not row.comment and not is_key(row.cells[0])
        for row in candidates
        if not head.ends_block(row) or not row.is_pair
    )
    if not is_named and _has_numbers_for_names(head, first):
        return first
    if len(head.used) == 1 and candidates:
        return _header_of_one_column(head, candidates)
    return _fullest(head, candidates) if candidates else None


def _gives_units_of(head: Head, upper: Row, lower: Row) -> bool:
    places = lower.filled & head.numeric
    is_plain = any(is_only_a_unit(lower.cells[place]) for place in places)
    return head.has_known_units(lower) and is_plain and upper.filled >= places


def _fullest(head: Head, candidates: list[Row]) -> Row:
    """Group names have gaps or repeats. Below names may come descriptions, or faulty data."""
    most = max(map(head.distinct, candidates))
    full = [row for row in candidates if head.distinct(row) == most]
    full = [row for row in full if max(row.filled) < head.width] or full
    # Above two columns, a key and its value are as full as the names.
    has_keys = len(full) > 2 or len(head.numeric) > 1 or is_key(full[0].cells[0])
    if most == 2 and has_keys and not re.search(r"(^|\W)\d", " ".join(full[-1].cells)):
        return full[-1]
    for upper, lower in pairwise(full):
        is_title = is_sentence(upper.cells) and not lower.has_phrases and not lower.numbers
        if not head.ends_block(upper) and not is_title:
            return upper
    return full[-1]


def _header_of_one_column(head: Head, candidates: list[Row]) -> Row:
    """The last, unless it stands right under a likelier name and so is a faulty first cell."""
    if len(candidates) == 1 or head.ends_block(candidates[-2]):
        return candidates[-1]
    upper, lower = candidates[-2:]
    has_number = re.search(r"(^|\W)\d", "".join(lower.cells))
    return lower if upper.has_phrases and not has_number else upper


def _header_below_other_block(head: Head) -> Row | None:
    """A full row of names under lines that may pass for data, but are pairs or of other widths."""
    header, all_pairs, all_unlike = None, True, True
    seen: list[list[str]] = []
    for above, row in pairwise(head.rows[: len(head.rows) // 2 + 1]):
        is_title = head.is_title(above)
        all_pairs &= above.is_pair or is_title
        all_unlike &= len(above.cells) != head.width or is_title
        seen.append(above.cells)
        if not (all_pairs or all_unlike) or row.cells in seen:  # the last, where files were joined
            break
        is_apart = head.ends_block(above) and not above.comment and len(head.used) > 1
        is_narrow = all_pairs and len(head.used) > 2 and not is_title
        is_full = head.distinct(row) >= len(head.used) and not head.ends_block(row)
        is_detail = row.is_pair and is_key(row.cells[0])
        if not (is_apart or is_narrow) or not is_full or is_detail:
            continue
        if _could_name(head, row) or (header is None and _has_numbers_for_names(head, row)):
            header = row
    return header


def _header_over_words(head: Head) -> Row | None:
    """With no numbers to go by: the first full row, unless its cells come again below."""
    rows = [row for row in head.rows if not head.is_title(row) or not row.cells[0]] or head.rows
    upper = rows[: len(rows) // 2]
    # A preamble is narrower than the table, or is set apart by a blank line.
    apart = [
        row
        for row in upper[:_MOST_PREAMBLE]
        if head.ends_block(row) and (row.is_pair or len(row.cells) != head.width)
    ]
    if apart and not all(map(head.ends_block, upper)):
        below = rows[rows.index(apart[-1]) + 1 :]
        rows = rows if _recurs(head, below[0]) or _recurs(head, apart[-1]) else below
    first = next((row for row in rows if not _is_narrow_pair(head, row)), rows[0])
    above = [row for row in head.rows if row.comment and row.index == first.index - 1]
    if first.words and not _recurs(head, first):
        return first
    return next((row for row in above if _could_name(head, row)), None)


def _is_narrow_pair(head: Head, row: Row) -> bool:
    # R leaves the first name out, where it parts cells by spaces or tabs.
    slack = head.grid.delimiter in (SPACES, "\t")
    return row.is_pair and len(row.filled) < len(head.used) - slack


def _recurs(head: Head, row: Row) -> bool:
    """Whether a row's cells come again below, in most of the columns where any do."""
    below = [each for each in head.rows if each.index > row.index]
    again = telling = 0
    for place in row.filled:
        cells = [each.cells[place] for each in below if place in each.filled]
        again += row.cells[place] in cells
        telling += row.cells[place] in cells or len(set(cells)) <= len(cells) / 2
    return again > telling / 2
