"""DC lines of a RAW file, at their schedule. Units are kV, kA, ohms and MW."""

import math

from opfcore.formats.assembly import Assembly, ElementError
from opfcore.formats.psse.elements import bus_of
from opfcore.formats.psse.records import RawLine
from opfcore.formats.psse.units import NO_LIMIT, mvar_per_mw, regulate
from opfcore.formats.rows import Bus, DcEnd, DcLineRow

_BLOCKED, _HOLDS_POWER = 0, 1  # MDC; with 2 a thyristor line holds its current
_HOLDS_DC_VOLTAGE, _HOLDS_MW = 1, 2  # TYPE of a voltage source converter
_BRIDGE_FACTOR = 3 * math.sqrt(2) / math.pi  # a bridge's ideal DC voltage for each kV between phases
_LOSS_ROUNDS = 8  # each round gains about two digits of a VSC line's current


def add_thyristor_line(assembly: Assembly, line: RawLine, rectifier: RawLine, inverter: RawLine) -> None:
    """The file gives it no rating, so as a control it may carry from nothing up to its schedule."""
    if (mode := line.choice("MDC", _BLOCKED, range(3))) == _BLOCKED:
        _add_blocked(assembly, line, rectifier.whole("IP"), inverter.whole("IP"))
        return
    resistance, demand = line.number("RDC", None), line.number("SETVL", None)
    # The scheduled voltage is that at the inverter, plus the drop over RCOMP.
    scheduled, compounding = line.positive("VSCHD"), line.number("RCOMP")
    if mode == _HOLDS_POWER:
        current = _current(abs(demand), scheduled, resistance * (demand > 0) - compounding)
    else:
        current = abs(demand) / 1000
    receiving_kv = scheduled - compounding * current
    buses = bus_of(assembly, rectifier, "IP"), bus_of(assembly, inverter, "IP")
    if unread := [
        name for name in ("XCAP", "IC", "IF", "IT") if rectifier.number(name) or inverter.number(name)
    ]:
        assembly.note(f"the reactive demand is that of plain converters, without {', '.join(unread)}")
    sent = _injection(rectifier, buses[0], -(receiving_kv + resistance * current), current)
    received = _injection(inverter, buses[1], receiving_kv, current)
    ends = DcEnd(bus=buses[0].id, power_mva=sent), DcEnd(bus=buses[1].id, power_mva=received)
    assembly.add_dc_line(
        DcLineRow(name=line.text("LABEL"), in_service=True, ends=ends, loss_share=_share(ends))
    )


def _add_blocked(assembly: Assembly, line: RawLine, *buses: int) -> None:
    """It has no schedule, since MDC no longer says what its setpoint means."""
    if all(map(assembly.has_bus, buses)):
        ends = DcEnd(bus=buses[0]), DcEnd(bus=buses[1])
        assembly.add_dc_line(DcLineRow(name=line.text("LABEL"), in_service=False, ends=ends))
    else:
        assembly.note("it is blocked and names a bus that does not exist, so it is left out")


def _share(ends: tuple[DcEnd, DcEnd], idle_mw: float = 0.0) -> float:
    """Losses are taken as a straight line from those at no load to those at the schedule."""
    taken, losses = abs(ends[0].power_mva.real), -(ends[0].power_mva + ends[1].power_mva).real
    return (losses - idle_mw) / taken if taken > losses else 0.0


def _current(power: float, voltage: float, resistance: float) -> float:
    """The root of power = (voltage + resistance I) I that is nearest to zero."""
    discriminant = voltage**2 + 4 * resistance * power
    if discriminant < 0 or voltage <= 0:
        raise ElementError(f"cannot carry {abs(power):g} MW at {voltage:g} kV")
    return 2 * power / (voltage + math.sqrt(discriminant))


