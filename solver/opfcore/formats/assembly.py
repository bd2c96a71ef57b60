"""Builds a network element by element, for formats whose elements are not the model's own."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from opfcore.formats.draft import Draft, Origin, some
from opfcore.model.costs import Cost, Polynomial
from opfcore.model.network import Branches, Buses, BusKind, DcLines, Gens, Network, TapRanges
from opfcore.model.network_checks import Finding

_CANCELLED = 1e-9  # a difference this small, as a share of its terms, is rounding


class ElementError(Exception):
    """What is wrong with one element, worded to follow its name."""


@dataclass(slots=True, kw_only=True)
class Bus:
    id: int
    name: str
    base_kv: float
    kind: int = BusKind.LOAD
    area: int = 1
    vm_pu: float = 1.0
    va_deg: float = 0.0
    vm_min_pu: float = -math.inf
    vm_max_pu: float = math.inf
    load_mva: complex = 0j
    shunt_mva: complex = 0j  # consumed at 1 per unit
    coordinates: tuple[float, float] = (math.nan, math.nan)

    def draw(self, power: complex, current: complex = 0j, admittance: complex = 0j) -> None:
        """Add a load of power + current V + admittance V^2, each in MVA at 1 per unit.

        The model has no constant current. V = (V0 + V^2 / V0) / 2 is right in value and slope at V0.
        """
        self.load_mva += power + current * self.vm_pu / 2
        self.shunt_mva += admittance + current / self.vm_pu / 2


@dataclass(slots=True, kw_only=True)
class Gen:
    bus: int
    name: str
    in_service: bool
    vm_pu: float
    p_mw: float = 0.0
    q_mvar: float = 0.0
    p_min_mw: float = 0.0
    p_max_mw: float = 0.0
    q_min_mvar: float = -math.inf
    q_max_mvar: float = math.inf
    cost: Cost | None = None
    q_cost: Cost | None = None


@dataclass(slots=True, kw_only=True)
class Branch:
    """A pi section between two ideal transformers, whose ratios are in per unit of their buses."""

    from_bus: int
    to_bus: int
    name: str
    in_service: bool
    z: complex
    b_pu: float = 0.0
    y_from: complex = 0j
    y_to: complex = 0j
    rate_mva: float = math.inf
    is_transformer: bool = False
    from_ratio: float = 1.0
    to_ratio: float = 1.0
    shift_deg: float = 0.0
    from_range: tuple[float, float, int] = (math.nan, math.nan, 0)  # of from_ratio, and its positions

    def turn_round(self) -> None:
        self.from_bus, self.to_bus = self.to_bus, self.from_bus
        self.y_from, self.y_to = self.y_to, self.y_from
        self.from_ratio, self.to_ratio = self.to_ratio, self.from_ratio
        self.shift_deg = -self.shift_deg


class Assembly:
    def __init__(self, base_mva: float) -> None:
        self.base_mva = base_mva
        self.buses: list[Bus] = []
        self.gens: list[Gen] = []
        self.branches: list[Branch] = []
        self.errors: list[Finding] = []
        self._dc_lines: list[tuple[int, int, complex, complex]] = []
        self._by_id: dict[int, Bus] = {}
        self._highest_id = 0
        self._origins: dict[str, list[Origin]] = defaultdict(list)
        self._notes: dict[str, dict[str, None]] = defaultdict(dict)
        self._origin: Origin = 0
        self._label = ""

    @contextmanager
    def element(self, label: str, origin: Origin) -> Iterator[None]:
        """Within this, a fault is put down to the element, and reading goes on with the next."""
        self._label, self._origin = label, origin
        try:
            yield
        except ElementError as error:
            self.errors.append(Finding(f"{label} {error}", origin=origin))
        except ArithmeticError:
            self.errors.append(Finding(f"{label} has a value that is zero or out of range", origin=origin))

    def note(self, text: str) -> None:
        """Warn of the present element. Elements with the same warning are listed together."""
        self._notes[text][self._label] = None

    def note_voltage_dependence(self, has_current: bool) -> None:
        self.note("the part that depends on voltage becomes a shunt, which a change of load leaves alone")
        if has_current:
            self.note("constant current is approximated, as half constant power and half shunt")

    def bus(self, number: int) -> Bus:
        if number not in self._by_id:
            raise ElementError(f"names bus {number}, which does not exist")
        return self._by_id[number]

    def add_bus(self, bus: Bus) -> Bus:
        self.buses.append(bus)
        self._by_id[bus.id], self._highest_id = bus, max(self._highest_id, bus.id)
        self._origins["bus"].append(self._origin)
        return bus

    def add_inner_bus(self, name: str, beside: Bus) -> Bus:
        """A node that the file implies, such as a star point. It has the next free number and no limits."""
        inner = Bus(id=self._highest_id + 1, name=name, base_kv=beside.base_kv, area=beside.area)
        inner.vm_pu, inner.va_deg, inner.coordinates = beside.vm_pu, beside.va_deg, beside.coordinates
        return self.add_bus(inner)

    def add_gen(self, gen: Gen) -> Gen:
        self.gens.append(gen)
        self._origins["gen"].append(self._origin)
        return gen

    def add_regulator(self, bus: Bus, name: str, vm_pu: float, q_range_mvar: tuple[float, float]) -> None:
        """A unit with no real power that holds its bus's voltage, such as a converter."""
        low, high = q_range_mvar
        self.add_gen(
            Gen(bus=bus.id, name=name, in_service=True, vm_pu=vm_pu, q_min_mvar=low, q_max_mvar=high)
        )
        if bus.kind == BusKind.LOAD:
            bus.kind = BusKind.GENERATOR

    def add_branch(self, branch: Branch) -> None:
        self.branches.append(branch)
        self._origins["branch"].append(self._origin)

    def add_dc_line(self, from_bus: Bus, to_bus: Bus, into_from_mva: complex, into_to_mva: complex) -> None:
        """The powers are those that the line injects at each end."""
        self._dc_lines.append((from_bus.id, to_bus.id, into_from_mva, into_to_mva))
        self._origins["dcline"].append(self._origin)

    def draft(self, name: str, warnings: Sequence[str] = ()) -> Draft:
        notes = [f"{some(list(labels))}: {text}" for text, labels in self._notes.items()]
        with np.errstate(all="ignore"):  # the checks name whatever is not finite
            network = Network(
                name=name,
                base_mva=self.base_mva,
                buses=_buses(self.buses),
                gens=_gens(self.gens),
                branches=_branches(self.branches),
                dc_lines=_dc_lines(self._dc_lines),
                warnings=(*warnings, *notes),
            )
        origins = self._origins | {"gencost": self._origins["gen"] * 2}
        return Draft(network, self.errors, {table: rows.copy for table, rows in origins.items()})


