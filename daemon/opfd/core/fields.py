"""The solver's live fields, as the tables and columns of telemetry."""

from dataclasses import replace
from typing import Literal, NamedTuple

from opfcore import LIVE_FIELDS

RowElement = Literal["bus", "gen", "branch", "load", "switch", "dc_line"]

# Of each table of the network.
ELEMENTS: dict[str, RowElement] = {
    "buses": "bus",
    "gens": "gen",
    "branches": "branch",
    "loads": "load",
    "switches": "switch",
    "dc_lines": "dc_line",
}
NOUNS: dict[str, str] = {each: each for each in ELEMENTS.values()}
NOUNS |= {"gen": "unit", "dc_line": "DC line", "interface": "interface"}

# The rows of `loads` that have a name in place of a bus. The solver has only their buses' totals.
NAMED_LOADS = "named_loads"
FIELDS = LIVE_FIELDS | {
    f"named_{column}": replace(
        LIVE_FIELDS[total], table="loads", column=column, reported_as=(NAMED_LOADS, column)
    )
    for column, total in (("p_mw", "p_load_mw"), ("q_mvar", "q_load_mvar"))
}


class TelemetryTable(NamedTuple):
    element: RowElement  # what a row is about
    key: str  # the column that names it
    fields: dict[str, str]  # the field of each other column


_KEYS = {"loads": "bus", NAMED_LOADS: "name"}

TABLES: dict[str, TelemetryTable] = {}
for _name, _field in FIELDS.items():
    if _field.reported_as is None:
        continue
    _table, _column = _field.reported_as
    _empty = TelemetryTable(ELEMENTS[_field.table], _KEYS.get(_table, "id"), {})
    TABLES.setdefault(_table, _empty).fields[_column] = _name
