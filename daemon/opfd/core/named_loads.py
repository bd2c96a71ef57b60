"""Loads that are reported one by one, and the totals of their buses.

A bus's total is the sum of its loads. One that has been reported by name has that reading. Whatever a
reading of the total adds to the sum belongs to the others, by their size in the case.
"""

import numpy as np

from opfcore import InjectionKind, Loads
from opfd.bus.columns import Bools, Floats, Ints
from opfd.core.fields import NAMED_LOADS, TABLES
from opfd.core.grid_state import GridState
from opfd.core.telemetry import Readings, TableUpdate

LEAST_WEIGHT_MW = 1e-12  # so that loads which are all zero in the case share equally
# A static generator may draw this share of its output in the case, as at night. More is a wrong sign.
MOST_DRAWN = 0.1


class NamedLoads:
    def __init__(self, loads: Loads, bus_rows: Ints, bus_count: int) -> None:
        self._loads, self._bus, self._bus_count = loads, bus_rows, bus_count
        generates = (loads.kind == InjectionKind.STATIC_GENERATOR) & (loads.p_mw < 0)
        self.most_drawn_mw = np.where(generates, -MOST_DRAWN * loads.p_mw, np.inf)

    def totals(self, part: TableUpdate, old: GridState, new: GridState) -> dict[str, Readings]:
        """Of the buses of the loads that `part` reports, by the columns of `loads`."""
        columns = {}
        for column, readings in part.columns.items():
            field, total = TABLES[NAMED_LOADS].fields[column], TABLES["loads"].fields[column]
            rest = old.values[total] - self._at_buses(old.values[field])
            shares = self._shares(getattr(self._loads, column), np.isnan(old.reported[field]))
            each = new.values[field] + np.isnan(new.reported[field]) * shares * rest[self._bus]
            rows = np.unique(self._bus[readings.rows])
            columns[column] = Readings(rows, self._at_buses(each)[rows])
        return columns

    def at(self, bus_rows: Ints) -> Ints:
        """The rows of the loads at these buses."""
        return np.flatnonzero(np.isin(self._bus, bus_rows))

    def has_unknown(self, grid: GridState) -> Bools:
        """For each bus, whether one of its loads is held, or was never reported by name."""
        return self._at_buses(np.isnan(grid.reported["named_p_mw"]) | grid.held.get(NAMED_LOADS, False)) > 0

    def _shares(self, in_case: Floats, is_free: Bools) -> Floats:
        """A static generator or a store takes a share only at a bus where no load can."""
        is_load = is_free & (self._loads.kind == InjectionKind.LOAD)
        takes = np.where(self._at_buses(is_load)[self._bus] > 0, is_load, is_free)
        weight = takes * np.maximum(np.abs(in_case), LEAST_WEIGHT_MW)
        return weight / np.maximum(self._at_buses(weight)[self._bus], LEAST_WEIGHT_MW)

    def _at_buses(self, values: Floats | Bools) -> Floats:
        return np.bincount(self._bus, values, self._bus_count).astype(float)
