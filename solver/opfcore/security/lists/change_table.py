"""Reads a MATPOWER change table. The rows with one label are one outage."""

from collections.abc import Iterator

import numpy as np

from opfcore.errors import InputError
from opfcore.formats import matlab
from opfcore.formats.matlab.builtins import COLUMN_NAMES
from opfcore.model.network import BusKind
from opfcore.security.lists.catalogue import Catalogue, Element
from opfcore.security.lists.entries import ListEntry

_CODES = {name: code for table in COLUMN_NAMES.values() for name, code in table.items()}
_COLUMNS = "label, probability, table, row, column, type of change, value"


def read_change_table(text: str, source: str, catalogue: Catalogue) -> Iterator[ListEntry]:
    table, lines = matlab.run_for_matrix(text, source)
    if table.size and table.shape[1] != _CODES["CT_NEWVAL"]:
        raise InputError(f"{source} has {table.shape[1]} columns, but a change table has 7: {_COLUMNS}")
    entries: dict[str, ListEntry] = {}
    for line, (label, _, *change) in zip(lines, table.tolist(), strict=False):
        name = f"{label:.15g}"
        entry = entries.setdefault(name, ListEntry(name, line))
        with entry.reading(line):
            entry.elements += _elements(catalogue, *change)
    return iter(entries.values())


def _elements(
    catalogue: Catalogue, table: float, row: float, column: float, how: float, value: float
) -> list[Element]:
    def changes(table_name: str, column_name: str) -> bool:
        return (table, column) == (_CODES[table_name], _CODES[column_name])

    if not (np.isfinite(row) and row == int(row)):
        raise InputError(f"has {row:g} for a row, which is no whole number")
    is_off = value == 0 and how in (_CODES["CT_REP"], _CODES["CT_REL"])
    if changes("CT_TBRCH", "BR_STATUS") and is_off:
        return [("branch", catalogue.names.id("branch", int(row)))]
    if changes("CT_TGEN", "GEN_STATUS") and is_off:
        return [("gen", catalogue.names.id("gen", int(row)))]
    if changes("CT_TBUS", "BUS_TYPE") and (how, value) == (_CODES["CT_REP"], BusKind.ISOLATED):
        ids = catalogue.network.buses.id
        if not 1 <= row <= len(ids):
            raise InputError(f"names row {row:g} of the buses, but {catalogue.network.name} has {len(ids)}")
        return catalogue.at_bus(int(ids[int(row) - 1]))
    raise InputError("has a change that is no loss of a branch, a generator or a bus")