def _column(rows: Sequence[Any], name: str, kind: type = float) -> np.ndarray:
    return np.array([getattr(row, name) for row in rows], dtype=kind)


def _columns(rows: Sequence[Any], names: str, kind: type = float) -> dict[str, Any]:
    return {name: _column(rows, name, kind) for name in names.split()}


def _names(rows: Sequence[Bus | Gen | Branch]) -> tuple[str, ...] | None:
    return tuple(row.name for row in rows) if any(row.name for row in rows) else None


def _buses(rows: Sequence[Bus]) -> Buses:
    load, shunt = _column(rows, "load_mva", complex), _column(rows, "shunt_mva", complex)
    coordinates = _column(rows, "coordinates")
    return Buses(
        **_columns(rows, "id kind area", np.int64),
        **_columns(rows, "vm_pu va_deg base_kv vm_min_pu vm_max_pu"),
        p_load_mw=load.real.copy(),
        q_load_mvar=load.imag.copy(),
        g_shunt_mw=shunt.real.copy(),
        b_shunt_mvar=0.0 - shunt.imag,
        name=_names(rows),
        coordinates=coordinates if np.isfinite(coordinates).all() else None,
    )


def _gens(rows: Sequence[Gen]) -> Gens:
    def curves(given: list[Cost | None]) -> tuple[Cost, ...] | None:
        return tuple(curve or Polynomial(()) for curve in given) if any(given) else None

    return Gens(
        **_columns(rows, "p_mw q_mvar vm_pu p_min_mw p_max_mw q_min_mvar q_max_mvar"),
        bus=_column(rows, "bus", np.int64),
        in_service=_column(rows, "in_service", bool),
        cost=curves([row.cost for row in rows]),
        q_cost=curves([row.q_cost for row in rows]),
        name=_names(rows),
    )


def _branches(rows: Sequence[Branch]) -> Branches:
    """The model has one ideal transformer, so the pi section is referred through the one at the to end."""
    ratio, rate = _column(rows, "to_ratio"), _column(rows, "rate_mva")
    z = _column(rows, "z", complex) * ratio**2
    y_from, y_to = (_column(rows, name, complex) / ratio**2 for name in ("y_from", "y_to"))
    low, high, steps = _column(rows, "from_range").reshape(-1, 3).T
    ranges = TapRanges(min=low / ratio, max=high / ratio, steps=steps.astype(np.int64))
    return Branches(
        **_columns(rows, "from_bus to_bus", np.int64),
        **_columns(rows, "is_transformer in_service", bool),
        r_pu=z.real.copy(),
        x_pu=z.imag.copy(),
        b_pu=_column(rows, "b_pu") / ratio**2,
        rate_mva=np.where(rate == 0, np.inf, rate),
        tap=_column(rows, "from_ratio") / ratio,
        shift_deg=_column(rows, "shift_deg"),
        angle_min_deg=np.full(len(rows), -np.inf),
        angle_max_deg=np.full(len(rows), np.inf),
        y_from_pu=y_from if y_from.any() else None,
        y_to_pu=y_to if y_to.any() else None,
        tap_ranges=ranges if (low < high).any() else None,
        name=_names(rows),
    )


def _dc_lines(rows: Sequence[tuple[int, int, complex, complex]]) -> DcLines | None:
    if not rows:
        return None
    from_bus, to_bus, into_from, into_to = map(np.array, zip(*rows, strict=True))
    return DcLines(
        from_bus=from_bus,
        to_bus=to_bus,
        p_from_mw=0.0 - into_from.real,
        p_to_mw=into_to.real + 0.0,
        q_from_mvar=into_from.imag + 0.0,
        q_to_mvar=into_to.imag + 0.0,
    )


def other_leg(hypotenuse: float, leg: float, fault: str) -> float:
    """The reactive part of a magnitude, with its sign. Raises `fault` if the real part exceeds it."""
    if abs(leg) > abs(hypotenuse):
        raise ElementError(fault)
    return math.copysign(math.sqrt(hypotenuse**2 - leg**2), hypotenuse)


def star(z_12: complex, z_23: complex, z_31: complex) -> list[complex]:
    """The impedance from each of three windings to their star point, from those between each pair."""
    half = (z_12 + z_23 + z_31) / 2
    legs = half - z_23, half - z_31, half - z_12
    return [leg if abs(leg) > _CANCELLED * abs(half) else 0j for leg in legs]
