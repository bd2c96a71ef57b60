"""A result of any method, linearized, with its controls under the names and units that users know."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np

from opfcore.arrays import Complexes, Floats, Ints
from opfcore.errors import InputError
from opfcore.grid.devices import DeviceKind, Devices
from opfcore.opf.gradient.linearization import Linearization, Weights
from opfcore.opf.gradient.space import Space
from opfcore.powerflow.iteration import Flow
from opfcore.results.result import Element, Result

ControlKind = Literal["power", "reactive", "voltage", "tap", "shift", "shunt"]
Quantity = Literal["voltage", "bus_angle", "reactive", "loading", "angle"]

DEGREES = 180 / np.pi
NUDGE = 1e-7  # per unit: the reactive power whose split shows each unit's part in a change at its bus


@dataclass(frozen=True)
class Control:
    """A unit's power or reactive output, a bus's voltage or shunt, or a branch's tap or shift."""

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
        self.space = space = Space(
            replace(problem, devices=Devices.of(self.network, problem.settings, topology))
        )
        self.u = np.concatenate([solution.p, solution.q, solution.vm, solution.devices]) * space.is_control
        state = space.equations(self.u).at(np.where(topology.live_bus, solution.vm, 1.0), solution.va)
        self.h = space.quantities(
            Flow(state, solution.p, space.fleet.at_buses(1j * solution.q * space.follows))
        )
        self.linear = Linearization(space, space.new_jacobian(), state)

        # What a result shows for one per unit or radian of each control.
        self.size = np.ones(len(self.u))
        self.size[: space.q.stop] = self.size[space.devices][space.shunts] = self.network.base_mva
        self.size[space.devices][space.shifters] = DEGREES

    def control(self, index: int) -> Control:
        columns = self.u, self.space.low, self.space.high
        return Control(*self._name(index), *(float(column[index] * self.size[index]) for column in columns))

    def _name(self, index: int) -> tuple[ControlKind, Element, int, str]:
        space, bus_ids = self.space, self.network.buses.id
        if index < space.p.stop:
            return "power", "gen", index + 1, "MW"
        if index < space.q.stop:
            return "reactive", "gen", index - space.q.start + 1, "MVAr"
        if index < space.vm.stop:
            return "voltage", "bus", int(bus_ids[index - space.vm.start]), "pu"
        devices = space.problem.devices
        kind, row = devices.kind[index - space.vm.stop], int(devices.row[index - space.vm.stop])
        if kind == DeviceKind.SHUNT:
            return "shunt", "bus", int(bus_ids[row]), "MVAr"
        if kind == DeviceKind.TAP:
            return "tap", "branch", row + 1, "pu"
        return "shift", "branch", row + 1, "deg"

    def rows(self, wanted: list[tuple[Quantity, int]]) -> Floats:
        """Each quantity, in users' units, by each entry of u. It takes one transposed solve for each."""
        space, count = self.space, len(wanted)
        weights = (
            np.zeros((count, len(self.h))),
            np.zeros((count, len(self.u))),
            np.zeros((count, space.pattern.bus_count), complex),
        )
        for row, (quantity, element_id) in enumerate(wanted):
            self._select(quantity, element_id, *(part[row] for part in weights))
        self.linear.make_exact()
        return self.linear.gradient(Weights(weights[0], weights[1], by_voltage=weights[2]))

    @cached_property
    def reactive_share(self) -> Floats:
        """Each unit's part in a change of the reactive power that follows at its bus."""
        outputs = self.space.reactive_outputs
        return (outputs(self.u, self.h + NUDGE) - outputs(self.u, self.h - NUDGE)) / (2 * NUDGE)

    @cached_property
    def heavier_end(self) -> Ints:
        """The place in h of each branch's loading, at the end where it is higher."""
        by_end = self.h[self.space.loading].reshape(2, -1)
        return self.space.loading.start + by_end.argmax(axis=0) * by_end.shape[1] + np.arange(by_end.shape[1])

    def _select(
        self, quantity: Quantity, element_id: int, by_h: Floats, by_u: Floats, by_voltage: Complexes
    ) -> None:
        space, base = self.space, self.network.base_mva
        if quantity in ("voltage", "bus_angle"):
            bus = self._row("bus", element_id)
            by_voltage[bus] = self.linear.state.vm[bus] if quantity == "voltage" else 1j * DEGREES
        elif quantity == "reactive":
            unit = self._row("generator", element_id)
            by_h[space.reactive][space.fleet.bus[unit]] = base * self.reactive_share[unit]
            by_u[space.q][unit], by_u[space.p][unit] = base, base * space.fleet.q_per_p[unit]
        elif quantity == "loading":
            by_h[self.heavier_end[self._row("branch", element_id)]] = base
        elif quantity == "angle":
            by_h[space.angle][self._row("branch", element_id)] = DEGREES
        else:
            raise InputError(
                f"quantity is {quantity!r}, but must be voltage, bus_angle, reactive, loading or angle"
            )

    def _row(self, element: str, element_id: int) -> int:
        network = self.network
        count = {"bus": len(network.buses), "generator": len(network.gens), "branch": len(network.branches)}[
            element
        ]
        row = int(network.buses.rows([element_id])[0]) if element == "bus" else element_id - 1
        if not 0 <= row < count:
            raise InputError(f"{network.name} has no {element} {element_id}")
        return row
