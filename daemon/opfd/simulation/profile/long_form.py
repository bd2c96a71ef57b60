"""A table with a row for each time and element, as databases export it, becomes one with a column each."""

import re
from dataclasses import replace

from opfcore import Network
from opfd.csvfile.sheet import MAX_CELLS, Column, Sheet
from opfd.simulation.profile.targets import SCOPE_WORDS, UNITS, ElementNames, Scope

_KEY = re.compile(
    rf"({'|'.join(SCOPE_WORDS)})(?:[ _]?(?:id|i|no\.?|nr\.?|num|number|#|(name)))?|(name)", re.I
)
_WHOLE = re.compile(r"(\d{1,15})(?:[.,]0*)?")


def widened(
    sheet: Sheet, times: dict[str, Column], values: list[Column], network: Network
) -> tuple[Sheet, dict[str, Column], list[Column]]:
    """Unless one of several value columns is such as `bus`, the table stays as it is."""
    values = _with_units_in_headers(values)
    keys = [(match, column) for column in values if (match := _KEY.fullmatch(column.header))]
    rest = [column for column in values if not _KEY.fullmatch(column.header)]
    if not (rest and times and keys):
        return sheet, times, values
    # A column of names beside one of numbers only describes it.
    keys = [(match, column) for match, column in keys if not (match[2] or match[3])] or keys
    if len(keys) > 1:
        raise sheet.error(f"both {keys[0][1].header!r} and {keys[1][1].header!r} name the element; keep one")
    match, key = keys[0]
    labels = _labels(sheet, key, SCOPE_WORDS.get((match[1] or "").lower()), bool(match[2]), network)
    times = {role: column for role, column in times.items() if role != "row"} or times
    first_rows: dict[tuple[str, ...], int] = {}  # of each time
    elements: dict[str, dict[int, int]] = {}  # the row of each, by the first row of its time
    for row, time in enumerate(zip(*(column.cells for column in times.values()), strict=True)):
        element, first = labels[key.cells[row]], first_rows.setdefault(time, row)
        if (earlier := elements.setdefault(element, {}).setdefault(first, row)) != row:
            raise sheet.error(f"line {sheet.lines[earlier]} has {element} at this time too", row)
    firsts = list(first_rows.values())
    if len(firsts) * len(elements) * len(rest) > MAX_CELLS:
        raise sheet.error(f"a value for each time and element would pass the limit of {MAX_CELLS:,}")
    columns = [
        Column(
            f"{element} {column.header}",
            [column.cells[rows[first]] if first in rows else "" for first in firsts],
            [sheet.lines[rows.get(first, first)] for first in firsts],
        )
        for element, rows in elements.items()
        for column in rest
    ]
    times = {role: Column(c.header, [c.cells[first] for first in firsts]) for role, c in times.items()}
    return replace(sheet, lines=[sheet.lines[first] for first in firsts]), times, columns


def _with_units_in_headers(columns: list[Column]) -> list[Column]:
    """A column `unit` that says `MW` on every row names no generator."""
    for column in columns:
        unit = column.cells[0]
        if column.header.lower() == "unit" and unit.lower() in UNITS and set(column.cells) == {unit}:
            return [
                other if _KEY.fullmatch(other.header) else other._replace(header=f"{other.header} {unit}")
                for other in columns
                if other is not column
            ] or columns
    return columns


def _labels(
    sheet: Sheet, key: Column, scope: Scope | None, are_names: bool, network: Network
) -> dict[str, str]:
    """For each cell of the key column, its element in a form such as 'bus 2'."""
    names, labels = ElementNames(network), dict[str, str]()
    for row, cell in enumerate(key.cells):
        if cell in labels:
            continue
        number = _WHOLE.fullmatch(cell)
        found = [] if scope and number and not are_names else names.find(cell, scope)
        if not found and scope and (number := _WHOLE.fullmatch(re.sub(rf"(?i)^{scope}[ _]?", "", cell))):
            found = [f"{scope} {int(number[1])}"]
        if len(found) > 1:
            raise sheet.error(f"{cell!r} is the name of {' and '.join(found[:5])}; give its number", row)
        if not found:
            what = f"the number or the name of any {scope}" if scope else "the name of any bus or unit"
            raise sheet.error(f"{cell!r} in column {key.header!r} is not {what} in {network.name}", row)
        labels[cell] = found[0]
    return labels
