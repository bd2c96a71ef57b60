"""Derivatives at one power flow: forwards by the sensitivity matrix (29), backwards by multipliers (12, 13).

Here each island's reference bus takes the balance, as the paper's slack node does. Changes and weights
may have a leading axis, to treat many in one repeat solution.
"""

from typing import Any, NamedTuple

import numpy as np

from opfcore.arrays import Complexes, Floats
from opfcore.model.limits import OVERLOAD, SOFT_LIMITS
from opfcore.powerflow.equations import PowerTerms, State
from opfcore.powerflow.jacobian import Jacobian
from opfcore.sensitivity.space import Space


class Weights(NamedTuple):
    """The partial derivatives of some function. A plain zero stands for an array of zeros."""

    by_quantity: Floats  # of h
    by_control: Floats | float = 0.0
    by_entering: Complexes | float = 0.0  # the power at each branch end
    by_voltage: Complexes | float = 0.0  # dV/V + j dtheta of each bus


class Tangent(NamedTuple):
    """What a change of the controls does, to first order."""

    du: Floats
    voltage: Complexes  # dV/V + j dtheta of each bus
    terms: PowerTerms
    dh: Floats
    slack: Floats  # the further real power that each island needs at its reference


class Linearization:
    def __init__(self, space: Space, jacobian: Jacobian, state: State, dc_p: Floats | None = None) -> None:
        self.space, self.jacobian, self.state = space, jacobian, state
        # What each bus gets for one more unit on each DC line that is a control.
        self._dc_supply = np.zeros((len(lines := space.dc_lines), len(state.vm)))
        if (links := space.problem.dc_links) and dc_p is not None:
            each = np.arange(len(lines))
            self._dc_supply[each, links.from_bus[lines]] -= links.live[lines]
            self._dc_supply[each, links.to_bus[lines]] += (links.gain(dc_p) * links.live)[lines]
        rows, kinds = space.problem.devices.row, (space.taps, space.shifters, space.shunts)
        self._tap_end, self._shifter_end, self._shunt_bus = (rows[kind] for kind in kinds)
        values = space.values(state, np.zeros(len(state.vm)))
        self._slopes = [  # of each kind's rows of h, by each variable that it depends on
            (space.rows[kind], *by) for kind in SOFT_LIMITS for by in kind.derivative(values).items()
        ]
        self._tap = state.equations.circuit.tap[self._tap_end]

    def make_exact(self) -> None:
        """Factor the Jacobian here. Until then, the repeat solutions use whatever factors there are."""
        if self.jacobian.factored_at is not self.state:
            self.jacobian.factor(self.state)

    def tangent(self, du: Floats, *, respond: bool = True) -> Tangent:
        """[dx] = [S][du] (29). Without `respond`, the dependent variables stay where they are."""
        space, jacobian, pattern = self.space, self.jacobian, self.space.pattern
        voltage: Complexes = (du[..., space.vm] * jacobian.holds_vm / self.state.vm).astype(complex)
        terms, unknowns = self._terms_change(du, voltage), np.zeros_like(voltage)
        if respond:
            supply = space.fleet.supply(du[..., space.p], du[..., space.q])
            if len(space.dc_lines):
                supply += du[..., space.dc] @ self._dc_supply
            unknowns = jacobian.solve(supply - pattern.at_buses(terms.own + terms.cross) - terms.shunt)
            voltage = voltage + jacobian.voltage_part(unknowns)
            terms = self._terms_change(du, voltage)
        from_bus, to_bus = np.split(pattern.near, 2)
        change = {
            "voltage": voltage,
            "across": voltage[..., from_bus] - voltage[..., to_bus],
            "end": voltage[..., pattern.near],
            "reactive": jacobian.reactive_part(unknowns),
            "entering": terms.own + terms.cross,
        }
        if (signs := space.problem.topology.interface_signs) is not None:
            change["interface"] = (signs @ change["entering"][..., : signs.shape[1]].T).T
        dh = np.zeros((*du.shape[:-1], space.rows[SOFT_LIMITS[-1]].stop))
        for rows, variable, slope in self._slopes:
            dh[..., rows] += (np.conj(slope) * change[variable]).real
        return Tangent(du, voltage, terms, dh, unknowns.imag[..., space.fleet.reference])

    def gradient(self, weights: Weights) -> Floats:
        """The function's reduced gradient (13), by one transposed solve (12)."""
        nothing = np.zeros(self.space.pattern.bus_count, complex)
        prices = -self.jacobian.solve_transposed(self.lagrangian(weights, nothing)[0])
        return self.lagrangian(weights, prices)[1]

    def lagrangian(self, weights: Weights, prices: Complexes) -> tuple[Complexes, Floats]:
        """The derivatives of the Lagrangian by the unknowns (10) and by the controls (11, 46-48).

        The real price at a reference bus is the factor z of (45), and is taken as given.
        """
        space, jacobian, vm = self.space, self.jacobian, self.state.vm
        by = self._by_variable(weights, prices)
        ends, buses = self.state.terms.gradient(space.pattern, by["entering"], prices)
        buses = buses + by["voltage"]
        if by["across"].any():
            buses += space.pattern.at_buses(np.concatenate([by["across"], -by["across"]], axis=-1))
        if "end" in by:
            buses += space.pattern.at_buses(by["end"])
        by_follower = jacobian.reactive_part_transposed(by["reactive"])

        by_control = np.empty((*buses.shape[:-1], len(space.low)))
        by_control[..., space.p] = -space.fleet.worth(prices)
        by_control[..., space.q] = -prices.imag[..., space.fleet.bus]
        by_control[..., space.vm] = buses.real / vm
        by_control[..., space.dc] = -prices.real @ self._dc_supply.T
        self._by_devices(by_control, ends, prices.imag * vm**2)
        by_control = (by_control + weights.by_control) * space.is_control
        return jacobian.voltage_part(buses) + by_follower, by_control

    def second_order(self, weights: Weights, prices: Complexes, tangent: Tangent) -> Weights:
        """How the Lagrangian's partial derivatives change along a tangent, through the network alone.

        The `gradient` of the answer is the product of the reduced Hessian (53) with the tangent's du.
        """
        space, pattern, vm = self.space, self.space.pattern, self.state.vm
        by_end = self._by_variable(weights, prices)["entering"]
        ends, buses = self.state.terms.gradient(pattern, by_end, prices)
        ends_change, buses_change = tangent.terms.gradient(pattern, by_end, prices)
        # The terms are exponentials in ln V and ln tap. Going back to V and tap costs a term each.
        buses_change -= buses.real * tangent.voltage.real
        tap_change = tangent.du[..., space.devices][..., space.taps] / self._tap
        ends_change[..., self._tap_end] -= ends.real[self._tap_end] * tap_change
        by_control = np.zeros_like(tangent.du)
        self._by_devices(by_control, ends_change, 2 * prices.imag * vm**2 * tangent.voltage.real)

        # The curvature of |S|: d(S / |S|) = j (S / |S|) Im(conj(S) dS) / |S|^2.
        entering = self.state.entering
        size = np.maximum(np.abs(entering), np.finfo(float).eps)
        turn = (entering.conj() * (tangent.terms.own + tangent.terms.cross)).imag / size**2
        by_entering = 1j * entering / size * turn * weights.by_quantity[space.rows[OVERLOAD]]
        return Weights(np.zeros_like(tangent.dh), by_control, by_entering, buses_change)

    def _by_variable(self, weights: Weights, prices: Complexes) -> dict[str, Any]:
        """The Lagrangian's partial derivatives by the variables that h depends on."""
        by_end = prices[..., self.space.pattern.near] + weights.by_entering
        by: dict[str, Any] = {"voltage": weights.by_voltage, "across": 0.0}
        by |= {"reactive": -prices.imag, "entering": by_end}
        for rows, variable, slope in self._slopes:
            by[variable] = by.get(variable, 0.0) + weights.by_quantity[..., rows] * slope
        if (signs := self.space.problem.topology.interface_signs) is not None:
            by_from = (signs.T @ by["interface"].T).T
            by["entering"] = by["entering"] + np.concatenate([by_from, 0 * by_from], axis=-1)
        return by

    def _by_devices(self, by_control: Floats, ends: Complexes, shunt_worth: Floats) -> None:
        """A tap or a shift acts on U at its from end as the opposite change of that bus's voltage (48)."""
        space, by_device = self.space, by_control[..., self.space.devices]
        if by_device.size:
            by_device[..., space.taps] = -ends.real[..., self._tap_end] / self._tap
            by_device[..., space.shifters] = -ends.imag[..., self._shifter_end]
            by_device[..., space.shunts] = -shunt_worth[..., self._shunt_bus]

    def _terms_change(self, du: Floats, voltage: Complexes) -> PowerTerms:
        space, devices = self.space, du[..., self.space.devices]
        at_ends = voltage[..., space.pattern.near]
        at_ends[..., self._tap_end] -= devices[..., space.taps] / self._tap
        at_ends[..., self._shifter_end] -= 1j * devices[..., space.shifters]
        terms = self.state.terms.change(space.pattern, at_ends, voltage)
        buses = self._shunt_bus
        terms.shunt[..., buses] -= 1j * devices[..., space.shunts] * self.state.vm[buses] ** 2
        return terms
