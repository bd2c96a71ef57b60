"""Builds a network element by element, for formats whose elements are not the model's own."""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager

import numpy as np

from opfcore.formats import columns
from opfcore.formats.draft import Draft, Origin, some
from opfcore.formats.rows import Branch, Bus, DcEnd, DcLineRow, Gen, LoadRow, Range, Switch, SwitchedShunt
from opfcore.formats.shunt_steps import even_run
from opfcore.model.network import BusKind, InjectionKind, Network
from opfcore.model.network_checks import Finding

LARGEST = 1e30  # no quantity in a case is larger, or smaller than its inverse, so no product overflows
_CANCELLED = 1e-9  # a difference this small, as a share of its terms, is rounding


class ElementError(Exception):
    """What is wrong with one element, worded to follow its name."""


class Assembly:
    def __init__(self, base_mva: float) -> None:
        self.base_mva = base_mva
        self.buses: list[Bus] = []
        self.gens: list[Gen] = []
        self.branches: list[Branch] = []
        self.errors: list[Finding] = []
        self.loads: list[LoadRow] = []
        self.switches: list[Switch] = []
        self.dc_lines: list[DcLineRow] = []
        self._switched_shunts: dict[int, SwitchedShunt] = {}  # by bus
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

    def bus(self, number: int) -> Bus:
        if number not in self._by_id:
            raise ElementError(f"names bus {number}, which does not exist")
        return self._by_id[number]

    def has_bus(self, number: int) -> bool:
        return number in self._by_id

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

    def add_load(self, load: LoadRow) -> None:
        self.bus(load.bus).load_mva += load.power_mva
        self.loads.append(load)
        self._origins["load"].append(self._origin)

    def add_stepped_shunt(self, bus: Bus, name: str, b_mvar: float, positions: Mapping[int, float]) -> None:
        """`positions` has the MVAr at each of the file's own numbers."""
        if len(set(positions.values())) > 1:
            run = even_run(positions, b_mvar)
            if run.steps < len(positions):
                self.note(
                    "its steps are uneven, so as a control it has only the even ones around its position"
                )
            self.add_switched_shunt(bus, name, b_mvar, run)

    def add_switched_shunt(self, bus: Bus, name: str, b_mvar: float, span: Range) -> None:
        """The range of a shunt whose present value is already in its bus."""
        if bus.id in self._switched_shunts:
            self.note("its bus has another switched shunt, so this one cannot be a control")
        elif span.min < span.max:
            self._switched_shunts[bus.id] = SwitchedShunt(bus=bus.id, name=name, b_mvar=b_mvar, range=span)

    def add_gen(self, gen: Gen) -> Gen:
        self.gens.append(gen)
        self._origins["gen"].append(self._origin)
        return gen

    def add_regulator(
        self, bus: Bus, name: str, kind: InjectionKind, vm_pu: float, q_range_mvar: tuple[float, float]
    ) -> Gen:
        """A unit with no real power that holds a voltage."""
        gen = Gen(bus=bus.id, name=name, kind=kind, in_service=True, vm_pu=vm_pu)
        gen.q_min_mvar, gen.q_max_mvar = q_range_mvar
        if bus.kind == BusKind.LOAD:
            bus.kind = BusKind.GENERATOR
        return self.add_gen(gen)

    def add_converter(self, end: DcEnd, name: str) -> Gen:
        """Makes a unit of an end that holds a voltage."""
        limits = end.q_range_mvar or (-math.inf, math.inf)
        gen = self.add_regulator(self.bus(end.bus), name, InjectionKind.CONVERTER, end.vm_pu, limits)
        end.gen, end.vm_pu, end.q_range_mvar = len(self.gens), math.nan, None
        return gen

    def add_branch(self, branch: Branch) -> int:
        """Returns its id."""
        self.branches.append(branch)
        self._origins["branch"].append(self._origin)
        return len(self.branches)

    def add_switch_branch(self, branch: Branch) -> None:
        """A switch that is a branch of its own."""
        self.switches.append(
            Switch(name=branch.name, branch=self.add_branch(branch), closed=branch.in_service)
        )

    def add_dc_line(self, line: DcLineRow) -> None:
        self.dc_lines.append(line)
        self._origins["dcline"].append(self._origin)

    def draft(self, name: str, warnings: Sequence[str] = ()) -> Draft:
        notes = [f"{some(list(labels))}: {text}" for text, labels in self._notes.items()]
        shunts = list(self._switched_shunts.values())
        with np.errstate(all="ignore"):  # the checks name whatever is not finite
            network = Network(
                name=name,
                base_mva=self.base_mva,
                buses=columns.buses(self.buses),
                gens=columns.gens(self.gens),
                branches=columns.branches(self.branches),
                dc_lines=columns.dc_lines(self.dc_lines) if self.dc_lines else None,
                loads=columns.loads(self.loads) if self.loads else None,
                switches=columns.switches(self.switches) if self.switches else None,
                switched_shunts=columns.switched_shunts(shunts) if shunts else None,
                warnings=(*warnings, *notes),
            )
        origins = self._origins | {"gencost": self._origins["gen"] * 2}
        return Draft(network, self.errors, {table: rows.copy for table, rows in origins.items()})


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
