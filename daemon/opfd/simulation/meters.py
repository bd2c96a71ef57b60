"""Turns the true grid into telemetry: metered where the scenario says, with its noise and its bad meters."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

import opfcore
from opfcore import LIVE_FIELDS, Network, Result, Settings
from opfd.bus.sockets import Message
from opfd.simulation.disturbances import STATES, scope_of, switched
from opfd.simulation.plant import ControlValues, Floats
from opfd.simulation.profile.targets import element_rows
from opfd.simulation.rng import Stream
from opfd.simulation.scenario import BadMeter, Freeze, Scenario, Stuck, WrongBreaker, element_of

Point = tuple[str, str]  # a table of telemetry, and a column
Bools = NDArray[np.bool_]

FLOWS = ("p_from_mw", "q_from_mvar", "p_to_mw", "q_to_mvar")
# What a meter can read, by the key that names its element in an event, and its quantity.
POINTS: dict[str, dict[str, Point]] = {
    "bus": {"vm_pu": ("buses", "vm_pu"), "p_mw": ("loads", "p_mw"), "q_mvar": ("loads", "q_mvar")},
    "gen": {column: ("gens", column) for column in ("p_mw", "q_mvar")},
    "branch": {column: ("branches", column) for column in (*FLOWS, "tap", "shift_deg")},
    "shunt": {"b_mvar": ("shunts", "b_mvar")},
    "dc_line": {"p_from_mw": ("dc_lines", "p_from_mw")},
}
MANUAL_TABLES = {"gen": "gens", "branch": "branches", "shunt": "shunts"}
BY_BUS = {
    "loads": "bus",
    "shunts": "bus",
    "buses": "id",
}  # the tables with a row for each bus, and their keys


class PlantMeters:
    """Each message repeats all that has ever left the case's value, so that a lost one is soon made good."""

    def __init__(self, model: Network, scenario: Scenario, settings: Settings) -> None:
        self._model, self._noise = model, scenario.telemetry
        self._random, self._grid_random = (
            each.seeded(scenario.seed) for each in (Stream.NOISE, Stream.GRID_NOISE)
        )
        self._events: list[Freeze | BadMeter | WrongBreaker | Stuck] = []
        self._metered = _coverage(model, scenario, opfcore.resolve_settings(settings, model))
        self._loaded = (model.buses.p_load_mw != 0) | (model.buses.q_load_mvar != 0)
        # The rows that are repeated, and the fields. A daemon that was running may have outages from before.
        self._rows = {"gens": np.ones(len(model.gens), bool), "branches": np.zeros(len(model.branches), bool)}
        for table in ("switches", "dc_lines"):
            if count := len(getattr(model, table) or ()):
                self._rows[table] = np.zeros(count, bool)
        self._fields = set(STATES.values())
        self._last_loads: Floats | None = None
        self._frozen: dict[BadMeter, float] = {}

    def add(self, event: Freeze | BadMeter | WrongBreaker | Stuck) -> None:
        """A bad meter is there, coverage or not."""
        self._events.append(event)
        if isinstance(event, BadMeter):
            point, row = self._place(event)
            (self._loaded if point[0] == "loads" else self._metered[point])[row] = True

    def read(self, tick: int, truth: Network, flow: Result | None, position: ControlValues | None) -> Message:
        """The tables of one message. The plant may have no power `flow`, and at first has no `position`."""
        columns = dict(self._states(tick, truth)) | dict(self._loads(tick, truth))
        if flow is not None:
            columns |= self._measurements(flow)
        if position is not None:
            devices = {("branches", "tap"): position.tap, ("branches", "shift_deg"): position.shift_deg}
            for point, values in (devices | {("shunts", "b_mvar"): position.b_mvar}).items():
                columns[point] = np.ma.array(values, mask=~self._metered[point], copy=True)
        for event in self._events:
            if isinstance(event, BadMeter) and event.lasts_at(tick):
                self._misread(event, columns)
            elif isinstance(event, Stuck) and event.manual and event.tick <= tick:
                self._mark_manual(event, event.lasts_at(tick), columns)
        return _tables(columns, self._model)

    def _states(self, tick: int, truth: Network) -> Iterator[tuple[Point, np.ma.MaskedArray]]:
        """Breakers, ratings, prices and available power."""
        told = truth
        for event in self._events:
            if isinstance(event, WrongBreaker) and event.lasts_at(tick):
                key, number = element_of(event)
                told = switched(told, key, number, not LIVE_FIELDS[STATES[key]].of(truth)[number - 1])
        fields = {name: field for name, field in LIVE_FIELDS.items() if field.table in self._rows}
        for name, field in fields.items():
            if (changed := field.differs(told, self._model)).any():
                self._fields.add(name)
                self._rows[field.table] |= changed
        for name, field in fields.items():
            if name in self._fields and field.reported_as:
                values, rows = field.of(told), self._rows[field.table] | (self._last_loads is None)
                # Only a rating is ever infinite here, and telemetry gives that as zero.
                yield (
                    field.reported_as,
                    np.ma.array(np.nan_to_num(values, posinf=0), mask=~rows | np.isnan(values)),
                )

    def _loads(self, tick: int, truth: Network) -> Iterator[tuple[Point, np.ma.MaskedArray]]:
        buses = truth.buses
        readings = self._power(np.array([buses.p_load_mw, buses.q_load_mvar]), self._random)
        self._loaded |= buses.p_load_mw != 0
        freezes = [
            one for one in self._events if isinstance(one, Freeze) and 0 <= tick - one.tick < one.ticks
        ]
        quality = np.full(len(buses), "good", dtype=object)
        for event in freezes if self._last_loads is not None else ():
            rows = element_rows(truth, *scope_of(event))
            readings[:, rows], quality[rows] = self._last_loads[:, rows], event.quality  # type: ignore[index]
        self._last_loads = readings
        columns = {"p_mw": readings[0], "q_mvar": readings[1]} | ({"quality": quality} if freezes else {})
        for column, values in columns.items():
            yield ("loads", column), np.ma.array(values, mask=~self._loaded, copy=True)

    def _measurements(self, flow: Result) -> dict[Point, np.ma.MaskedArray]:
        vm_pu, random = flow.buses.vm_pu, self._grid_random
        powers = (("gens", "q_mvar"), ("dc_lines", "p_from_mw"), *(("branches", column) for column in FLOWS))
        readings = {
            ("gens", "p_mw"): self._power(flow.gens.p_mw, self._random),
            ("buses", "vm_pu"): np.abs(
                vm_pu + (vm_pu > 0) * random.normal(0, self._noise.noise_vm_pu, len(vm_pu))
            ),
            **{point: self._power(getattr(getattr(flow, point[0]), point[1]), random) for point in powers},
        }
        return {point: np.ma.array(values, mask=~self._metered[point]) for point, values in readings.items()}

    def _power(self, values: Floats, random: np.random.Generator) -> Floats:
        sigma = self._noise.noise * values + np.copysign(self._noise.noise_mw, values)
        return values + sigma * random.standard_normal(values.shape)

    def _misread(self, event: BadMeter, columns: dict[Point, np.ma.MaskedArray]) -> None:
        point, row = self._place(event)
        if point in columns:
            value = (
                self._frozen.setdefault(event, columns[point][row]) if event.frozen else columns[point][row]
            )
            columns[point][row] = event.factor * value + event.offset

    def _mark_manual(self, event: Stuck, is_manual: bool, columns: dict[Point, np.ma.MaskedArray]) -> None:
        key, number = element_of(event)
        table = MANUAL_TABLES[key]
        count = len(getattr(self._model, "buses" if table in BY_BUS else table))
        column, row = (
            columns.setdefault((table, "manual"), np.ma.masked_all(count, bool)),
            self._row(key, number),
        )
        column[row] = is_manual or bool(column.filled(False)[row])

    def _place(self, event: BadMeter) -> tuple[Point, int]:
        key, number = element_of(event)
        return POINTS[key][event.quantity], self._row(key, number)

    def _row(self, key: str, number: int) -> int:
        return int(self._model.buses.rows(number)) if key in ("bus", "shunt") else number - 1


