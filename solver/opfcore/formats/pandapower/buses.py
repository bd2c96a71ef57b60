"""Buses of a pandapower network, with all that draws or feeds a fixed power at them."""

import json
import math

from opfcore.formats.assembly import Assembly, other_leg
from opfcore.formats.pandapower.tables import ElementRow, Net
from opfcore.formats.placeholders import USUAL_VOLTAGE_BAND_PU
from opfcore.formats.rows import Bus, LoadRow, Shares
from opfcore.formats.shunt_steps import MAX_POSITIONS
from opfcore.model.network import BusKind, InjectionKind

CONSUMES = {"sgen": -1, "load": 1, "storage": 1}  # the sign of each table's power, as a load
KINDS = {"sgen": InjectionKind.STATIC_GENERATOR, "load": InjectionKind.LOAD, "storage": InjectionKind.STORE}


def add_buses(assembly: Assembly, net: Net) -> None:
    geodata = {row.index: row.values for row in net.rows("bus_geodata")}
    low, high = USUAL_VOLTAGE_BAND_PU
    for row in net.rows("bus"):
        # The bus comes first, so that a fault in its data is not blamed on all that is connected to it.
        with row.blamed(assembly):
            bus = assembly.add_bus(Bus(id=row.index, name=row.text("name"), base_kv=1.0))
            bus.base_kv = row.positive("vn_kv")
            bus.kind = BusKind.LOAD if row.in_service else BusKind.ISOLATED
            bus.vm_min_pu, bus.vm_max_pu = row.number("min_vm_pu", low), row.number("max_vm_pu", high)
            if not (row.has("min_vm_pu") and row.has("max_vm_pu")):
                assembly.note(f"a voltage limit is missing, and is taken from the band {low} to {high} pu")
            if (zone := row.text("zone").removesuffix(".0")).isdecimal() and len(zone) < 10:
                bus.area = int(zone)
            bus.coordinates = _coordinates(row, geodata.get(row.index))


def _coordinates(row: ElementRow, geodata: dict | None) -> tuple[float, float]:
    try:
        east, north = (
            (geodata["x"], geodata["y"]) if geodata else json.loads(row.text("geo"))["coordinates"][:2]
        )
        return float(east), float(north)
    except (KeyError, TypeError, ValueError, OverflowError, RecursionError):
        return math.nan, math.nan


def add_demand(assembly: Assembly, net: Net) -> None:
    """Loads come first, so that the id of each is its place in `net.load` unless one is controllable."""
    for tables, drawn in (
        (("load", "sgen", "storage"), _load_power),
        (("asymmetric_load", "asymmetric_sgen"), _phases_power),
        (("ward", "xward"), _ward_power),
        (("motor",), _motor_power),
    ):
        for row in (row for table in tables for row in net.rows(table)):
            with row.blamed(assembly):
                if row.table in CONSUMES and row.flag("controllable"):
                    continue  # it becomes a unit
                if row.in_service or assembly.has_bus(row.whole("bus")):
                    kind = KINDS.get(row.table.removeprefix("asymmetric_"), InjectionKind.LOAD)
                    load = LoadRow(bus=row.whole("bus"), name=row.name, kind=kind, power_mva=0j)
                    load.power_mva, load.zip_shares = (
                        drawn(assembly, row) if row.in_service else 0j,
                        zip_shares(row),
                    )
                    assembly.add_load(load)
    _note_mixed_loads(assembly)
    for row in net.rows("shunt"):
        with row.blamed(assembly):
            if row.in_service:
                _add_shunt(assembly, net, row, row.bus(assembly))


def zip_shares(row: ElementRow) -> Shares:
    def part(kind: str) -> complex:
        both = row.number(f"const_{kind}_percent", 0.0)  # before version 3.1, P and Q had one share
        return complex(*(row.number(f"const_{kind}_{axis}_percent", both) / 100 for axis in "pq"))

    return (part("i"), part("z")) if row.table == "load" else (0j, 0j)


def _note_mixed_loads(assembly: Assembly) -> None:
    shares: dict[int, set[Shares]] = {}
    for load in assembly.loads:
        if load.power_mva:
            shares.setdefault(load.bus, set()).add(load.zip_shares)
    for bus in (bus for bus, found in shares.items() if len(found) > 1):
        with assembly.element(f"bus[{bus}]", 0):
            assembly.note(
                "each load follows the voltage by its own shares; pandapower averages them over the bus"
            )


def _load_power(assembly: Assembly, row: ElementRow) -> complex:
    return CONSUMES[row.table] * row.power() * row.number("scaling", 1.0)


def _phases_power(assembly: Assembly, row: ElementRow) -> complex:
    assembly.note("the three phases are added up, as in a balanced power flow")
    power = sum(row.power(f"p_{phase}_mw", f"q_{phase}_mvar") for phase in "abc")
    return CONSUMES[row.table.removeprefix("asymmetric_")] * power * row.number("scaling", 1.0)


def _ward_power(assembly: Assembly, row: ElementRow) -> complex:
    """Its constant impedance stands for a network, and so is a shunt."""
    row.bus(assembly).shunt_mva += row.power("pz_mw", "qz_mvar")
    return row.power("ps_mw", "qs_mvar")


def _motor_power(assembly: Assembly, row: ElementRow) -> complex:
    shaft_mw = row.number("pn_mech_mw") * row.number("loading_percent", 100.0) / 100
    p = shaft_mw * row.number("scaling", 1.0) * 100 / row.positive("efficiency_percent", 100.0)
    return complex(p, abs(other_leg(p / row.positive("cos_phi"), p, "has a cos_phi above 1")))


def _add_shunt(assembly: Assembly, net: Net, row: ElementRow, bus: Bus) -> None:
    """`max_step` is 1 unless it is set, so only a higher one, or a table, marks a shunt as switched."""
    step, scale = row.number("step", 1.0), (bus.base_kv / row.positive("vn_kv", bus.base_kv)) ** 2
    if row.flag("step_dependency_table"):
        table = "shunt_characteristic_table"
        power = net.entry(row, table, step).power()
        steps = {entry.whole("step"): entry.power() for entry in net.characteristic(row, table).values()}
    else:
        power, last = row.power() * step, row.number("max_step", 1.0)
        steps = {k: row.power() * k for k in range(int(last) + 1)} if 1 < last < MAX_POSITIONS else {}
    bus.shunt_mva += power * scale
    if any(value.real for value in steps.values()):
        assembly.note("as a control, it keeps the p_mw of its present step")
    positions = {k: -value.imag * scale for k, value in steps.items()}
    assembly.add_stepped_shunt(bus, row.name, -power.imag * scale, positions)
