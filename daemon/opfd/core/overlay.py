"""Lays overrides and holds over the grid state, which gives the state that is solved."""

from collections import defaultdict
from collections.abc import Collection

import numpy as np
from msgspec import structs

from opfd.bus.columns import Bools
from opfd.core.controls import control_kinds
from opfd.core.fields import NAMED_LOADS, TABLES
from opfd.core.grid_state import GridState
from opfd.core.imposed import Hold, Imposed, Override
from opfd.core.merge import Merger
from opfd.core.model import NetworkModel
from opfd.core.telemetry import NO_ROWS, Readings, TableUpdate


class Overlay:
    def __init__(self, model: NetworkModel) -> None:
        self.kinds, self.merger, self._model = control_kinds(model), Merger(model), model

    def laid(self, grid: GridState, imposed: Imposed) -> GridState:
        return self.with_holds(self.with_overrides(grid, imposed.overrides), imposed.holds)

    def with_overrides(self, grid: GridState, overrides: tuple[Override, ...]) -> GridState:
        if not overrides:
            return grid
        overridden: dict[str, Bools] = {}
        for part in self.as_telemetry(overrides):
            grid = self.merger.laid(grid, part)
            for column, (rows, *_) in part.columns.items():
                # A load that has a name stands for the total of its bus.
                table, at = (
                    ("loads", self._model.ends["load"][0, rows])
                    if part.table == NAMED_LOADS
                    else (part.table, rows)
                )
                field = TABLES[table].fields[column]
                overridden.setdefault(field, np.zeros(len(grid.values[field]), bool))[at] = True
        return grid._replace(overridden=overridden, times=grid.times and grid.times.renewed(overridden))

    def as_telemetry(self, overrides: tuple[Override, ...]) -> list[TableUpdate]:
        """Named loads come first, as they do in a message."""
        cells: dict[str, dict[str, dict[int, float]]] = defaultdict(lambda: defaultdict(dict))
        for each in sorted(overrides, key=lambda each: each.table != NAMED_LOADS):
            cells[each.table][each.column][self._model.row(each.table, each.id)] = each.value
        return [
            TableUpdate(table, {column: _readings(values) for column, values in columns.items()}, NO_ROWS)
            for table, columns in cells.items()
        ]

    def with_holds(self, grid: GridState, holds: tuple[Hold, ...]) -> GridState:
        if not holds:
            return grid
        cells: dict[tuple[str, str], dict[int, float]] = defaultdict(dict)
        for hold in holds:
            if hold.is_fixed:
                cells[hold.table, hold.column][self._model.row(hold.table, hold.id)] = hold.value
        grid = grid._replace(reported=grid.reported.copy(), values=grid.values.copy(), holds=holds)
        for key in cells.keys() & self.kinds.keys():
            (rows, values, _), held_as = _readings(cells[key]), self.kinds[key].held_as
            new = {held_as: values} if held_as else {"dc_p_min_mw": values, "dc_p_max_mw": values}
            if held_as == "held_p_mw":  # a unit is where it is, whatever its range
                new["p_min_mw"] = np.minimum(grid.values["p_min_mw"][rows], values)
                new["p_max_mw"] = np.maximum(grid.values["p_max_mw"][rows], values)
            for field, column in new.items():
                grid.lay(field, Readings(rows, column))
        return grid

    def with_holds_corrected(self, grid: GridState, points: Collection[tuple[str, int]]) -> GridState:
        """These readings, by field and row, have been replaced. A manual control is at the new value."""
        holds = []
        for hold in grid.holds:
            row, kind = self._model.row(hold.table, hold.id), self.kinds.get((hold.table, hold.column))
            if hold.cause == "manual" and kind and (kind.meter, kind.meter_row(row)) in points:
                hold = structs.replace(hold, value=float(grid.reported[kind.meter][kind.meter_row(row)]))
            holds.append(hold)
        return self.with_holds(grid, tuple(holds))


def _readings(by_row: dict[int, float]) -> Readings:
    return Readings(np.array(list(by_row), np.int64), np.array(list(by_row.values()), float))
