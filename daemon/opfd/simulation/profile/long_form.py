"""A table with a row for each time and element, as databases export it, becomes one with a column each."""

import re
from dataclasses import replace

from opfd.simulation.profile.sheet import Column, Sheet
from opfd.simulation.profile.targets import SCOPE_WORDS

MAX_CELLS = 20_000_000  # of the wide table: as many as the largest file holds

_KEY = re.compile(rf"({'|'.join(SCOPE_WORDS)})(?:[ _]?(?:id|i|no\.?|number))?", re.IGNORECASE)


def widened(
    sheet: Sheet, times: dict[str, Column], values: list[Column]
) -> tuple[Sheet, dict[str, Column], list[Column]]:
    """Unless the first of several value columns is such as `bus`, the table stays as it is."""
    key, *rest = values
    if not (rest and times and (scope := _KEY.fullmatch(key.header))):
        return sheet, times, values
    times = {role: column for role, column in times.items() if role != "row"} or times
    first_rows: dict[tuple[str, ...], int] = {}  # of each time
    elements: dict[str, dict[int, int]] = {}  # the row of each, by the first row of its time
    for row, time in enumerate(zip(*(column.cells for column in times.values()), strict=True)):
        element, first = key.cells[row], first_rows.setdefault(time, row)
        if not element.isdecimal():
            raise sheet.error(f"{element!r} in column {key.header!r} is not a whole number", row)
        if (earlier := elements.setdefault(element, {}).setdefault(first, row)) != row:
            raise sheet.error(f"line {sheet.lines[earlier]} has {scope[1]} {element} at this time too", row)
    firsts = list(first_rows.values())
    if len(firsts) * len(elements) * len(rest) > MAX_CELLS:
        raise sheet.error(f"a value for each time and element would pass the limit of {MAX_CELLS:,}")
    columns = [
        Column(
            f"{scope[1]} {element} {column.header}",
            [column.cells[rows[first]] if first in rows else "" for first in firsts],
            [sheet.lines[rows.get(first, first)] for first in firsts],
        )
        for element, rows in elements.items()
        for column in rest
    ]
    times = {role: Column(c.header, [c.cells[first] for first in firsts]) for role, c in times.items()}
    return replace(sheet, lines=[sheet.lines[first] for first in firsts]), times, columns
