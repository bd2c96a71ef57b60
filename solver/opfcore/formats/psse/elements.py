"""Buses, loads, shunts and lines of a RAW file. Defaults are PSS/E's."""

import math
from typing import Any

from opfcore.formats.assembly import Assembly, ElementError
from opfcore.formats.psse.records import RawLine
from opfcore.formats.rows import Branch, Bus, LoadRow, Range, Shares
from opfcore.formats.shunt_steps import MAX_POSITIONS
from opfcore.model.network import InjectionKind

_LOCKED, _CONTINUOUS = 0, 2  # MODSW of a switched shunt; in the other modes it moves in steps
_CANCELLED = 1e-3  # parts of a load whose sum is below this share of them are kept apart


def bus_of(assembly: Assembly, record: RawLine, name: str = "I") -> Bus:
    """A minus sign only marks the end of a branch that is metered."""
    return assembly.bus(abs(record.whole(name, None)))


def is_on(record: RawLine) -> bool:
    return record.whole("STATUS", 1) != 0


def ratings(record: RawLine) -> dict[str, Any]:
    names = {"rate_mva": "RATE", "rate_b_mva": "RATE2", "rate_c_mva": "RATE3"}
    return {column: record.number(name) for column, name in names.items()}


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

    def add(suffix: str, total: complex, shares: Shares = (0j, 0j)) -> None:
        name, drawn = record.identity() + suffix, total * is_on(record)
        assembly.add_load(
            LoadRow(bus=bus.id, name=name, kind=InjectionKind.LOAD, power_mva=drawn, zip_shares=shares)
        )

    def share(part: complex) -> complex:
        return complex(part.real and part.real / total.real, part.imag and part.imag / total.imag)

    total = power + current + admittance
    if all(
        abs(total.real) >= _CANCELLED * abs(part.real) and abs(total.imag) >= _CANCELLED * abs(part.imag)
        for part in (current, admittance)
    ):
        add("", total, (share(current), share(admittance)))
    else:
        add("", power)
        add(" constant current", current, (1 + 1j, 0j))
        add(" constant admittance", admittance, (0j, 1 + 1j))


def add_fixed_shunt(assembly: Assembly, record: RawLine) -> None:
    bus_of(assembly, record).shunt_mva += is_on(record) * complex(record.number("GL"), -record.number("BL"))


def add_switched_shunt(assembly: Assembly, record: RawLine) -> None:
    bus, b_mvar = bus_of(assembly, record), record.number("BINIT")
    if not is_on(record):
        return
    bus.shunt_mva -= 1j * b_mvar
    if (mode := record.whole("MODSW", 1)) == _LOCKED:
        return
    assembly.note("held at BINIT, unless case_shunts in the configuration makes it a control")
    positions = _positions(record)
    if mode == _CONTINUOUS:
        span = Range(min(positions.values()), max(positions.values()))
        assembly.add_switched_shunt(bus, record.identity(), b_mvar, span)
    else:
        assembly.add_stepped_shunt(bus, record.identity(), b_mvar, positions)


def _positions(record: RawLine) -> dict[int, float]:
    """MVAr by the count of steps that are on, in the file's order. Reactors count down from zero."""
    positions, last = {0: 0.0}, {1: 0, -1: 0}
    for block in range(1, 9):
        count, step = record.choice(f"N{block}", 0, range(MAX_POSITIONS // 8)), record.number(f"B{block}")
        if not (count and step):
            break
        way = int(math.copysign(1, step))
        for _ in range(count if record.whole(f"S{block}", 1) else 0):
            positions[last[way] + way] = positions[last[way]] + step
            last[way] += way
    return positions


def add_line(assembly: Assembly, record: RawLine, jumper_x_pu: float) -> None:
    """A switching device is a line whose record has no resistance or charging."""
    number = record.number
    z = complex(number("R"), number("X", None))
    branch = Branch(
        from_bus=bus_of(assembly, record).id,
        to_bus=bus_of(assembly, record, "J").id,
        name=record.text("NAME") or record.identity(),
        circuit=record.text("CKT") or "1",
        in_service=is_on(record),
        z=z,
        b_pu=number("B"),
        y_from=complex(number("GI"), number("BI")),
        y_to=complex(number("GJ"), number("BJ")),
        is_jumper=not z.real and abs(z) <= jumper_x_pu,
        **ratings(record),
    )
    # Before revision 34, the first character of its circuit marks a line as a breaker or a switch.
    if "R" not in record.places or record.text("CKT").startswith(("@", "*")):
        assembly.add_switch_branch(branch)
    else:
        assembly.add_branch(branch)


def refuse_in_service(assembly: Assembly, record: RawLine) -> None:
    if is_on(record):
        raise ElementError("is in service, and cannot be represented")
