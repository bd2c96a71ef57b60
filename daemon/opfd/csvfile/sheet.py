"""Reads a CSV file as a spreadsheet saves it, with any separator, into columns of text."""

import csv
import io
import re
import unicodedata
from collections.abc import Callable
from dataclasses import dataclass
from itertools import islice
from typing import NamedTuple

from opfcore import InputError

SEPARATORS = "\t;|,"  # the comma is last, because it is also found within numbers and dates
SAMPLE_LINES = 200  # enough to outvote any block of titles
MAX_CELLS = 20_000_000  # as many as the largest file holds

_SEPARATOR_LINE = re.compile(r'\A"?sep=(.)"?[ \t]*$', re.IGNORECASE | re.MULTILINE)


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


class SheetRow(NamedTuple):
    line: int
    cells: list[str]


def read_sheet(
    text: str, name: str, split: Callable[[list[SheetRow], str], tuple[list[str], list[SheetRow]]]
) -> Sheet:
    """`split` finds the header and the rows of values among all the rows. It is given the name too."""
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
    header, body = split(rows, name)
    if separator == "," and len(header) == 1:
        # In a table of one column, a comma can only be part of a number.
        separator, body = ";", [SheetRow(line, [",".join(cells)]) for line, cells in body]
    if wide := next((row for row in body if len(row.cells) > len(header)), None):
        raise InputError(
            f"{name}, line {wide.line}: {len(wide.cells)} cells under a header of {len(header)}; "
            "name every column, and quote any number that has a comma in it"
        )
    if len(header) * len(body) > MAX_CELLS:
        raise InputError(f"{name}: the table has more cells than the limit of {MAX_CELLS:,}")
    columns = [Column(text, [cell_at(row.cells, place) for row in body]) for place, text in enumerate(header)]
    kept = [column for column in columns if column.header or any(column.cells)]
    return Sheet(name, kept, [row.line for row in body], separator)


def cell_at(cells: list[str], place: int) -> str:
    return cells[place] if place < len(cells) else ""


def _separator(text: str) -> str:
    lines = [line for line in islice(io.StringIO(text), SAMPLE_LINES) if re.search(r"\d", line)]
    unquoted = [re.sub(r'"[^"]*"', "", line) for line in lines]
    return next((mark for mark in SEPARATORS if 2 * sum(mark in line for line in unquoted) > len(lines)), ",")


def _rows(text: str, separator: str, name: str) -> list[SheetRow]:
    """The rows that are not empty, each without its empty cells at the end."""
    reader, rows = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True), []
    try:
        for record in reader:
            cells = [" ".join(cell.split()) for cell in record]
            while cells and not cells[-1]:
                cells.pop()
            if cells:
                rows.append(SheetRow(reader.line_num, cells))
    except csv.Error as error:
        raise InputError(f"{name}, line {reader.line_num}: not a CSV table ({error})") from None
    return rows
