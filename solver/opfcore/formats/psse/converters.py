"""DC lines and FACTS devices of a RAW file, held at their schedule. Units are kV, kA, ohms and MW."""

import math

from opfcore.formats.assembly import Assembly, Bus, ElementError
from opfcore.formats.psse.elements import NO_LIMIT, bus_of, mvar_per_mw, setpoint
from opfcore.formats.psse.records import RawLine

_BLOCKED, _HOLDS_POWER = 0, 1  # MDC; with 2 a thyristor line holds its current
_HOLDS_DC_VOLTAGE, _HOLDS_MW = 1, 2  # TYPE of a voltage source converter
_BRIDGE_FACTOR = 3 * math.sqrt(2) / math.pi  # a bridge's ideal DC voltage for each kV between phases
_LOSS_ROUNDS = 8  # each round gains about two digits of a VSC line's current


def add_thyristor_line(assembly: Assembly, line: RawLine, rectifier: RawLine, inverter: RawLine) -> None:
    if (mode := line.choice("MDC", _BLOCKED, range(3))) == _BLOCKED:
        return
    resistance, demand = line.number("RDC", None), line.number("SETVL", None)
    # The scheduled voltage is that at the inverter, plus the drop over RCOMP.
    scheduled, compounding = line.positive("VSCHD"), line.number("RCOMP")
    if mode == _HOLDS_POWER:
        current = _current(abs(demand), scheduled, resistance * (demand > 0) - compounding)
    else:
        current = abs(demand) / 1000
    receiving_kv = scheduled - compounding * current
    ends = bus_of(assembly, rectifier, "IP"), bus_of(assembly, inverter, "IP")
    if rectifier.number("XCAP") or inverter.number("XCAP"):
        assembly.note("the reactive demand is that of converters without their series capacitors")
    assembly.add_dc_line(
        *ends,
        _injection(rectifier, ends[0], -(receiving_kv + resistance * current), current),
        _injection(inverter, ends[1], receiving_kv, current),
    )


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
        return
    if sorted(kinds) != [_HOLDS_DC_VOLTAGE, _HOLDS_MW]:
        raise ElementError("needs one converter that holds the DC voltage, and one that holds the power")
    by_power, by_voltage = converters if kinds[0] == _HOLDS_MW else converters[::-1]
    fed, voltage, current = by_power.number("DCSET", None), by_voltage.positive("DCSET"), 0.0
    for _ in range(_LOSS_ROUNDS):
        current = _current(fed + _loss(by_power, current), voltage, -line.number("RDC"))
    powers = [fed if kind == _HOLDS_MW else -voltage * current - _loss(by_voltage, current) for kind in kinds]

    buses, injections = [bus_of(assembly, converter, "IBUS") for converter in converters], []
    for converter, bus, power in zip(converters, buses, powers, strict=True):
        wanted = converter.number("ACSET", 1.0)
        if converter.choice("MODE", 1, range(1, 3)) == 1:
            limits = converter.number("MINQ", -NO_LIMIT), converter.number("MAXQ", NO_LIMIT)
            vm_pu = setpoint(assembly, bus, wanted, converter.whole("REMOT"))
            assembly.add_regulator(bus, f"converter of {line.identity()}", vm_pu, limits)
            injections.append(complex(power))
        else:
            injections.append(complex(power, power * mvar_per_mw(converter, "ACSET")))
    assembly.add_dc_line(buses[0], buses[1], injections[0], injections[1])


def _loss(converter: RawLine, current: float) -> float:
    kilowatts = converter.number("ALOSS") + converter.number("BLOSS") * abs(current) * 1000
    return max(kilowatts, converter.number("MINLOSS")) / 1000


def add_facts_device(assembly: Assembly, record: RawLine) -> None:
    if not record.whole("MODE", 1):
        return
    if record.whole("J"):
        raise ElementError("has a series element in service, which cannot be represented")
    bus, limit = bus_of(assembly, record), record.number("SHMX", NO_LIMIT)
    vm_pu = setpoint(assembly, bus, record.number("VSET", 1.0), record.whole("REMOT"))
    assembly.add_regulator(bus, f"FACTS device {record.identity()}", vm_pu, (-limit, limit))
    assembly.note("taken as a unit with no real power, whose reactive limits do not follow the voltage")
