"""Numbers as any locale writes them. One decimal mark holds for the whole file."""

import re

import numpy as np
from numpy.typing import NDArray

from opfd.csvfile.sheet import Column, Sheet

MISSING = frozenset({"", "-", "na", "n/a", "#n/a", "nan", "null", "none"})


def _spelling(mark: str, group: str) -> re.Pattern[str]:
    whole = rf"[1-9]\d{{0,2}}(?:[{group} '\u2019]\d{{3}})+|\d+"
    return re.compile(rf"[+-]?(?:(?:{whole})(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][+-]?\d{{1,2}})?")


_SPELLINGS = {".": _spelling(".", ","), ",": _spelling(",", ".")}
_UNIT_SUFFIX = re.compile(r" ?(%|[kmg]w)$", re.IGNORECASE)


def parse_number(cell: str, mark: str) -> float | None:
    cell = _UNIT_SUFFIX.sub("", cell.replace("\u2212", "-"))
    if not _SPELLINGS[mark].fullmatch(cell):
        return None
    return float(re.sub(rf"[^\deE+\-{mark}]", "", cell).replace(",", "."))


def decimal_mark(sheet: Sheet, columns: list[Column], other_remedy: str = "") -> str:
    """The mark that the first number with only one reading shows."""
    doubt: tuple[int, Column] | None = None
    for column in columns:
        for row, cell in enumerate(column.cells):
            point, comma = parse_number(cell, "."), parse_number(cell, ",")
            if (point is None) != (comma is None):
                return "." if comma is None else ","
            # A locale that separates cells with commas has a decimal point.
            if point != comma and (sheet.separator != "," or "," in cell):
                doubt = doubt or (row, column)
    if doubt:
        row, column = doubt
        cell = column.cells[row]
        raise sheet.error(
            f"{cell!r} can be {parse_number(cell, '.'):g} or {parse_number(cell, ','):g}, and no other "
            f"number tells which; write one with another count of decimals{other_remedy}",
            row,
            column,
        )
    return "."


def read_numbers(sheet: Sheet, column: Column, mark: str) -> NDArray[np.float64]:
    """A column's values, with NaN where a cell is empty."""
    values = np.full(len(column.cells), np.nan)
    for row, cell in enumerate(column.cells):
        if cell.lower() in MISSING:
            continue
        value = parse_number(cell, mark)
        if value is None or not np.isfinite(value):
            mixed = parse_number(cell, "," if mark == "." else ".") is not None
            cause = f"does not have the file's decimal mark, {mark!r}" if mixed else "is not a number"
            raise sheet.error(f"{cell!r} in column {column.header!r} {cause}", row, column)
        values[row] = value
    return values


def cell_unit(sheet: Sheet, column: Column) -> str | None:
    """The unit that a column's cells carry, as in '85%' or '120 MW'."""
    found: dict[str | None, int] = {}
    for row, cell in enumerate(column.cells):
        if cell.lower() not in MISSING:
            suffix = _UNIT_SUFFIX.search(cell)
            found.setdefault(suffix[1].lower() if suffix else None, row)
    if len(found) > 1:
        row = max(found.values())
        raise sheet.error(
            f"{column.cells[row]!r} has not the unit of the rest of column {column.header!r}", row, column
        )
    return next(iter(found), None)
