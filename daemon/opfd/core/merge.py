"""Lays a telemetry message over the grid state, if its values can be true."""

from collections.abc import Iterator

import numpy as np

from opfcore import LIVE_FIELDS
from opfd.bus.columns import Floats, Ints
from opfd.core.fields import TABLES
from opfd.core.grid_state import GridState
from opfd.core.model import NetworkModel
from opfd.core.telemetry import Readings, TableUpdate, TelemetryMessage

# Feeds write 9900, 9999 or 99999 for a branch with no rating, however small the grid.
UNRATED_MVA = 99_999.0


class Merger:
    def __init__(self, model: NetworkModel) -> None:
        buses, gens, branches = model.network.buses, model.network.gens, model.network.branches
        self._model = model
        whole_load = max(np.abs(buses.p_load_mw).sum(), np.abs(buses.q_load_mvar).sum())
        factor = model.config.telemetry.absurd_factor
        most_load = factor * float(whole_load or _largest(gens.p_max_mw) or model.network.base_mva)
        # Cases write 9999 and the like for "no limit", and feeds echo them.
        self._most = {
            "bus": most_load,
            "gen": max(most_load, factor * _largest(gens.p_max_mw, gens.p_min_mw, gens.p_mw)),
            "branch": max(most_load, factor * _largest(branches.rate_mva), UNRATED_MVA),
        }
        # Within this sum of squares, neither a load nor their sum can be absurd (Cauchy-Schwarz).
        self._plain_squares = most_load**2 / len(buses)

    def merge(self, grid: GridState, message: TelemetryMessage) -> tuple[GridState, bool]:
        """The new state, and whether it took any reading. A bad row is skipped, or raises `Rejected`."""
        has_readings = False
        for part in message.tables:
            while fault := next(self._faults(part, grid, new := self._laid(grid, part)), None):
                rows, cause = fault
                message.bad_rows.add(len(rows), "value", cause)
                part = part.without(rows)
            grid = new
            for readings in part.columns.values():
                has_readings |= len(readings.rows) > 0
        return grid, has_readings

    def _laid(self, grid: GridState, part: TableUpdate) -> GridState:
        reported, values, held = grid.reported.copy(), grid.values.copy(), grid.held.copy()
        for column, readings in part.columns.items():
            name = TABLES[part.table].fields[column]
            # Loads are the tracker's fast path anyway. Any other column costs it work if it seems new.
            if part.table == "loads" or _differs(reported[name], readings):
                reported[name], values[name] = (
                    _merged(reported[name], readings),
                    _merged(values[name], readings),
                )
        if len(part.held_rows) or part.table in held:
            flags = held.pop(part.table, np.zeros_like(self._model.ids[part.table], bool)).copy()
            for readings in part.columns.values():
                flags[readings.rows] = False
            flags[part.held_rows] = True
            if flags.any():
                held[part.table] = flags
        return GridState(reported, values, held)

    def _faults(self, part: TableUpdate, old: GridState, new: GridState) -> Iterator[tuple[Ints, str]]:
        """Rows that cannot be true, with the cause of the first."""
        table = TABLES[part.table]
        most = self._most[table.element]
        for column, (rows, values, _) in part.columns.items():
            field, laid = LIVE_FIELDS[table.fields[column]], new.values[table.fields[column]]
            if laid is old.values[table.fields[column]] or not len(rows):
                continue
            if part.table == "loads" and np.vdot(laid, laid) <= self._plain_squares:
                continue
            is_plain = part.table != "loads" and np.vdot(values, values) <= most**2
            if is_plain and field.is_valid(values).all():
                continue
            absurd = f"absurd: the limit for this case is {most:g}"
            for is_bad, fault in (
                (~(field.is_valid(values) & np.isfinite(values)), f"not {field.must_be}"),
                (np.abs(values) > most, absurd),
            ):
                if is_bad.any():
                    cause = f"has {column} {values[is_bad][0]:g}, which is {fault}"
                    yield rows[is_bad], f"{self._label(part, rows[is_bad][0])} {cause}"
            if part.table == "loads" and abs(total := laid.sum()) > most:
                yield rows, f"the loads' {column} would sum to {total:g}, which is {absurd}"
        if part.table == "gens":
            yield from self._reversed_bounds(part, new)

    def _reversed_bounds(self, part: TableUpdate, grid: GridState) -> Iterator[tuple[Ints, str]]:
        low, high = grid.values["p_min_mw"], grid.values["p_max_mw"]
        # The wind can fall below a unit's usual minimum, but not below nothing.
        for column, most_floor in (("p_min_mw", np.inf), ("p_max_mw", 0.0)):
            if column in part.columns:
                rows = part.columns[column].rows
                if len(rows := rows[np.minimum(low[rows], most_floor) > high[rows]]):
                    cause = f"would have p_min_mw {low[rows[0]]:g} above p_max_mw {high[rows[0]]:g}"
                    yield rows, f"{self._label(part, rows[0])} {cause}"

    def _label(self, part: TableUpdate, row: int) -> str:
        return self._model.label(TABLES[part.table].element, int(self._model.ids[part.table][row]))


def _differs(old: Floats, readings: Readings) -> bool:
    return bool(np.count_nonzero((old if readings.is_whole else old[readings.rows]) != readings.values))


def _merged(old: Floats, readings: Readings) -> Floats:
    if readings.is_whole:
        return readings.values
    new = old.copy()
    new[readings.rows] = readings.values
    return new


def _largest(*columns: Floats) -> float:
    values = np.abs(np.concatenate(columns))
    return float(values[np.isfinite(values)].max(initial=0.0))
