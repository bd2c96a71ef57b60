"""Buses of a pandapower network, with all that draws or feeds a fixed power at them."""

import json
import math

from opfcore.formats.assembly import Assembly, Bus, other_leg
from opfcore.formats.pandapower.tables import Net, Row
from opfcore.formats.placeholders import USUAL_VOLTAGE_BAND_PU
from opfcore.model.network import BusKind

CONSUMES = {"sgen": -1, "load": 1, "storage": 1}  # the sign of each table's power, as a load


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


def _coordinates(row: Row, geodata: dict | None) -> tuple[float, float]:
    try:
        east, north = (
            (geodata["x"], geodata["y"]) if geodata else json.loads(row.text("geo"))["coordinates"][:2]
        )
        return float(east), float(north)
    except (KeyError, TypeError, ValueError, OverflowError, RecursionError):
        return math.nan, math.nan


def add_demand(assembly: Assembly, net: Net) -> None:
    for tables, add in (
        (CONSUMES, _add_load),
        (("asymmetric_load", "asymmetric_sgen"), _add_phases),
        (("ward", "xward"), _add_ward),
        (("motor",), _add_motor),
        (("shunt",), _add_shunt),
    ):
        for row in (row for table in tables for row in net.rows(table)):
            with row.blamed(assembly):
                if row.in_service:
                    add(assembly, net, row, row.bus(assembly))


def _add_load(assembly: Assembly, net: Net, row: Row, bus: Bus) -> None:
    if row.flag("controllable"):
        return  # it becomes a unit
    power = CONSUMES[row.table] * row.power() * row.number("scaling", 1.0)

    def part(kind: str) -> complex:
        both = row.number(f"const_{kind}_percent", 0.0)  # before version 3.1, P and Q had one share
        p, q = (row.number(f"const_{kind}_{axis}_percent", both) / 100 for axis in "pq")
        return complex(power.real * p, power.imag * q)

    current, admittance = part("i"), part("z")
    bus.draw(power - current - admittance, current, admittance)
    if current or admittance:
        assembly.note_voltage_dependence(bool(current))


def _add_phases(assembly: Assembly, net: Net, row: Row, bus: Bus) -> None:
    power = sum(row.power(f"p_{phase}_mw", f"q_{phase}_mvar") for phase in "abc")
    bus.draw(CONSUMES[row.table.removeprefix("asymmetric_")] * power * row.number("scaling", 1.0))
    assembly.note("the three phases are added up, as in a balanced power flow")


def _add_ward(assembly: Assembly, net: Net, row: Row, bus: Bus) -> None:
    bus.draw(row.power("ps_mw", "qs_mvar"), admittance=row.power("pz_mw", "qz_mvar"))


def _add_motor(assembly: Assembly, net: Net, row: Row, bus: Bus) -> None:
    shaft_mw = row.number("pn_mech_mw") * row.number("loading_percent", 100.0) / 100
    p = shaft_mw * row.number("scaling", 1.0) * 100 / row.positive("efficiency_percent", 100.0)
    bus.draw(complex(p, abs(other_leg(p / row.positive("cos_phi"), p, "has a cos_phi above 1"))))


def _add_shunt(assembly: Assembly, net: Net, row: Row, bus: Bus) -> None:
    step = row.number("step", 1.0)
    if row.flag("step_dependency_table"):
        power = net.characteristic(row, "shunt_characteristic_table", step).power()
    else:
        power = row.power() * step
    bus.shunt_mva += power * (bus.base_kv / row.positive("vn_kv", bus.base_kv)) ** 2
