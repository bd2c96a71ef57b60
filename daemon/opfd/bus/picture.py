"""All that a feed has said so far, as one message."""

from collections.abc import Iterable, Mapping
from itertools import repeat
from math import isfinite
from typing import Any

KEY_COLUMNS = ("id", "bus", "name")
UNUSABLE = ("stale", "invalid")

RowKey = tuple[Any, ...]  # a row's cells in the key columns


class Picture:
    """Merges messages as the daemon does: nil changes nothing, and an unusable row keeps its last values."""

    def __init__(self) -> None:
        self._qualities: dict[str, dict[RowKey, str]] = {}  # by table; it lists the rows too
        self._values: dict[str, dict[str, dict[RowKey, Any]]] = {}  # by table and column

    def update(self, name: str, table: Mapping[str, list[Any]]) -> None:
        rows = list(zip(*(table.get(column, repeat(None)) for column in KEY_COLUMNS), strict=False))
        given: Iterable[str | None] = table.get("quality", repeat(None))
        sent = {row: quality or "good" for row, quality in zip(rows, given, strict=False)}
        qualities = self._qualities.setdefault(name, {})
        qualities.update({row: quality for row, quality in sent.items() if quality in UNUSABLE})
        for column in table.keys() - {*KEY_COLUMNS, "quality"}:
            # NaN or infinity would get every later picture rejected.
            taken = {
                row: value
                for row, value in zip(rows, table[column], strict=True)
                if value is not None
                and sent[row] not in UNUSABLE
                and (not isinstance(value, float) or isfinite(value))
            }
            self._values.setdefault(name, {}).setdefault(column, {}).update(taken)
            qualities.update({row: sent[row] for row in taken})

    def tables(self) -> dict[str, dict[str, list[Any]]]:
        return {name: self._table(name) for name, rows in self._qualities.items() if rows}

    def _table(self, name: str) -> dict[str, list[Any]]:
        rows = self._qualities[name]
        table = {
            column: list(cells) for column, cells in zip(KEY_COLUMNS, zip(*rows, strict=True), strict=True)
        }
        table |= {column: list(map(cells.get, rows)) for column, cells in self._values.get(name, {}).items()}
        table = {column: cells for column, cells in table.items() if cells.count(None) < len(cells)}
        if any(quality != "good" for quality in rows.values()):
            table["quality"] = list(rows.values())
        return table
