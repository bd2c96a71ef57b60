"""Tables whose rows each name an element of the case and one of its quantities."""

import re
from collections.abc import Callable, Collection, Mapping
from typing import Any

from opfcore import InputError, Names
from opfd.csvfile.numbers import parse_number
from opfd.csvfile.sheet import SheetRow

# Of telemetry and of setpoints.
TABLE_OF = {
    "bus": "buses",
    "load": "loads",
    "gen": "gens",
    "branch": "branches",
    "shunt": "shunts",
    "switch": "switches",
    "dc_line": "dc_lines",
}
_SYNONYMS = {table: element for element, table in TABLE_OF.items()} | {"generator": "gen", "unit": "gen"}
_FOOTER = re.compile(r"(?:grand )?totals?\b.*|sum|```|#.*|source:.*", re.IGNORECASE)

Split = Callable[[list[SheetRow], str], tuple[list[str], list[SheetRow]]]


def named_header(required: tuple[str, ...], optional: tuple[str, ...]) -> Split:
    """For `read_sheet`. The header is the first row with the columns' names; comments and a footer go."""

    def split(rows: list[SheetRow], name: str) -> tuple[list[str], list[SheetRow]]:
        best = max(rows[:1000], key=lambda row: len({*map(str.lower, row.cells)} & {*required}))
        header = [cell.lower() for cell in best.cells]
        if missing := [column for column in required if column not in header]:
            lacking = f", line {best.line}: the header lacks {', '.join(missing)}"
            cause = lacking if len(missing) < len(required) else ": there is no header"
            columns = f"{', '.join(required)}, and optionally {', '.join(optional)}"
            raise InputError(f"{name}{cause}; the columns are {columns}")
        if twice := [column for column in (*required, *optional) if header.count(column) > 1]:
            raise InputError(f"{name}, line {best.line}: the header has {twice[0]} twice")
        body = [row for row in rows if row.line > best.line and row.cells != best.cells]
        body = [row for row in body if not row.cells[0].startswith("#")]
        while body and _is_footer([cell for cell in body[-1].cells if cell]):
            body.pop()
        return header, body

    return split


def element_and_quantity(
    element: str, quantity: str, known: Mapping[str, Collection[str]]
) -> tuple[str, str]:
    kind, name = _SYNONYMS.get(element.lower(), element.lower()), quantity.lower()
    if kind not in known:
        raise InputError(f"the element is {element[:40]!r}, but must be one of {', '.join(known)}")
    if name not in known[kind]:
        raise InputError(f"the quantity is {quantity[:40]!r}, but a {kind} has {', '.join(known[kind])}")
    return kind, name


def names_a_load(names: Names, cell: str, mark: str) -> bool:
    """Whether a load's id is the name of one load, and not its bus."""
    return bool(cell) and whole_number(cell, mark) is None and not names.find("bus", cell)


def element_id(names: Names, element: str, cell: str, mark: str) -> int:
    """The number of what a cell names, by number or else by name. A load's is that of its bus."""
    if not cell:
        raise InputError("the id is missing")
    kind: Any = "bus" if element == "load" else element
    number = whole_number(cell, mark)
    try:
        return names.id(kind, cell if number is None else number)
    except InputError as error:
        if number is None or not names.find(kind, cell):
            raise InputError(f"it {error}") from None
        return names.id(kind, cell)


def whole_number(cell: str, mark: str) -> int | None:
    number = int(cell) if cell.isdecimal() and len(cell) < 20 else parse_number(cell, mark)
    return int(number) if number is not None and abs(number) < 2**63 and number % 1 == 0 else None


def _is_footer(cells: list[str]) -> bool:
    is_sentence = len(cells) == 1 and " " in cells[0] and cells[0].split()[0].lower() not in TABLE_OF
    return is_sentence or bool(_FOOTER.fullmatch(cells[0]))
