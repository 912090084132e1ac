"""What the cells at the head of a column look like: units, and numbers that serve as names."""

import re
from collections.abc import Iterable
from itertools import pairwise

from pkjax.data.io.numbers import spelling_of

_YEAR = re.compile(r"(18|19|20)\d\d")
_KEY = re.compile(
    r"""(?ix) (.*\ )? (source | title | author | operator | observer | instrument | project | notes?
    | units | contact | version | updated | created | exported | description | licen[cs]e) :?"""
)
_ALSO_A_NAME = re.compile(r"(?i)(second|minute|hour|day|week|month|year|yr|count|unit)s?|min|[hkn]")
_UNIT = re.compile(
    r"""(?x) [(\[].*[)\]] | [-%‰$€£] | °\ ?\w? | [\w%$µμ°^*.]{1,8} (\ ?/\ ?[\w^*.]{1,8}){1,2}
    | [kcdmµμunp]?[mgsLlM] \^?[23²³]? | \w{1,6} ([ .]\w{1,3}\^?-\d)+ | (?i:
    units? | [kMhm]?(Hz|Pa|W|Wh|J|V|bar|mol|cal) | [KN] | deg[\w ]* | h | hrs? | min | secs?
    | (second|minute|hour|day|week|month|year|yr)s? | pcs | ft | in | lbs? | oz | pp[mbt] | count
    | (kilo|centi|milli|micro|nano)? (met(re|er)|gram(me)?|lit(re|er))s? | inch(es)? | feet | miles
    | pounds | ounces | tonnes | tons | celsius | fahrenheit | kelvin | percent | pct | knots | mph
    | mm\ ?hg | psi | psu | ntu | bpm | rpm | db | volts | watts | dollars | euros | usd | eur | gbp
    | unitless | dimensionless )"""
)


def is_key(cell: str) -> bool:
    """Whether a cell is what the details above a table are usually listed under."""
    return _KEY.fullmatch(cell) is not None


def is_unit(cell: str) -> bool:
    return _UNIT.fullmatch(cell) is not None


def are_field_formats(cells: list[str]) -> bool:
    """Whether the cells are widths and types, such as 15s and 14n, as in USGS's RDB files."""
    kinds = {cell[-1] if re.fullmatch(r"\d+[sdn]", cell) else "" for cell in cells}
    return "" not in kinds and "n" in kinds and len(kinds) > 1


def is_only_a_unit(cell: str) -> bool:
    """Whether a cell is a unit that no column would be named for, as one may be for 'year'."""
    return is_unit(cell) and not _ALSO_A_NAME.fullmatch(cell)


def are_names(numbers: list[str], rows: Iterable[list[str]]) -> bool:
    """Whether a row's numbers are like 1990, 2000 or 24h, 48h or 400, 410, unlike those below."""
    are_whole = all(number.isdecimal() for number in numbers)
    if not numbers or (not are_whole and (len(numbers) < 2 or "" in _units(numbers))):
        return False
    rows_below = list(rows)
    if not (below := [cell for row in rows_below for cell in row]):
        return False
    if not are_whole:
        return not _units(numbers) & _units(below)
    steps = _steps(numbers)
    mostly_fractions = sum(cell.lstrip("-").isdecimal() for cell in below) <= len(below) / 4
    if all(map(_YEAR.fullmatch, numbers)):
        years_below = sum(bool(_YEAR.fullmatch(cell)) for cell in below)
        if not steps:
            return mostly_fractions and not any(_YEAR.match(cell) for cell in below)
        return (min(steps) > 0 or max(steps) < 0) and years_below < len(below) / 4
    if len(steps) != 1 or min(steps) <= 0:
        return False
    if numbers[0] in ("0", "1") and steps == {1} and mostly_fractions:
        return True
    # An even scale, such as of wavelengths or ages, is no chance once it is long enough.
    is_long = len(numbers) >= (3 if mostly_fractions else 8)
    return is_long and not any(_is_even_scale(row) for row in rows_below)


def _steps(numbers: list[str]) -> set[int]:
    return {int(b) - int(a) for a, b in pairwise(numbers)}


def _is_even_scale(row: list[str]) -> bool:
    steps = _steps(row) if len(row) > 2 and all(map(str.isdecimal, row)) else set()
    return len(steps) == 1 and min(steps) > 0


def _units(cells: list[str]) -> set[str]:
    return {how.unit if (how := spelling_of(cell)) else "" for cell in cells}
