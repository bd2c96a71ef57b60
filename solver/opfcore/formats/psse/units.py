"""Machines and shunt FACTS devices of a RAW file, and the voltages that they hold."""

import math
from collections import defaultdict

from opfcore.formats.assembly import Assembly, ElementError, other_leg
from opfcore.formats.psse.elements import bus_of, is_on
from opfcore.formats.psse.records import RawLine
from opfcore.formats.rows import Gen
from opfcore.model.network import BusKind, InjectionKind

NO_LIMIT = 9999.0  # MW or MVAr: what PSS/E takes for a limit that is left out
_LIMITS_BY_POWER_FACTOR, _FIXED_POWER_FACTOR, _FIXED_Q = 2, 3, 4  # WMOD; 0 is a conventional machine


def mvar_per_mw(record: RawLine, name: str) -> float:
    """From that field's power factor, with its sign. Exporters write zero for one that is not set."""
    factor = record.number(name) or 1.0
    return other_leg(1.0, factor, f"has {name} {factor:g}, which is no power factor") / factor


def add_generator(assembly: Assembly, record: RawLine) -> None:
    bus, number, mode = bus_of(assembly, record), record.number, record.whole("WMOD")
    gen = Gen(
        bus=bus.id,
        name=record.identity(),
        in_service=is_on(record),
        vm_pu=number("VS", 1.0),
        p_mw=number("PG"),
        q_mvar=number("QG"),
        p_min_mw=number("PB", -NO_LIMIT),
        p_max_mw=number("PT", NO_LIMIT),
        q_min_mvar=number("QB", -NO_LIMIT),
        q_max_mvar=number("QT", NO_LIMIT),
    )
    if mode in (_LIMITS_BY_POWER_FACTOR, _FIXED_POWER_FACTOR):
        q = gen.p_mw * mvar_per_mw(record, "WPF")
        gen.q_min_mvar, gen.q_max_mvar = (q, q) if mode == _FIXED_POWER_FACTOR else (-abs(q), abs(q))
        assembly.note("the reactive limits are those of the power factor (WPF) at the scheduled output")
    # Whatever is at the swing bus holds its voltage.
    if bus.kind != BusKind.SLACK:
        gen.kind = InjectionKind.STATIC_GENERATOR if mode else InjectionKind.UNIT
        if gen.q_min_mvar == gen.q_max_mvar:
            gen.q_mvar, gen.holds_voltage = gen.q_max_mvar, False
        elif mode == _FIXED_Q or bus.kind == BusKind.LOAD:
            gen.holds_voltage = False
    if gen.in_service and bus.kind == BusKind.LOAD:
        assembly.note("in service at a load bus, where it holds its reactive output")
    regulate(assembly, assembly.add_gen(gen), record, "IREG")


def add_facts_device(assembly: Assembly, record: RawLine) -> None:
    if not record.whole("MODE", 1):
        return
    if record.whole("J"):
        raise ElementError("has a series element in service, which cannot be represented")
    bus, limit, name = (
        bus_of(assembly, record),
        record.number("SHMX", NO_LIMIT),
        f"FACTS device {record.identity()}",
    )
    gen = assembly.add_regulator(
        bus, name, InjectionKind.COMPENSATOR, record.number("VSET", 1.0), (-limit, limit)
    )
    regulate(assembly, gen, record, "REMOT")
    assembly.note("its reactive limits (SHMX) do not follow the voltage")


def regulate(assembly: Assembly, gen: Gen, record: RawLine, field: str) -> None:
    """As in PSS/E, only a bus of type 1 or 2 is held from afar, and not from the swing bus."""
    if not gen.holds_voltage:
        return
    gen.q_share = percent if (percent := record.number("RMPCT")) > 0 else 100.0
    if (remote := abs(record.whole(field))) in (0, gen.bus):
        return
    can_be_held = assembly.has_bus(remote) and assembly.bus(remote).kind in (BusKind.LOAD, BusKind.GENERATOR)
    if can_be_held and assembly.bus(gen.bus).kind != BusKind.SLACK:
        gen.regulated_bus = remote
    else:
        assembly.note(f"{field} names a bus that it cannot hold, so the setpoint is for its own")


def share_within_plants(gens: list[Gen]) -> None:
    """RMPCT is the share of all units at a bus together, and matters only where one holds a remote bus."""
    remote = {gen.regulated_bus for gen in gens}
    plants: dict[tuple[int, int | None], list[Gen]] = defaultdict(list)
    for gen in gens:
        if gen.holds_voltage and (gen.regulated_bus or gen.bus) in remote:
            plants[gen.bus, gen.regulated_bus].append(gen)
        else:
            gen.q_share = math.nan
    for plant in plants.values():
        total = sum(gen.q_max_mvar - gen.q_min_mvar for gen in plant if gen.in_service)
        for gen in plant:
            if total > 0 and gen.q_max_mvar > gen.q_min_mvar:
                gen.q_share *= (gen.q_max_mvar - gen.q_min_mvar) / total
