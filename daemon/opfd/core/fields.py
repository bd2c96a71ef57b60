"""The solver's live fields, as the tables and columns of telemetry."""

from typing import NamedTuple

from opfcore import LIVE_FIELDS

_ELEMENTS = {"buses": "bus", "gens": "gen", "branches": "branch"}
NOUNS = {"bus": "bus", "gen": "unit", "branch": "branch"}


class TelemetryTable(NamedTuple):
    element: str  # what a row is about
    key: str  # the column that names it
    fields: dict[str, str]  # the live field of each other column


TABLES: dict[str, TelemetryTable] = {}
for _name, _field in LIVE_FIELDS.items():
    if _field.reported_as is None or _field.table not in _ELEMENTS:
        continue
    _table, _column = _field.reported_as
    _empty = TelemetryTable(_ELEMENTS[_field.table], "bus" if _table == "loads" else "id", {})
    TABLES.setdefault(_table, _empty).fields[_column] = _name
