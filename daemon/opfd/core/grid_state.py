"""The live grid state: what telemetry has said of each element, laid over the case."""

from typing import NamedTuple

import numpy as np

from opfd.bus.columns import Bools, Floats
from opfd.bus.protocol import Rejected
from opfd.core.decoder import TableUpdate
from opfd.core.model import NetworkModel

# Each table's columns, and the name that the tracker and the grid state give each.
COLUMNS = {
    "loads": {"p_mw": "p_load_mw", "q_mvar": "q_load_mvar"},
    "gens": {"in_service": "gen_in_service", "p_mw": "p_mw", "p_min_mw": "p_min_mw", "p_max_mw": "p_max_mw"},
    "branches": {"in_service": "branch_in_service", "rate_mva": "rate_mva"},
}
ELEMENTS = {"loads": "bus", "gens": "gen", "branches": "branch"}

# The share of a grid state's branches that another case must have, to be taken for the same grid.
SAME_GRID = 0.8
# Feeds write 9900, 9999 or 99999 for a branch with no rating, however small the grid.
UNRATED_MVA = 99_999.0

Places = dict[str, list[tuple[int, ...]]]

_NONE_HELD = np.empty(0, bool)


class GridState(NamedTuple):
    """Never changed in place. A column that a message left alone is the same array as before."""

    reported: dict[str, Floats]  # NaN where telemetry has said nothing
    held: dict[str, Bools]  # for the tables that have stale or invalid points
    loads: dict[str, Floats]  # reported loads that are laid over the case's already, to spare each tick that

    @classmethod
    def blank(cls, places: Places) -> "GridState":
        sizes = {name: len(places[table]) for table in COLUMNS for name in COLUMNS[table].values()}
        return cls({name: np.full(size, np.nan) for name, size in sizes.items()}, {}, {})

    @classmethod
    def unpacked(cls, places: Places, parts: dict[str, bytes]) -> "GridState":
        """From the bytes of its `parts`. Raises ValueError or KeyError if they do not fit."""
        grid = cls.blank(places)
        for name, column in grid.reported.items():
            column[:] = np.frombuffer(parts[name], "<f8").reshape(column.shape)
        for table in COLUMNS:
            if flags := parts[f"held_{table}"]:
                grid.held[table] = np.frombuffer(flags, bool).reshape(len(places[table]))
        return grid

    def over(self, name: str, case: Floats) -> Floats:
        """A column as it stands: what was reported, and elsewhere the case's."""
        return self.loads[name] if name in self.loads else overlay(self.reported[name], case)

    def parts(self) -> dict[str, Floats | Bools]:
        """Named arrays, as they are stored."""
        columns = {name: column.astype("<f8", copy=False) for name, column in self.reported.items()}
        return {**columns, **{f"held_{table}": self.held.get(table, _NONE_HELD) for table in COLUMNS}}

    def mapped(self, old: Places, new: Places) -> "GridState | None":
        """This grid state on an edited case, or None if that is another grid altogether."""
        if old == new:
            return self._replace(loads={})
        grid = GridState.blank(new)
        for table, names in COLUMNS.items():
            new_row = {place: row for row, place in enumerate(new[table])}
            rows = np.array([new_row.get(place, -1) for place in old[table]], dtype=np.int64)
            kept = rows >= 0
            if table == "branches" and kept.sum() < SAME_GRID * max(len(rows), len(new_row)) - 1:
                return None
            for name in names.values():
                grid.reported[name][rows[kept]] = self.reported[name][kept]
            if table in self.held and self.held[table][kept].any():
                grid.held[table] = np.zeros(len(new_row), bool)
                grid.held[table][rows[kept]] = self.held[table][kept]
        return grid


def overlay(reported: Floats, case: Floats) -> Floats:
    return np.where(np.isnan(reported), case, reported)


