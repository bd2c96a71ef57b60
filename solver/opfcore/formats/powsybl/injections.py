"""Units, loads, shunts, compensators and HVDC lines, and the slack of each island."""

import math

import numpy as np

from opfcore.formats.assembly import ElementError, other_leg
from opfcore.formats.powsybl.branches import Boundary
from opfcore.formats.powsybl.frames import Row, given, limit
from opfcore.formats.powsybl.substations import Substations
from opfcore.formats.rows import Bus, DcEnd, DcLineRow, Gen, LoadRow
from opfcore.formats.shunt_steps import MAX_POSITIONS
from opfcore.model.network import BusKind, InjectionKind

_MAX_SHARE = 10_000.0  # a wider range of MVAr stands for no limit


def add_injections(substations: Substations, boundaries: list[Boundary]) -> None:
    frames, builder = substations.frames, _InjectionBuilder(substations)
    for table, kind, add in (
        ("loads", "load", builder.add_load),
        ("shunt_compensators", "shunt", builder.add_shunt),
        ("generators", "generator", builder.add_generator),
        ("batteries", "battery", builder.add_battery),
        ("static_var_compensators", "compensator", builder.add_compensator),
        ("hvdc_lines", "HVDC line", builder.add_hvdc_line),
    ):
        for row in frames.rows(table):
            with substations.element(kind, row):
                add(row)
    generation = frames.by_id("boundary_lines_generation")
    for row, bus, is_connected in boundaries:
        with substations.element("boundary line", row):
            builder.add_exchange(row, bus, is_connected, generation.get(row.id))
    builder.share_reactive_power()
    builder.choose_slacks()


