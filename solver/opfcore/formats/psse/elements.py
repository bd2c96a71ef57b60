"""Buses, loads, shunts, generators and lines of a RAW file. Defaults are PSS/E's."""

from opfcore.formats.assembly import Assembly, Branch, Bus, ElementError, Gen, other_leg
from opfcore.formats.psse.records import RawLine
from opfcore.model.network import BusKind

NO_LIMIT = 9999.0  # MW or MVAr: what PSS/E takes for a limit that is left out
_LIMITS_BY_POWER_FACTOR, _FIXED_POWER_FACTOR = 2, 3  # control modes of a wind machine


def bus_of(assembly: Assembly, record: RawLine, name: str = "I") -> Bus:
    """A minus sign only marks the end of a branch that is metered."""
    return assembly.bus(abs(record.whole(name, None)))


def is_on(record: RawLine) -> bool:
    return record.whole("STATUS", 1) != 0


def mvar_per_mw(record: RawLine, name: str) -> float:
    """From that field's power factor, with its sign. Exporters write zero for one that is not set."""
    factor = record.number(name) or 1.0
    return other_leg(1.0, factor, f"has {name} {factor:g}, which is no power factor") / factor


def setpoint(assembly: Assembly, bus: Bus, scheduled_pu: float, regulated: int) -> float:
    """The voltage that a unit holds at its own bus."""
    if regulated in (0, bus.id):
        return scheduled_pu
    assembly.note("the voltage of another bus cannot be regulated, so the own bus is held as in the file")
    return bus.vm_pu


def add_bus(assembly: Assembly, record: RawLine) -> None:
    # The bus comes first, so that a fault in its data is not blamed on all that is connected to it.
    bus = assembly.add_bus(Bus(id=record.whole("I", None), name=record.text("NAME"), base_kv=0.0))
    bus.base_kv = max(record.number("BASKV"), 0.0)
    bus.kind, bus.area = abs(record.whole("IDE", 1)), record.whole("AREA", 1)
    bus.vm_pu, bus.va_deg = record.number("VM") or 1.0, record.number("VA")
    bus.vm_min_pu, bus.vm_max_pu = record.number("NVLO", 0.9), record.number("NVHI", 1.1)
    bus.shunt_mva = complex(record.number("GL"), -record.number("BL"))


def add_load(assembly: Assembly, record: RawLine) -> None:
    bus, number = bus_of(assembly, record), record.number
    power = complex(number("PL"), number("QL"))
    if record.whole("DGENF"):
        power -= complex(number("DGENP"), number("DGENQ"))
    current, admittance = complex(number("IP"), number("IQ")), complex(number("YP"), -number("YQ"))
    if is_on(record):
        bus.draw(power, current, admittance)
        if current or admittance:
            assembly.note_voltage_dependence(bool(current))


def add_fixed_shunt(assembly: Assembly, record: RawLine) -> None:
    bus_of(assembly, record).shunt_mva += is_on(record) * complex(record.number("GL"), -record.number("BL"))


def add_switched_shunt(assembly: Assembly, record: RawLine) -> None:
    bus_of(assembly, record).shunt_mva -= is_on(record) * 1j * record.number("BINIT")
    if is_on(record) and record.whole("MODSW", 1):
        assembly.note("held at BINIT; a [[shunt]] in the configuration adds a control")


def add_generator(assembly: Assembly, record: RawLine) -> None:
    bus, number, in_service = bus_of(assembly, record), record.number, is_on(record)
    gen = Gen(
        bus=bus.id,
        name=record.identity(),
        in_service=in_service,
        vm_pu=setpoint(assembly, bus, number("VS", 1.0), record.whole("IREG") * in_service),
        p_mw=number("PG"),
        q_mvar=number("QG"),
        p_min_mw=number("PB", -NO_LIMIT),
        p_max_mw=number("PT", NO_LIMIT),
        q_min_mvar=number("QB", -NO_LIMIT),
        q_max_mvar=number("QT", NO_LIMIT),
    )
    if (mode := record.whole("WMOD")) in (_LIMITS_BY_POWER_FACTOR, _FIXED_POWER_FACTOR):
        q = gen.p_mw * mvar_per_mw(record, "WPF")
        gen.q_min_mvar, gen.q_max_mvar = (q, q) if mode == _FIXED_POWER_FACTOR else (-abs(q), abs(q))
        assembly.note("the reactive limits are those of the power factor at the scheduled output")
    if in_service and bus.kind == BusKind.LOAD:
        assembly.note("in service at a load bus, where a power flow holds the reactive output")
    assembly.add_gen(gen)


def add_line(assembly: Assembly, record: RawLine) -> None:
    """A switching device is a line whose record has no resistance or charging."""
    number = record.number
    assembly.add_branch(
        Branch(
            from_bus=bus_of(assembly, record).id,
            to_bus=bus_of(assembly, record, "J").id,
            name=record.text("NAME") or record.identity(),
            in_service=is_on(record),
            z=complex(number("R"), number("X", None)),
            b_pu=number("B"),
            y_from=complex(number("GI"), number("BI")),
            y_to=complex(number("GJ"), number("BJ")),
            rate_mva=number("RATE"),
        )
    )


def refuse_in_service(assembly: Assembly, record: RawLine) -> None:
    if is_on(record):
        raise ElementError("is in service, and cannot be represented")