class Merger:
    """Lays a message over a grid state, or rejects it whole."""

    def __init__(self, model: NetworkModel) -> None:
        buses, gens, branches = model.network.buses, model.network.gens, model.network.branches
        self._model = model
        whole_load = max(np.abs(buses.p_load_mw).sum(), np.abs(buses.q_load_mvar).sum())
        factor = model.config.telemetry.absurd_factor
        self._most_load = factor * float(whole_load or _largest(gens.p_max_mw) or model.network.base_mva)
        # Cases write 9999 and the like for "no limit", and feeds echo them.
        most_output = max(self._most_load, factor * _largest(gens.p_max_mw, gens.p_min_mw, gens.p_mw))
        self._most = {
            "loads": self._most_load,
            "gens": most_output,
            "branches": max(self._most_load, factor * _largest(branches.rate_mva), UNRATED_MVA),
        }
        # Within this sum of squares, neither a load nor their sum can be absurd (Cauchy-Schwarz).
        self._plain_squares = self._most_load**2 / len(buses)
        self._case_loads = {"p_load_mw": buses.p_load_mw, "q_load_mvar": buses.q_load_mvar}

    def merge(self, grid: GridState, tables: list[TableUpdate]) -> GridState:
        reported, held, loads = grid.reported.copy(), grid.held, grid.loads.copy()
        for part in tables:
            if len(part.held_rows) or part.table in held:
                held = self._hold(held, part)
            if not len(part.rows):
                continue
            for column, values in part.columns.items():
                name = COLUMNS[part.table][column]
                if part.table == "loads":
                    loads[name] = laid = _merged(grid.over(name, self._case_loads[name]), part, values)
                    if not np.vdot(laid, laid) <= self._plain_squares:
                        self._require_plausible(part, column, values)
                        self._require_plausible_sum(column, laid)
                else:
                    self._require_plausible(part, column, values)
                reported[name] = _merged(reported[name], part, values)
            if part.table == "gens":
                self._require_ordered_bounds(part, reported)
        return GridState(reported, held, loads)

    def _hold(self, held: dict[str, Bools], part: TableUpdate) -> dict[str, Bools]:
        flags = (
            held[part.table].copy()
            if part.table in held
            else np.zeros_like(self._model.ids[part.table], bool)
        )
        if part.columns:
            flags[part.rows] = False
        flags[part.held_rows] = True
        others = {table: theirs for table, theirs in held.items() if table != part.table}
        return others | {part.table: flags} if flags.any() else others

    def _require_plausible(self, part: TableUpdate, column: str, values: Floats) -> None:
        if column == "in_service":
            if not (is_state := (values == 0) | (values == 1)).all():
                index = int(is_state.argmin())
                cause = f"has in_service {values[index]:g}, which is neither true nor false"
                raise Rejected("value", f"{self._name(part, index)} {cause}")
            return
        most = self._most[part.table]
        if not np.maximum.reduce(np.abs(values)) <= most:
            index = int(np.argmin(np.abs(values) <= most))
            value = values[index]
            fault = f"absurd: the limit for this case is {most:g}" if np.isfinite(value) else "not a number"
            raise Rejected("value", f"{self._name(part, index)} has {column} {value:g}, which is {fault}")
        if column == "rate_mva" and values.min() < 0:
            index = int(values.argmin())
            raise Rejected("value", f"{self._name(part, index)} has a negative rate_mva, {values[index]:g}")

    def _require_plausible_sum(self, column: str, loads: Floats) -> None:
        if abs(total := np.add.reduce(loads)) > self._most_load:
            cause = (
                f"the loads' {column} would sum to {total:g}, which is absurd: the limit for this case is "
            )
            raise Rejected("value", f"{cause}{self._most_load:g}")

    def _require_ordered_bounds(self, part: TableUpdate, reported: dict[str, Floats]) -> None:
        if "p_min_mw" not in part.columns and "p_max_mw" not in part.columns:
            return
        gens = self._model.network.gens
        low = overlay(reported["p_min_mw"], gens.p_min_mw)[part.rows]
        high = overlay(reported["p_max_mw"], gens.p_max_mw)[part.rows]
        # The wind can fall below a unit's usual minimum, but not below nothing.
        floor = low if "p_min_mw" in part.columns else np.minimum(low, 0)
        if (is_reversed := floor > high).any():
            index = int(is_reversed.argmax())
            cause = f"would have p_min_mw {low[index]:g} above p_max_mw {high[index]:g}"
            raise Rejected("value", f"{self._name(part, index)} {cause}")

    def _name(self, part: TableUpdate, index: int) -> str:
        return self._model.label(ELEMENTS[part.table], int(self._model.ids[part.table][part.rows[index]]))


def _merged(old: Floats, part: TableUpdate, values: Floats) -> Floats:
    # Loads are the tracker's fast path anyway. Any other column costs it work if it seems new.
    if part.table != "loads" and (old[part.rows] == values).all():
        return old
    if part.is_whole:
        return values
    new = old.copy()
    new[part.rows] = values
    return new


def _largest(*columns: Floats) -> float:
    values = np.abs(np.concatenate(columns))
    return float(values[np.isfinite(values)].max(initial=0.0))