def _injection(bridge: RawLine, bus: Bus, dc_kv: float, current: float) -> complex:
    """What a converter feeds its bus at the file's voltage and tap. A rectifier's `dc_kv` is negative."""
    count, number = bridge.positive("NB"), bridge.number
    power = (dc_kv - 2 * count * number("RC") * current) * current
    if not current:
        return 0j
    drop = 3 / math.pi * number("XC") * current
    behind_drop = abs(power) / current / count + drop
    ideal = _BRIDGE_FACTOR * bus.vm_pu * bridge.positive("EBAS") * bridge.positive("TR", 1.0)
    ideal /= bridge.positive("TAP", 1.0)
    # Where the file's tap puts the firing angle out of its range, the tap changer would move.
    angle = math.acos(min(behind_drop / abs(ideal), 1.0))
    angle = max(min(angle, math.radians(number("ANMX", 90.0))), math.radians(number("ANMN")))
    end = math.acos(max(min(math.cos(angle) * (1 - 2 * drop / behind_drop), 1.0), -1.0))
    if not drop:
        return complex(power, -abs(power) * math.tan(angle))
    reactive = 2 * (end - angle) + math.sin(2 * angle) - math.sin(2 * end)
    return complex(power, -abs(power) * reactive / (math.cos(2 * angle) - math.cos(2 * end)))


def add_vsc_line(assembly: Assembly, line: RawLine, *converters: RawLine) -> None:
    kinds = [converter.choice("TYPE", 0, range(3)) for converter in converters]
    if line.whole("MDC", 1) == _BLOCKED or 0 in kinds:
        _add_blocked(assembly, line, *(converter.whole("IBUS") for converter in converters))
        return
    if sorted(kinds) != [_HOLDS_DC_VOLTAGE, _HOLDS_MW]:
        raise ElementError("needs one converter that holds the DC voltage, and one that holds the power")
    by_power, by_voltage = converters if kinds[0] == _HOLDS_MW else converters[::-1]
    fed, voltage, current = by_power.number("DCSET", None), by_voltage.positive("DCSET"), 0.0
    for _ in range(_LOSS_ROUNDS):
        current = _current(fed + _loss(by_power, current), voltage, -line.number("RDC"))
    powers = [fed if kind == _HOLDS_MW else -voltage * current - _loss(by_voltage, current) for kind in kinds]

    ends = (
        _vsc_end(assembly, line, converters[0], powers[0]),
        _vsc_end(assembly, line, converters[1], powers[1]),
    )
    for name, effect in (("SMAX", "limits only the real power"), ("IMAX", "is not enforced")):
        if any(converter.number(name) for converter in converters):
            assembly.note(f"{name} {effect}")
    most = min(filter(None, (abs(converter.number("SMAX")) for converter in converters)), default=0.0)
    share = _share(ends, sum(_loss(converter, 0.0) for converter in converters))
    assembly.add_dc_line(
        DcLineRow(
            name=line.text("LABEL"),
            in_service=True,
            ends=ends,
            p_min_mw=-most,
            p_max_mw=most,
            loss_share=share,
        )
    )


def _vsc_end(assembly: Assembly, line: RawLine, converter: RawLine, p_mw: float) -> DcEnd:
    end = DcEnd(bus=bus_of(assembly, converter, "IBUS").id, power_mva=complex(p_mw))
    if converter.choice("MODE", 1, range(1, 3)) == 1:
        end.vm_pu = converter.number("ACSET", 1.0)
        end.q_range_mvar = converter.number("MINQ", -NO_LIMIT), converter.number("MAXQ", NO_LIMIT)
        regulate(assembly, assembly.add_converter(end, f"converter of {line.identity()}"), converter, "REMOT")
    else:
        end.power_mva += 1j * p_mw * mvar_per_mw(converter, "ACSET")
    return end


def _loss(converter: RawLine, current: float) -> float:
    kilowatts = converter.number("ALOSS") + converter.number("BLOSS") * abs(current) * 1000
    return max(kilowatts, converter.number("MINLOSS")) / 1000
