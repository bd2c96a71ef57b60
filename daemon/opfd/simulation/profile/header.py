"""Finds a profile's header and its rows of values, among titles, units, comments and totals."""

import re
from itertools import compress
from statistics import mode

from opfcore import InputError
from opfd.csvfile.sheet import SAMPLE_LINES, SheetRow, cell_at
from opfd.simulation.profile.spellings import plain_time

_MOST_LEADING = 20  # columns of text before the first number

_CALENDAR_WORD = re.compile(
    r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec|mon|tue|wed|thu|fri|sat|sun)[a-z]*"
    r"|[ap]m|utc|gmt|st|nd|rd|th|[etz]|[kmg]w"
)
WEEKDAY = re.compile(r"(?:mon|tues?|wed(?:nes)?|thu(?:rs?)?|fri|sat(?:ur)?|sun)(?:day)?\.?", re.IGNORECASE)
_UNIT = re.compile(r"[\[(]?(?:[kmg]w|p\.?u\.?|%|factor|s|min|h|-)?[\])]?", re.IGNORECASE)
_VALUE = re.compile(r"-?\d*[.,]\d*[1-9]\d*|#.*[!?]|#?n/?a|nan|null", re.IGNORECASE)
_TIME_HEADER = re.compile(r"time|date|date ?time|time ?stamp|hour|period|tick", re.IGNORECASE)
_FOOTER = re.compile(r"(?:grand )?totals?\b.*|sum|average|mean|min|max|```|#.*|source:.*", re.IGNORECASE)


def starts_like_a_number(cell: str) -> bool:
    """Whether a cell could be a number, a date or a time, and so is no title or column name."""
    words = re.findall(r"[^\W\d_]+", plain_time(cell).lower())
    return any(map(str.isdigit, cell)) and all(_CALENDAR_WORD.fullmatch(word) for word in words)


def split_header(rows: list[SheetRow], name: str) -> tuple[list[str], list[SheetRow]]:
    """The header, which is the last row of text above the numbers, and the rows below it."""
    margin = min(next(place for place, cell in enumerate(row.cells) if cell) for row in rows[-SAMPLE_LINES:])
    rows = [
        SheetRow(line, cells[margin:]) if not any(cells[:margin]) else SheetRow(line, cells)
        for line, cells in rows
    ]
    lead = _first_numeric_place(rows[-SAMPLE_LINES:])
    is_data = [_is_data(row.cells, lead) for row in rows]
    if not any(is_data):
        raise InputError(f"{name}: found no rows with a time or a number")
    width = mode(len(row.cells) for row in compress(rows, is_data))
    # A date alone on its row, above a row of text, belongs to the title.
    first = next(
        place
        for place, row in enumerate(rows)
        if is_data[place] and (len(row.cells) >= width or is_data[place + 1 : place + 2] != [False])
    )
    if first == 0:
        raise InputError(
            f"{name}, line {rows[0].line}: the table needs a header above it, such as 'time,load' or "
            "'time,area 1,area 2'"
        )
    # A row with a spoilt first cell is still data, to be refused as such.
    while (
        first > 1
        and len(rows[first - 2].cells) >= width
        and any(map(_VALUE.fullmatch, rows[first - 1].cells))
    ):
        first -= 1
    header = rows[first - 1].cells
    if (
        first > 1
        and len(rows[first - 2].cells) >= len(header)
        and all(map(_UNIT.fullmatch, header[1:] or "?"))
    ):
        names = rows[first - 2].cells
        units = [cell if _UNIT.fullmatch(cell) and cell.strip("[(-)]") else "" for cell in header]
        header = [f"{text} {cell_at(units, place)}".strip() for place, text in enumerate(names)]
    # Comments hold no values, nor does the header again where two exports were joined.
    body = [
        row
        for row in rows[first + 1 :]
        if (not row.cells[0].startswith("# ") or (lead and _is_data(row.cells, lead)))
        and row.cells != rows[first - 1].cells
    ]
    while body and _is_footer(body[-1].cells, width, lead):
        body.pop()
    return header, [rows[first], *body]


def _first_numeric_place(rows: list[SheetRow]) -> int:
    """Columns of text, such as notes or names, may come before the times and numbers."""
    places = [
        next(
            (place for place, cell in enumerate(row.cells[:_MOST_LEADING]) if starts_like_a_number(cell)),
            None,
        )
        for row in rows
    ]
    return mode([place for place in reversed(places) if place is not None] or [0])


def _is_data(cells: list[str], lead: int) -> bool:
    return starts_like_a_number(cell_at(cells, lead)) and not any(map(_TIME_HEADER.fullmatch, cells[lead:]))


def _is_footer(cells: list[str], width: int, lead: int) -> bool:
    """A note such as 'max' beside a time is no footer."""
    is_sentence = len(cells) == 1 < width and " " in cells[0] and not starts_like_a_number(cells[0])
    is_whole = lead and len(cells) >= width and all(cells) and _is_data(cells, lead)
    return is_sentence or (bool(_FOOTER.fullmatch(cells[0])) and not is_whole)