def _coverage(model: Network, scenario: Scenario, settings: Settings) -> dict[Point, Bools]:
    """Which rows have a meter. With voltages or flows go the units' reactive powers and the DC lines."""
    coverage, random = scenario.coverage, Stream.COVERAGE.seeded(scenario.seed)
    buses, branches = model.buses.id, np.arange(1, len(model.branches) + 1)

    def covered(choice: float | tuple[int | str, ...], ids: NDArray[np.int64], places: Bools | bool) -> Bools:
        rows = random.permutation(np.flatnonzero(np.broadcast_to(places, ids.shape)))
        return np.isin(ids, choice if isinstance(choice, tuple) else ids[rows[: round(choice * len(rows))]])

    voltages = covered(coverage.voltages, buses, True)
    from_end, to_end = (covered(coverage.flows, branches, True) for _ in range(2))
    controlled = np.isin(branches, [each.branch for each in settings.taps + settings.shifters])
    taps = covered(coverage.taps, branches, controlled)
    shunts = covered(coverage.shunts, buses, np.isin(buses, [shunt.bus for shunt in settings.shunts]))
    is_seen = bool(coverage.voltages or coverage.flows)
    return {
        ("buses", "vm_pu"): voltages,
        **{("branches", column): (from_end if "from" in column else to_end).copy() for column in FLOWS},
        **{("branches", column): taps.copy() for column in ("tap", "shift_deg")},
        ("shunts", "b_mvar"): shunts,
        ("gens", "p_mw"): np.ones(len(model.gens), bool),
        ("gens", "q_mvar"): np.full(len(model.gens), is_seen),
        ("dc_lines", "p_from_mw"): np.full(len(model.dc_lines or ()), is_seen),
    }


def _tables(columns: dict[Point, np.ma.MaskedArray], model: Network) -> Message:
    """Only the rows and columns with a reading. A masked cell is sent as nil."""
    tables: Message = {}
    for (table, column), values in columns.items():
        if values.count():
            tables.setdefault(table, {})[column] = values
    for table, cells in tables.items():
        rows = np.flatnonzero(~np.all([np.ma.getmaskarray(values) for values in cells.values()], axis=0))
        key = {BY_BUS[table]: model.buses.id[rows]} if table in BY_BUS else {"id": rows + 1}
        tables[table] = key | {column: values[rows] for column, values in cells.items()}
    return tables