class _InjectionBuilder:
    def __init__(self, substations: Substations) -> None:
        self._substations, self._assembly, frames = substations, substations.assembly, substations.frames
        self._curves = frames.grouped("reactive_capability_curve_points")
        self._shares = frames.extension("coordinatedReactiveControl")
        self._ranges = frames.extension("hvdcOperatorActivePowerRange")
        self._linear = frames.by_id("linear_shunt_compensator_sections")
        self._sections = frames.grouped("non_linear_shunt_compensator_sections")
        self._vsc, self._lcc = (frames.by_id(f"{kind}_converter_stations") for kind in ("vsc", "lcc"))
        self._regulators: dict[str, list[tuple[Row, Gen]]] = {}  # by the electrical bus that they hold
        self._running: list[tuple[Row, Gen]] = []

    def add_load(self, row: Row) -> None:
        bus, is_connected, *_ = self._substations.terminal(row)
        power = complex(row.p0, row.q0) if is_connected else 0j
        self._assembly.add_load(LoadRow(bus=bus.id, name=row.name, kind=InjectionKind.LOAD, power_mva=power))

    def add_shunt(self, row: Row) -> None:
        bus, _, is_attached, _ = self._substations.terminal(row)
        if not is_attached:
            return
        square = bus.base_kv**2
        bus.shunt_mva += complex(given(row.g), -row.b) * square
        if (row.max_section_count > 1 or row.regulating) and row.max_section_count < MAX_POSITIONS:
            if linear := self._linear.get(row.id):
                b = [linear.b_per_section * k for k in range(row.max_section_count + 1)]
            else:
                b = [0.0, *(b for _, b in sorted((one.section, one.b) for one in self._sections[row.id]))]
            positions = {k: value * square for k, value in enumerate(b)}
            self._assembly.add_stepped_shunt(bus, row.name, row.b * square, positions)
            if given(row.g):
                self._assembly.note("as a control, it keeps the g of its present position")

    def add_generator(self, row: Row) -> None:
        gen = self._add_unit(row, InjectionKind.UNIT)
        if gen.in_service and gen.p_mw == 0 < gen.p_min_mw and not (row.condenser or row.fictitious):
            gen.in_service = bool(gen.q_mvar)
            gen.holds_voltage &= not gen.in_service
            state = "holds its reactive output" if gen.in_service else "is out of service"
            self._assembly.note(f"at 0 MW, below its min_p, it has not been started, and {state}")
        if row.energy_source in ("WIND", "SOLAR"):
            self._assembly.note(
                "wind or sun (energy_source) is taken to allow max_p, until telemetry gives less"
            )
        if gen.in_service:
            self._running.append((row, gen))

    def add_battery(self, row: Row) -> None:
        is_local = row.regulated_element_id in ("", row.id)
        row.regulated_bus_breaker_bus_id = row.bus_breaker_bus_id if is_local else ""
        row.target_v = given(row.regulation_value, row.local_target_v)
        self._add_unit(row, InjectionKind.STORE)

    def add_compensator(self, row: Row) -> None:
        """Its target_q is drawn, where a unit's is injected."""
        gen = self._add_regulator(row, InjectionKind.COMPENSATOR)
        bus = self._assembly.bus(gen.bus)
        kv = bus.base_kv * (gen.vm_pu if gen.regulated_bus is None else bus.vm_pu)
        gen.q_min_mvar, gen.q_max_mvar = (
            limit(row.b_min * kv**2, -math.inf),
            limit(row.b_max * kv**2, math.inf),
        )
        gen.q_mvar, gen.in_service = 0.0 - gen.q_mvar, gen.in_service and row.regulating
        self._assembly.note("its reactive limits (b_min, b_max) do not follow the voltage")
        if given(row.slope):
            self._assembly.note("it holds its voltage without its slope")

    def add_hvdc_line(self, row: Row) -> None:
        """target_p is what the rectifier takes from its bus."""
        keys = row.converter_station1_id, row.converter_station2_id
        stations = [self._vsc.get(key) or self._lcc[key] for key in keys]
        way = 1 if row.converters_mode.startswith("SIDE_1_RECTIFIER") else -1
        rectifier, inverter = (1 - station.loss_factor / 100 for station in stations[::way])
        sent = row.target_p * rectifier
        received = (sent - row.r * (sent / row.nominal_v) ** 2) * inverter
        is_on = all(station.connected for station in stations)
        powers = (-row.target_p, received)[::way]
        first, second = (self._dc_end(*pair, is_on) for pair in zip(stations, powers, strict=True))
        line = DcLineRow(name=row.name, in_service=is_on, ends=(first, second))
        line.loss_share = 1 - (received / row.target_p if row.target_p else rectifier * inverter)
        if way < 0:  # the share is of the power at the from end, which here is the inverter's
            line.loss_share /= 1 - line.loss_share
        back = forth = limit(row.max_p, math.inf)
        if allowed := self._ranges.get(row.id):
            back, forth = min(back, allowed.opr_from_cs2_to_cs1), min(forth, allowed.opr_from_cs1_to_cs2)
        line.p_min_mw, line.p_max_mw = -back * rectifier * inverter, forth
        self._assembly.add_dc_line(line)

    def add_exchange(self, row: Row, bus: Bus, is_connected: bool, generation: Row | None) -> None:
        """What the network beyond a boundary draws and generates. It is not ours to dispatch."""
        drawn = [(row.name, InjectionKind.LOAD, complex(row.p0, row.q0))]
        name = f"generation beyond {row.name}"
        if generation and generation.voltage_regulator_on:
            vm_pu, kind = generation.target_v / bus.base_kv, InjectionKind.STATIC_GENERATOR
            gen = self._assembly.add_regulator(bus, name, kind, vm_pu, (-math.inf, math.inf))
            gen.p_mw = gen.p_min_mw = gen.p_max_mw = generation.target_p
            gen.in_service = is_connected
            self._assembly.note("the voltage at its far end is held without reactive limits")
        elif generation and (power := complex(given(generation.target_p), given(generation.target_q))):
            drawn.append((name, InjectionKind.STATIC_GENERATOR, -power))
        for name, kind, power in drawn:
            self._assembly.add_load(LoadRow(bus=bus.id, name=name, kind=kind, power_mva=power * is_connected))

    def share_reactive_power(self) -> None:
        """Units that hold one bus from several: by q_percent if all have one, or by range, or equally."""
        for units in self._regulators.values():
            if any(gen.regulated_bus for _, gen in units) and len(units) > 1:
                keys = [getattr(self._shares.get(row.id), "q_percent", 0.0) for row, _ in units]
                spans = [gen.q_max_mvar - gen.q_min_mvar for _, gen in units]
                running = [k for k, (_, gen) in enumerate(units) if gen.in_service and gen.holds_voltage]
                usable = (
                    weights for weights in (keys, spans) if all(0 < weights[k] <= _MAX_SHARE for k in running)
                )
                for (_, gen), weight in zip(units, next(usable, [1.0] * len(units)), strict=True):
                    gen.q_share = min(given(weight), _MAX_SHARE)

    def choose_slacks(self) -> None:
        """A unit that holds a voltage, if there is one: at the file's slack, or by priority, or by size."""
        frames, nodes = self._substations.frames, self._substations.nodes
        slacks = {row.bus_id for row in frames.extension("slackTerminal").values()}
        priorities = {key: row.priority for key, row in frames.extension("referencePriorities").items()}
        islands: dict[tuple[int, int], list[tuple[Row, Gen]]] = {}
        for row, gen in self._running:
            islands.setdefault(_island(nodes[row.bus_breaker_bus_id]), []).append((row, gen))

        def rank(unit: tuple[Row, Gen]) -> tuple[float, ...]:
            row, gen = unit
            priority = priorities.get(row.id) or math.inf  # 1 is the first, and 0 is none
            is_local = gen.regulated_bus is None
            return gen.holds_voltage, row.bus_id in slacks, -priority, is_local, gen.p_max_mw, gen.p_mw

        for units in islands.values():
            row, gen = max(units, key=rank)
            self._assembly.bus(gen.bus).kind = BusKind.SLACK
            with self._substations.element("generator", row):
                if row.bus_id not in slacks and not priorities.get(row.id):
                    self._assembly.note("made the slack, since the file names none that holds a voltage")
                if not gen.holds_voltage:
                    self._assembly.note("as the slack, it holds the voltage that the file stores for its bus")

    def _dc_end(self, station: Row, p_mw: float, is_on: bool) -> DcEnd:
        end = DcEnd(bus=self._substations.terminal(station).bus.id, power_mva=complex(p_mw))
        if station.id in self._lcc:
            factor = abs(station.power_factor)
            end.power_mva -= 1j * abs(p_mw) * other_leg(1.0, factor, "has a power factor above 1") / factor
            return end
        # Without its line, a converter that is still connected goes on as a compensator.
        is_alone = station.connected and not is_on
        gen = self._add_regulator(station, InjectionKind.COMPENSATOR if is_alone else InjectionKind.CONVERTER)
        gen.q_min_mvar, gen.q_max_mvar = limit(station.min_q, -math.inf), limit(station.max_q, math.inf)
        if points := self._curves.get(station.id):
            p, low, high = zip(*sorted((one.p, one.min_q, one.max_q) for one in points), strict=True)
            gen.q_min_mvar, gen.q_max_mvar = (float(np.interp(p_mw * is_on, p, q)) for q in (low, high))
            self._assembly.note("a converter keeps the reactive limits that its curve has at the schedule")
        end.gen = 0 if is_alone else len(self._assembly.gens)
        return end

    def _add_unit(self, row: Row, kind: InjectionKind) -> Gen:
        gen = self._add_regulator(row, kind)
        gen.p_mw = row.target_p
        gen.p_min_mw, gen.p_max_mw = limit(row.min_p, -math.inf), limit(row.max_p, math.inf)
        gen.q_min_mvar, gen.q_max_mvar = limit(row.min_q, -math.inf), limit(row.max_q, math.inf)
        if points := sorted((one.p, one.min_q, one.max_q) for one in self._curves.get(row.id, ())):
            _, low, high = zip(*points, strict=True)
            gen.q_min_mvar, gen.q_max_mvar = limit(min(low), -math.inf), limit(max(high), math.inf)
            if len(set(low)) + len(set(high)) > 2:
                gen.capability = tuple(points)
                if gen.p_min_mw < points[0][0] or gen.p_max_mw > points[-1][0]:
                    self._assembly.note(
                        "its capability curve ends within its range of MW, and is extended straight"
                    )
        return gen

    def _add_regulator(self, row: Row, kind: InjectionKind) -> Gen:
        """Whatever holds a voltage, or else its reactive output."""
        assembly, nodes = self._assembly, self._substations.nodes
        bus, is_connected, *_ = self._substations.terminal(row)
        gen = Gen(bus=bus.id, name=row.name, kind=kind, in_service=is_connected, vm_pu=bus.vm_pu)
        gen.q_mvar, gen.holds_voltage = given(row.target_q), False
        is_remote = row.regulated_element_id not in ("", row.id)
        if row.regulating and row.regulation_mode.startswith("VOLTAGE"):
            own = nodes[row.bus_breaker_bus_id]
            held = nodes.get(row.regulated_bus_breaker_bus_id) if is_remote else own
            if held is None or (is_connected and _island(held) != _island(own)):
                assembly.note(
                    "the bus that it regulates is out of its reach, so it holds its reactive output"
                )
            elif not row.target_v > 0:
                raise ElementError("regulates a voltage, but has no target_v")
            else:
                target = self._substations.buses[held.id]
                gen.vm_pu, gen.holds_voltage = row.target_v / target.base_kv, True
                is_own_node = held is own or (held.bus_id and held.bus_id == own.bus_id)
                gen.regulated_bus = None if is_own_node else target.id
                bus.kind = BusKind.GENERATOR
                self._regulators.setdefault(held.bus_id, []).append((row, gen))
        elif row.regulating and is_remote:
            assembly.note("it holds its own reactive output, not the flow at its regulated_element_id")
        return assembly.add_gen(gen)


def _island(node: Row) -> tuple[int, int]:
    return node.connected_component, node.synchronous_component
