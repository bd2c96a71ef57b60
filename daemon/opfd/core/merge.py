"""Lays a telemetry message over the grid state, if its values can be true."""

import numpy as np

from opfcore import LIVE_FIELDS
from opfd.bus.columns import Bools, Floats
from opfd.bus.protocol import Rejected
from opfd.core.decoder import TableUpdate
from opfd.core.fields import TABLES
from opfd.core.grid_state import GridState
from opfd.core.model import NetworkModel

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

    def merge(self, grid: GridState, tables: list[TableUpdate]) -> GridState:
        """Raises `Rejected` for the whole message."""
        new = GridState(grid.reported.copy(), grid.values.copy(), grid.held.copy())
        for part in tables:
            if len(part.held_rows) or part.table in new.held:
                self._hold(new.held, part)
            for column, values in part.columns.items():
                name = TABLES[part.table].fields[column]
                # Loads are the tracker's fast path anyway. Any other column costs it work if it seems new.
                if part.table != "loads" and (new.reported[name][part.rows] == values).all():
                    continue
                new.reported[name] = _merged(new.reported[name], part, values)
                new.values[name] = laid = _merged(new.values[name], part, values)
                if part.table != "loads" or not np.vdot(laid, laid) <= self._plain_squares:
                    self._require_plausible(part, column, laid)
            if "p_min_mw" in part.columns or "p_max_mw" in part.columns:
                self._require_ordered_bounds(part, new)
        return new

    def _hold(self, held: dict[str, Bools], part: TableUpdate) -> None:
        flags = held.pop(part.table, np.zeros_like(self._model.ids[part.table], bool)).copy()
        if part.columns:
            flags[part.rows] = False
        flags[part.held_rows] = True
        if flags.any():
            held[part.table] = flags

    def _require_plausible(self, part: TableUpdate, column: str, laid: Floats) -> None:
        table, values = TABLES[part.table], part.columns[column]
        field, most = LIVE_FIELDS[table.fields[column]], self._most[table.element]
        absurd = f"is absurd: the limit for this case is {most:g}"
        for is_good, fault in (
            (field.is_valid(values) & np.isfinite(values), f"is not {field.must_be}"),
            (np.abs(values) <= most, absurd),
        ):
            if not is_good.all():
                index = int(is_good.argmin())
                raise self._rejected(part, index, f"has {column} {values[index]:g}, which {fault}")
        if part.table == "loads" and abs(total := laid.sum()) > most:
            raise Rejected("value", f"the loads' {column} would sum to {total:g}, which {absurd}")

    def _require_ordered_bounds(self, part: TableUpdate, grid: GridState) -> None:
        low, high = grid.values["p_min_mw"][part.rows], grid.values["p_max_mw"][part.rows]
        # The wind can fall below a unit's usual minimum, but not below nothing.
        floor = low if "p_min_mw" in part.columns else np.minimum(low, 0)
        if (is_reversed := floor > high).any():
            at = int(is_reversed.argmax())
            raise self._rejected(part, at, f"would have p_min_mw {low[at]:g} above p_max_mw {high[at]:g}")

    def _rejected(self, part: TableUpdate, index: int, cause: str) -> Rejected:
        element_id = int(self._model.ids[part.table][part.rows[index]])
        return Rejected("value", f"{self._model.label(TABLES[part.table].element, element_id)} {cause}")


def _merged(old: Floats, part: TableUpdate, values: Floats) -> Floats:
    if part.is_whole:
        return values
    new = old.copy()
    new[part.rows] = values
    return new


def _largest(*columns: Floats) -> float:
    values = np.abs(np.concatenate(columns))
    return float(values[np.isfinite(values)].max(initial=0.0))
