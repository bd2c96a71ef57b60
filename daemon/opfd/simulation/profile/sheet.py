"""Finds the table in a CSV file as a spreadsheet saves it: its separator, its header and its rows."""

import csv
import io
import re
import unicodedata
from dataclasses import dataclass
from itertools import compress, islice
from statistics import mode
from typing import NamedTuple

from opfcore import InputError
from opfd.simulation.profile.spellings import plain_time

SEPARATORS = "\t;|,"  # the comma is last, because it is also found within numbers and dates
SAMPLE_LINES = 200  # enough to outvote any block of titles
MAX_CELLS = 20_000_000  # as many as the largest file holds
_MOST_LEADING = 20  # columns of text before the first number

_SEPARATOR_LINE = re.compile(r'\A"?sep=(.)"?[ \t]*$', re.IGNORECASE | re.MULTILINE)
_CALENDAR_WORD = re.compile(
    r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec|mon|tue|wed|thu|fri|sat|sun)[a-z]*"
    r"|[ap]m|utc|gmt|st|nd|rd|th|[etz]|[kmg]w"
)
WEEKDAY = re.compile(r"(?:mon|tues?|wed(?:nes)?|thu(?:rs?)?|fri|sat(?:ur)?|sun)(?:day)?\.?", re.IGNORECASE)
_UNIT = re.compile(r"[\[(]?(?:[kmg]w|p\.?u\.?|%|factor|s|min|h|-)?[\])]?", re.IGNORECASE)
_VALUE = re.compile(r"-?\d*[.,]\d*[1-9]\d*|#.*[!?]|#?n/?a|nan|null", re.IGNORECASE)
_TIME_HEADER = re.compile(r"time|date|date ?time|time ?stamp|hour|period|tick", re.IGNORECASE)
_FOOTER = re.compile(r"(?:grand )?totals?\b.*|sum|average|mean|min|max|```|#.*|source:.*", re.IGNORECASE)


class Column(NamedTuple):
    header: str
    cells: list[str]
    lines: list[int] | None = None  # where they are in the file, if not on the sheet's own lines


@dataclass(frozen=True)
class Sheet:
    name: str
    columns: list[Column]
    lines: list[int]  # where each row is in the file
    separator: str

    def error(self, cause: str, row: int | None = None, column: Column | None = None) -> InputError:
        lines = (column and column.lines) or self.lines
        place = self.name if row is None else f"{self.name}, line {lines[row]}"
        return InputError(f"{place}: {cause}")


class _Row(NamedTuple):
    line: int
    cells: list[str]


def read_sheet(text: str, name: str) -> Sheet:
    text = unicodedata.normalize("NFKC", re.sub(r"\r\n?", "\n", text)).replace("\0", "")
    declared = _SEPARATOR_LINE.match(text)
    if declared:
        text = text[declared.end() :]
    separator = declared[1] if declared else _separator(text)
    if text.count(separator) + text.count("\n") > MAX_CELLS:
        raise InputError(f"{name}: the table has more cells than the limit of {MAX_CELLS:,}")
    rows = _rows(text, separator, name)
    if not rows:
        raise InputError(f"{name}: the file is empty")
    header, body = _split(rows, name)
    if separator == "," and len(header) == 1:
        # In a table of one column, a comma can only be part of a number.
        separator, body = ";", [_Row(line, [",".join(cells)]) for line, cells in body]
    if wide := next((row for row in body if len(row.cells) > len(header)), None):
        raise InputError(
            f"{name}, line {wide.line}: {len(wide.cells)} cells under a header of {len(header)}; "
            "name every column, and quote any number that has a comma in it"
        )
    if len(header) * len(body) > MAX_CELLS:
        raise InputError(f"{name}: the table has more cells than the limit of {MAX_CELLS:,}")
    columns = [Column(text, [_cell(row.cells, place) for row in body]) for place, text in enumerate(header)]
    kept = [column for column in columns if column.header or any(column.cells)]
    return Sheet(name, kept, [row.line for row in body], separator)


def starts_like_a_number(cell: str) -> bool:
    """Whether a cell could be a number, a date or a time, and so is no title or column name."""
    words = re.findall(r"[^\W\d_]+", plain_time(cell).lower())
    return any(map(str.isdigit, cell)) and all(_CALENDAR_WORD.fullmatch(word) for word in words)


def _cell(cells: list[str], place: int) -> str:
    return cells[place] if place < len(cells) else ""


def _separator(text: str) -> str:
    lines = [line for line in islice(io.StringIO(text), SAMPLE_LINES) if re.search(r"\d", line)]
    unquoted = [re.sub(r'"[^"]*"', "", line) for line in lines]
    return next((mark for mark in SEPARATORS if 2 * sum(mark in line for line in unquoted) > len(lines)), ",")


def _rows(text: str, separator: str, name: str) -> list[_Row]:
    """The rows that are not empty, each without its empty cells at the end."""
    reader, rows = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True), []
    try:
        for record in reader:
            cells = [" ".join(cell.split()) for cell in record]
            while cells and not cells[-1]:
                cells.pop()
            if cells:
                rows.append(_Row(reader.line_num, cells))
    except csv.Error as error:
        raise InputError(f"{name}, line {reader.line_num}: not a CSV table ({error})") from None
    return rows


def _split(rows: list[_Row], name: str) -> tuple[list[str], list[_Row]]:
    """The header, which is the last row of text above the numbers, and the rows below it."""
    margin = min(next(place for place, cell in enumerate(row.cells) if cell) for row in rows[-SAMPLE_LINES:])
    rows = [
        _Row(line, cells[margin:]) if not any(cells[:margin]) else _Row(line, cells) for line, cells in rows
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
        header = [f"{text} {_cell(units, place)}".strip() for place, text in enumerate(names)]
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


def _first_numeric_place(rows: list[_Row]) -> int:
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
    return starts_like_a_number(_cell(cells, lead)) and not any(map(_TIME_HEADER.fullmatch, cells[lead:]))


def _is_footer(cells: list[str], width: int, lead: int) -> bool:
    """A note such as 'max' beside a time is no footer."""
    is_sentence = len(cells) == 1 < width and " " in cells[0] and not starts_like_a_number(cells[0])
    is_whole = lead and len(cells) >= width and all(cells) and _is_data(cells, lead)
    return is_sentence or (bool(_FOOTER.fullmatch(cells[0])) and not is_whole)
