"""A result of any method, linearized, with its controls under the names and units that users know."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np

from opfcore.arrays import Floats, Ints
from opfcore.errors import InputError
from opfcore.grid.devices import Devices
from opfcore.model.limits import (
    DEGREES,
    DEVICE_LIMITS,
    POWER,
    REACTIVE,
    SOFT_LIMITS,
    TRANSFER,
    VOLTAGE,
    Element,
    LimitKind,
)
from opfcore.powerflow.iteration import SolvedFlow
from opfcore.results.result import Result
from opfcore.sensitivity.linearization import Linearization, Weights
from opfcore.sensitivity.space import Space

ControlKind = Literal["power", "reactive", "voltage", "tap", "shift", "shunt", "transfer"]
QUANTITIES = {kind.quantity: kind for kind in SOFT_LIMITS}  # and "bus_angle", which has no limit

NUDGE = 1e-7  # per unit: the reactive power whose split shows each unit's part in a change at its bus


@dataclass(frozen=True)
class Control:
    """A unit's power or reactive output, a bus's voltage or shunt, a branch's tap or shift, or a DC line's
    transfer. A converter that is not among the generators has no controls but its bus's voltage.
    """

    kind: ControlKind
    element: Element
    element_id: int
    unit: str  # "MW", "MVAr", "pu" or "deg"
    value: float
    low: float  # equal to `high` for a control that is held
    high: float


class OperatingPoint:
    def __init__(self, result: Result) -> None:
        problem, solution = result._problem, result._solution
        if solution is None:
            raise InputError("a failed result has no power flow, and so no sensitivities")
        self.network, topology = problem.network, problem.topology
        # A tracker holds stepped devices at their positions; what matters here is their whole range.
        devices = Devices.of(self.network, problem.settings, topology)
        self.space = space = Space(replace(problem, devices=devices))
        dc_p = problem.dc_links.schedule if solution.dc_p is None and problem.dc_links else solution.dc_p
        transfers = () if dc_p is None else dc_p[space.dc_lines]
        self.u = np.concatenate([solution.p, solution.q, solution.vm, solution.devices, transfers])
        self.u *= space.is_control
        self.units = len(problem.case.gens)  # the converters of the working network follow them
        self.listed = space.is_control.copy()
        self.listed[space.p][self.units :] = self.listed[space.q][self.units :] = False
        state = space.equations(self.u).at(np.where(topology.live_bus, solution.vm, 1.0), solution.va)
        following = space.fleet.at_buses(1j * solution.q * space.follows)
        self.h = space.quantities(SolvedFlow(state, solution.p, following))
        self.linear = Linearization(space, space.new_jacobian(), state, dc_p)

        # Of each entry of u: its kind, its element's id, and what a result shows for one per unit or radian.
        ids = {kind: kind.ids(self.network) for kind in (POWER, REACTIVE, VOLTAGE, *DEVICE_LIMITS)}
        ids |= {kind: ids[kind][devices.row[devices.kind == k]] for k, kind in enumerate(DEVICE_LIMITS)}
        ids[TRANSFER] = space.dc_lines + 1
        counts = [len(each) for each in ids.values()]
        self.kinds, self.ids = np.repeat(np.array([*ids]), counts), np.concatenate([*ids.values()])
        self.size = np.repeat([kind.scale(self.network.base_mva) for kind in ids], counts)

    def control(self, index: int) -> Control:
        kind, columns = self.kinds[index], (self.u, self.space.low, self.space.high)
        values = (float(column[index] * self.size[index]) for column in columns)
        return Control(kind.name, kind.element, int(self.ids[index]), kind.unit, *values)

    def rows(self, wanted: list[tuple[str, int]]) -> Floats:
        """Each quantity, in users' units, by each entry of u. It takes one transposed solve for each."""
        space, count = self.space, len(wanted)
        by_h, by_u = np.zeros((count, len(self.h))), np.zeros((count, len(self.u)))
        by_voltage = np.zeros((count, space.pattern.bus_count), complex)
        for row, (quantity, element_id) in enumerate(wanted):
            if quantity == "bus_angle":
                by_voltage[row, self._row(VOLTAGE, element_id)] = 1j * DEGREES
                continue
            if (kind := QUANTITIES.get(quantity)) is None:
                raise InputError(f"quantity {quantity!r} must be {', '.join(QUANTITIES)} or bus_angle")
            element, scale = self._row(kind, element_id), kind.scale(self.network.base_mva)
            by_h[row, self.places[kind][element]] = scale
            if kind is REACTIVE:
                by_h[row] *= self.reactive_share[element]
                by_u[row, space.q][element] = scale
                by_u[row, space.p][element] = scale * space.fleet.q_per_p[element]
        self.linear.make_exact()
        return self.linear.gradient(Weights(by_h, by_u, by_voltage=by_voltage))

    @cached_property
    def reactive_share(self) -> Floats:
        """Each unit's part in a change of the reactive power that follows at its bus."""
        outputs = self.space.reactive_outputs
        return (outputs(self.u, self.h + NUDGE) - outputs(self.u, self.h - NUDGE)) / (2 * NUDGE)

    @cached_property
    def places(self) -> dict[LimitKind, Ints]:
        """Where each element's value is in h: for a unit, its bus's; for a branch, its higher end's."""
        places: dict[LimitKind, Ints] = {}
        for kind, rows in self.space.rows.items():
            by_end = self.h[rows].reshape(kind.ends, -1)
            places[kind] = rows.start + by_end.argmax(axis=0) * by_end.shape[1] + np.arange(by_end.shape[1])
        return places | {REACTIVE: places[REACTIVE][self.space.fleet.bus]}

    def _row(self, kind: LimitKind, element_id: int) -> int:
        if not len(rows := np.flatnonzero(kind.ids(self.network) == element_id)):
            element = "generator" if kind.element == "gen" else kind.element
            raise InputError(f"{self.network.name} has no {element} {element_id}")
        return int(rows[0])
