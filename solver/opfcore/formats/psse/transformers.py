"""Transformers of a RAW file, whose ratios, impedances and magnetizing come in several units each."""

import numpy as np

from opfcore.formats.assembly import Assembly, ElementError, other_leg, star
from opfcore.formats.psse.elements import bus_of, ratings
from opfcore.formats.psse.records import RawLine, to_number
from opfcore.formats.rows import Branch, Bus, Range

WATTS_PER_MW = 1e6
_IN_KV, _OF_WINDING_VOLTAGE = 2, 3  # CW: the unit of a ratio; with 1 it is per unit of the bus
_ON_SYSTEM_BASE, _AS_LOAD_LOSS = 1, 3  # CZ: with 2 an impedance is on the transformer's own base
_MOVES_RATIO, _MOVES_ANGLE = (1, 2), (3, 5)  # COD, whose sign only switches the automatic control
_OPEN_WINDING = {2: 1, 3: 2, 4: 0}  # for each STATUS that opens one of three


class Transformers:
    def __init__(self) -> None:
        self.corrections: dict[int, np.ndarray] = {}  # rows: position, real and imaginary factor

    def add_correction(self, assembly: Assembly, record: RawLine) -> None:
        values = [to_number(value, "a factor") for value in record.values[1:]]
        points = np.reshape(values[: len(values) // 3 * 3], (-1, 3))
        points = points[points[:, 1:].any(axis=1)]
        if len(points):
            self.corrections[record.whole("I")] = points[np.argsort(points[:, 0])].T

    def add(self, assembly: Assembly, head: RawLine, impedances: RawLine, *windings: RawLine) -> None:
        buses = [bus_of(assembly, head, name) for name in "IJK"[: len(windings)]]
        if len(windings) == 2 and windings[1].number("ANG"):
            assembly.note("the second of two windings has no angle (ANG2), so that is ignored")
        name, status = head.text("NAME") or head.identity(), head.choice("STATUS", 1, range(5))
        for number in {winding.whole("TAB") for winding in windings} - {0, *self.corrections}:
            assembly.note(f"impedance correction table {number} (TAB) is missing, so none is applied")
        if len(windings) == 2:
            z = _impedance(assembly, head, impedances, "1-2")
            branches = [self.winding(head, windings[0], buses[0], buses[1], z, name, status != 0)]
            branches[0].to_ratio = _ratio(head, windings[1], buses[1], "WINDV")
        else:
            if head.whole("ZCOD") and any(winding.whole("TAB") in self.corrections for winding in windings):
                raise ElementError("corrects its impedances between buses (ZCOD 1), which is not supported")
            legs = star(*(_impedance(assembly, head, impedances, pair) for pair in ("1-2", "2-3", "3-1")))
            centre = assembly.add_inner_bus(f"star point of {name}", buses[0])
            centre.vm_pu, centre.va_deg = impedances.number("VMSTAR") or 1.0, impedances.number("ANSTAR")
            closed = [status != 0 and _OPEN_WINDING.get(status) != k for k in range(3)]
            branches = [
                self.winding(
                    head, windings[k], buses[k], centre, legs[k], f"{name} winding {k + 1}", closed[k]
                )
                for k in range(3)
            ]
            for branch in branches:
                branch.group = head.identity()
        # Magnetizing current is drawn at the first bus, outside that winding's ratio.
        magnetizing = _magnetizing(assembly, head, impedances, windings[0], buses[0])
        branches[0].y_from = magnetizing * branches[0].from_ratio ** 2
        for branch in branches:
            assembly.add_branch(branch)

    def winding(
        self, head: RawLine, winding: RawLine, bus: Bus, other: Bus, z: complex, name: str, in_service: bool
    ) -> Branch:
        branch = Branch(
            from_bus=bus.id,
            to_bus=other.id,
            name=name,
            circuit=head.text("CKT") or "1",
            in_service=in_service,
            z=z * self.correction(head, winding, bus),
            **ratings(winding),
            is_transformer=True,
            from_ratio=_ratio(head, winding, bus, "WINDV"),
            shift_deg=winding.number("ANG"),
        )
        if abs(winding.whole("COD")) in _MOVES_RATIO:
            low, high = _ratio(head, winding, bus, "RMI", 0.9), _ratio(head, winding, bus, "RMA", 1.1)
            if 0 < low < high and (positions := winding.whole("NTP", 33)) > 1:
                branch.from_range = Range(low, high, positions, 1, positions)
        elif abs(winding.whole("COD")) in _MOVES_ANGLE and winding.number("RMI") < winding.number("RMA"):
            branch.shift_range = Range(winding.number("RMI"), winding.number("RMA"))  # NTP is only for ratios
        return branch

    def correction(self, head: RawLine, winding: RawLine, bus: Bus) -> complex:
        """The factor on the impedance at the winding's present ratio or angle."""
        if (number := winding.whole("TAB")) not in self.corrections:
            return 1.0
        positions, real, imaginary = self.corrections[number]
        # A table far from a ratio of one is in degrees, also for a shifter that is not controlled.
        if abs(winding.whole("COD")) in _MOVES_ANGLE or positions[0] <= 0:
            at = winding.number("ANG")
        else:
            at = _ratio(head, winding, bus, "WINDV")
            if head.whole("CW", 1) != 1:
                at /= _nominal(winding, bus)
        return complex(np.interp(at, positions, real), np.interp(at, positions, imaginary))


def _base_kv(bus: Bus) -> float:
    if not bus.base_kv:
        raise ElementError(f"has data in kV, but bus {bus.id} has no base voltage")
    return bus.base_kv


def _nominal(winding: RawLine, bus: Bus) -> float:
    """The winding's rated voltage in per unit of its bus."""
    return winding.number("NOMV") / _base_kv(bus) if winding.number("NOMV") else 1.0


def _ratio(head: RawLine, winding: RawLine, bus: Bus, name: str, default_pu: float = 1.0) -> float:
    """In per unit of the bus's base voltage. Exporters write zero for a ratio that is not set."""
    unit = head.choice("CW", 1, range(1, 4))
    if unit == _IN_KV:
        return winding.number(name) / _base_kv(bus) if winding.number(name) else default_pu
    ratio = winding.number(name) or default_pu
    return ratio * (_nominal(winding, bus) if unit == _OF_WINDING_VOLTAGE else 1)


def _impedance(assembly: Assembly, head: RawLine, record: RawLine, pair: str) -> complex:
    unit, r, x = head.choice("CZ", 1, range(1, 4)), record.number(f"R{pair}"), record.number(f"X{pair}", None)
    if unit == _ON_SYSTEM_BASE:
        return complex(r, x)
    own_mva = record.number(f"SBASE{pair}") or assembly.base_mva
    if unit == _AS_LOAD_LOSS:
        r /= WATTS_PER_MW * own_mva
        x = other_leg(x, r, f"has more load loss (R{pair}) than its impedance (X{pair}) allows")
    return complex(r, x) * assembly.base_mva / own_mva


def _magnetizing(
    assembly: Assembly, head: RawLine, impedances: RawLine, winding: RawLine, bus: Bus
) -> complex:
    first, second = head.number("MAG1"), head.number("MAG2")
    if head.choice("CM", 1, range(1, 3)) == 1 or not (first or second):
        return complex(first, second)
    loss_mw = first / WATTS_PER_MW
    exciting_mva = abs(second) * (impedances.number("SBASE1-2") or assembly.base_mva)
    reactive_mvar = max(exciting_mva**2 - loss_mw**2, 0.0) ** 0.5  # the current is often left at zero
    return complex(loss_mw, -reactive_mvar) / assembly.base_mva / _nominal(winding, bus) ** 2
