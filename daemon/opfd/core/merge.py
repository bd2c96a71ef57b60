"""Lays a telemetry message over the grid state, if its values can be true."""

from collections.abc import Iterator

import numpy as np

from opfd.bus.columns import Bools, Floats, Ints
from opfd.core.fields import FIELDS, GRID_READINGS, LOADS, NAMED_LOADS, STATES, TABLES, WEIGHED
from opfd.core.grid_state import GridState
from opfd.core.model import NetworkModel
from opfd.core.named_loads import NamedLoads
from opfd.core.positions import is_numbered, values_at
from opfd.core.read_times import ReadTimes
from opfd.core.telemetry import NO_ROWS, BadRows, Readings, TableUpdate, TelemetryMessage

# Feeds write 9900, 9999 or 99999 for a branch with no rating, however small the grid.
UNRATED_MVA = 99_999.0
MOST_TAP_FACTOR = 1.9  # between a measured ratio and the case's: beyond any tap changer's range
_ABSURD = "absurd: the limit for this case is {:g}"
# What cannot be true, in the columns whose size does not follow from the grid's. Cases write 9.999 pu and
# 99999 MVAr for no limit. A price may be in any currency.
_MOST = {"vm_min_pu": 2.0, "vm_max_pu": 1e5, "q_min_mvar": 1e10, "q_max_mvar": 1e10, "cost_per_mwh": 1e9}
_MOST["shift_deg"] = 360.0
_BOUNDS = {
    column: pair
    for pair in (("p_min_mw", "p_max_mw"), ("q_min_mvar", "q_max_mvar"), ("vm_min_pu", "vm_max_pu"))
    for column in pair
}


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
            "switch": 1.0,
        }
        loads, lines = model.network.loads, model.network.dc_lines
        self._named = NamedLoads(loads, model.ends["load"][0], len(buses)) if loads else None
        self._most["load"] = max(most_load, factor * _largest(loads.p_mw, loads.q_mvar) if loads else 0)
        dc_powers = (FIELDS[name].of(model.network) for name in ("dc_p_min_mw", "dc_p_max_mw"))
        self._most["dc_line"] = max(
            self._most["gen"], factor * _largest(lines.p_from_mw, *dc_powers) if lines else 0
        )
        # Within this sum of squares, neither a load nor their sum can be absurd (Cauchy-Schwarz).
        self._plain_squares = most_load**2 / len(buses)

    def merge(self, grid: GridState, message: TelemetryMessage) -> tuple[GridState, bool]:
        """The new state, and whether it took any reading. A bad row is skipped, or raises `Rejected`."""
        has_readings, is_metered, before, parts = False, grid.times is not None, grid, []
        for part in message.tables:
            if "tap" in part.columns or "tap_position" in part.columns:
                part = self._with_ratios(part, message.bad_rows)
            while fault := next(self._faults(part, grid, new := self.laid(grid, part)), None):
                rows, cause = fault
                message.bad_rows.add(len(rows), "value", cause)
                part = part.without(rows)
            grid = new
            parts.append(part)
            for column, readings in part.columns.items():
                if len(readings.rows):
                    has_readings = True
                    is_metered = is_metered or TABLES[part.table].fields[column] in GRID_READINGS
        if is_metered:
            grid = grid._replace(times=self._times(before, grid, message, parts))
        return grid, has_readings

    def checked(self, grid: GridState, part: TableUpdate) -> TableUpdate:
        """An operator's values, as `laid` takes them. Raises `Rejected` if telemetry could not have them."""
        bad_rows = BadRows(are_skipped=False)
        if "tap" in part.columns or "tap_position" in part.columns:
            part = self._with_ratios(part, bad_rows)
        for rows, cause in self._faults(part, grid, self.laid(grid, part)):
            bad_rows.add(len(rows), "value", cause)
        return part

    def _times(
        self, old: GridState, new: GridState, message: TelemetryMessage, parts: list[TableUpdate]
    ) -> ReadTimes:
        times = (old.times or ReadTimes.beginning(old.reported, old.held)).heard(
            message.source, message.stamp_s
        )
        for state in STATES:
            if new.values[state] is not old.values[state] and (new.values[state] != old.values[state]).any():
                # What was read before a switching is of another network. Only the loads are much the same.
                times.void(WEIGHED.keys() - set(LOADS))
        for table, columns, held_rows in parts:
            bus = self._model.ends["load"][0] if table == NAMED_LOADS else None
            for column, field in TABLES[table if bus is None else "loads"].fields.items():
                if field in WEIGHED and (column in columns or len(held_rows)):
                    rows, _, is_whole = columns.get(column, (NO_ROWS, None, False))
                    if bus is None:
                        times.note(field, None if is_whole else rows, held_rows)
                    else:
                        times.note(field, bus[rows], bus[held_rows])
        return times

    def _with_ratios(self, part: TableUpdate, bad_rows: BadRows) -> TableUpdate:
        """A position becomes a ratio, or a phase shifter's angle, unless its row has that.

        A ratio of 0 is what an open branch has.
        """
        columns, branches = dict(part.columns), self._model.network.branches
        if "tap" in columns:
            columns["tap"] = columns["tap"].only(columns["tap"].values != 0)
        if (given := columns.pop("tap_position", None)) is None:
            return part._replace(columns=columns)
        is_shifter = is_numbered(branches.shift_ranges, given.rows) & ~is_numbered(
            branches.tap_ranges, given.rows
        )
        bad = NO_ROWS
        for column, ranges, these in (
            ("tap", branches.tap_ranges, ~is_shifter),
            ("shift_deg", branches.shift_ranges, is_shifter),
        ):
            if not these.any():
                continue
            read = columns.get(column, Readings(NO_ROWS, np.empty(0)))
            rows, positions, _ = given.only(these & ~np.isin(given.rows, read.rows))
            values = values_at(ranges, rows, positions)
            if (is_bad := np.isnan(values)).any():
                cause = f"has tap_position {positions[is_bad][0]:g}, but the case numbers no such position"
                bad_rows.add(int(is_bad.sum()), "value", f"{self._label(part, rows[is_bad][0])} {cause}")
                bad = np.append(bad, rows[is_bad])
            columns[column] = Readings(np.append(read.rows, rows), np.append(read.values, values))
        part = part._replace(columns=columns)
        return part.without(bad) if len(bad) else part

    def laid(self, grid: GridState, part: TableUpdate) -> GridState:
        new = GridState(grid.reported.copy(), grid.values.copy(), grid.held.copy(), *grid[3:])
        for column, readings in part.columns.items():
            name = TABLES[part.table].fields[column]
            # Loads are the tracker's fast path anyway. Any other column costs it work if it seems new.
            if part.table == "loads" or _differs(grid.reported[name], readings):
                new.lay(name, readings)
        if len(part.held_rows) or part.table in new.held:
            self._hold(
                new.held, part.table, [readings.rows for readings in part.columns.values()], part.held_rows
            )
        if self._named:
            self._follow_loads(self._named, part, grid, new)
        if self._model.whole_switches:
            self._follow_switches(*self._model.whole_switches, grid, new)
        return new

    def _hold(self, held: dict[str, Bools], table: str, released: list[Ints], rows: Ints = NO_ROWS) -> None:
        flags = held.pop(table, np.zeros_like(self._model.ids[table], bool)).copy()
        for each in released:
            flags[each] = False
        flags[rows] = True
        if flags.any():
            held[table] = flags

    def _follow_loads(self, named: NamedLoads, part: TableUpdate, old: GridState, new: GridState) -> None:
        """A bus's total follows its loads, and a good reading of either stands in for a held one."""
        if part.table == NAMED_LOADS:
            for column, readings in named.totals(part, old, new).items():
                new.lay(TABLES["loads"].fields[column], readings)
                if "loads" in new.held:
                    self._hold(new.held, "loads", [readings.rows[~named.has_unknown(new)[readings.rows]]])
        elif part.table == "loads" and NAMED_LOADS in new.held:
            self._hold(new.held, NAMED_LOADS, [named.at(each.rows) for each in part.columns.values()])

    def _follow_switches(self, switches: Ints, branches: Ints, old: GridState, new: GridState) -> None:
        """A switch that is a whole branch has one state, under two names."""
        names = ("switch_closed", switches), ("branch_in_service", branches)
        for (name, rows), (other, their_rows) in (names, names[::-1]):
            if new.reported[name] is not old.reported[name]:
                states = new.reported[name][rows]
                is_read = ~np.isnan(states)
                new.lay(other, Readings(their_rows[is_read], states[is_read]))
                return

    def _faults(self, part: TableUpdate, old: GridState, new: GridState) -> Iterator[tuple[Ints, str]]:
        """Rows that cannot be true, with the cause of the first."""
        table = TABLES[part.table]
        for column, (rows, values, _) in part.columns.items():
            most = _MOST.get(column) or self._most[table.element]
            field, laid = FIELDS[table.fields[column]], new.values[table.fields[column]]
            if laid is old.values[table.fields[column]] or not len(rows):
                continue
            if part.table == "loads" and np.vdot(laid, laid) <= self._plain_squares:
                continue
            is_plain = part.table != "loads" and np.vdot(values, values) <= most**2
            if is_plain and field.is_valid(values).all():
                continue
            absurd = _ABSURD.format(most)
            for is_bad, fault in (
                (~(field.is_valid(values) & np.isfinite(values)), f"not {field.must_be}"),
                (np.abs(values) > most, absurd),
            ):
                if is_bad.any():
                    cause = f"has {column} {values[is_bad][0]:g}, which is {fault}"
                    yield rows[is_bad], f"{self._label(part, rows[is_bad][0])} {cause}"
            if part.table == "loads" and abs(total := laid.sum()) > most:
                yield rows, f"the loads' {column} would sum to {total:g}, which is {absurd}"
        if part.table == "branches" and new.reported["tap"] is not old.reported["tap"]:
            yield from self._absurd_taps(part)
        elif part.table in ("gens", "dc_lines", "buses"):
            yield from self._reversed_bounds(part, new)
        elif part.table == NAMED_LOADS and self._named:
            yield from self._named_faults(self._named, part, new)

    def _named_faults(
        self, named: NamedLoads, part: TableUpdate, grid: GridState
    ) -> Iterator[tuple[Ints, str]]:
        for column, (rows, values, _) in part.columns.items():
            if column == "p_mw" and (draws := values > named.most_drawn_mw[rows]).any():
                cause = (
                    f"has p_mw {values[draws][0]:g}, but is a static generator, whose output is negative here"
                )
                yield rows[draws], f"{self._label(part, rows[draws][0])} {cause}"
            most, total = self._most["load"], grid.values[TABLES["loads"].fields[column]].sum()
            if len(rows) and abs(total) > most:
                yield rows, f"the loads' {column} would sum to {total:g}, which is {_ABSURD.format(most)}"

    def _absurd_taps(self, part: TableUpdate) -> Iterator[tuple[Ints, str]]:
        rows, taps, _ = part.columns["tap"]
        in_case = self._model.network.branches.tap[rows]
        if (is_bad := (taps > MOST_TAP_FACTOR * in_case) | (MOST_TAP_FACTOR * taps < in_case)).any():
            cause = f"has tap {taps[is_bad][0]:g}, but the case has a ratio of {in_case[is_bad][0]:g}"
            yield (
                rows[is_bad],
                f"{self._label(part, rows[is_bad][0])} {cause}; a position belongs in tap_position",
            )

    def _reversed_bounds(self, part: TableUpdate, grid: GridState) -> Iterator[tuple[Ints, str]]:
        for column in filter(_BOUNDS.__contains__, part.columns):
            rows, (least, most) = part.columns[column].rows, _BOUNDS[column]
            low, high = (grid.values[TABLES[part.table].fields[each]] for each in (least, most))
            # The wind can fall below a unit's usual minimum, but not below nothing.
            most_floor = 0.0 if (part.table, column) == ("gens", "p_max_mw") else np.inf
            if len(rows := rows[np.minimum(low[rows], most_floor) > high[rows]]):
                cause = f"would have {least} {low[rows[0]]:g} above {most} {high[rows[0]]:g}"
                yield rows, f"{self._label(part, rows[0])} {cause}"

    def _label(self, part: TableUpdate, row: int) -> str:
        return self._model.label(TABLES[part.table].element, int(self._model.ids[part.table][row]))


def _differs(old: Floats, readings: Readings) -> bool:
    return bool(np.count_nonzero((old if readings.is_whole else old[readings.rows]) != readings.values))


def _largest(*columns: Floats) -> float:
    values = np.abs(np.concatenate(columns))
    return float(values[np.isfinite(values)].max(initial=0.0))
