"""Derivatives at one power flow: forwards by the sensitivity matrix (29), backwards by multipliers (12, 13).

Here each island's reference bus takes the balance, as the paper's slack node does. Changes and weights
may have a leading axis, to treat many in one repeat solution.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from opfcore.arrays import Complexes, Floats
from opfcore.opf.gradient.space import Space
from opfcore.powerflow.equations import State, Terms
from opfcore.powerflow.jacobian import Jacobian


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
    terms: Terms
    dh: Floats
    slack: Floats  # the further real power that each island needs at its reference


class Linearization:
    def __init__(self, space: Space, jacobian: Jacobian, state: State) -> None:
        self.space, self.jacobian, self.state = space, jacobian, state
        rows = space.problem.devices.row
        self._tap_end, self._shifter_end, self._shunt_bus = (
            rows[space.taps],
            rows[space.shifters],
            rows[space.shunts],
        )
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
            unknowns = jacobian.solve(supply - pattern.at_buses(terms.own + terms.cross) - terms.shunt)
            voltage = voltage + jacobian.voltage_part(unknowns)
            terms = self._terms_change(du, voltage)
        from_bus, to_bus = np.split(pattern.near, 2)
        dh = [
            voltage.real * self.state.vm,
            unknowns.real * jacobian.holds_vm,
            (self._heading.conj() * (terms.own + terms.cross)).real,
            voltage.imag[..., from_bus] - voltage.imag[..., to_bus],
        ]
        return Tangent(
            du, voltage, terms, np.concatenate(dh, axis=-1), unknowns.imag[..., space.fleet.reference]
        )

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
        by_quantity, by_angle = weights.by_quantity, weights.by_quantity[..., space.angle]
        ends, buses = self.state.terms.gradient(space.pattern, self._by_end(weights, prices), prices)
        buses = buses + weights.by_voltage + by_quantity[..., space.voltage] * vm
        if by_angle.any():
            buses += 1j * space.pattern.at_buses(np.concatenate([by_angle, -by_angle], axis=-1))
        by_follower = (by_quantity[..., space.reactive] - prices.imag) * jacobian.holds_vm

        by_control = np.empty((*buses.shape[:-1], len(space.low)))
        by_control[..., space.p] = -space.fleet.worth(prices)
        by_control[..., space.q] = -prices.imag[..., space.fleet.bus]
        by_control[..., space.vm] = buses.real / vm
        self._by_devices(by_control, ends, prices.imag * vm**2)
        return jacobian.voltage_part(buses) + by_follower, (
            by_control + weights.by_control
        ) * space.is_control

    def second_order(self, weights: Weights, prices: Complexes, tangent: Tangent) -> Weights:
        """How the Lagrangian's partial derivatives change along a tangent, through the network alone.

        The `gradient` of the answer is the product of the reduced Hessian (53) with the tangent's du.
        """
        space, pattern, vm = self.space, self.space.pattern, self.state.vm
        by_end = self._by_end(weights, prices)
        ends, buses = self.state.terms.gradient(pattern, by_end, prices)
        ends_change, buses_change = tangent.terms.gradient(pattern, by_end, prices)
        # The terms are exponentials in ln V and ln tap. Going back to V and tap costs a term each.
        buses_change -= buses.real * tangent.voltage.real
        tap_change = tangent.du[..., space.devices][..., space.taps] / self._tap
        ends_change[..., self._tap_end] -= ends.real[self._tap_end] * tap_change
        by_control = np.zeros_like(tangent.du)
        self._by_devices(by_control, ends_change, 2 * prices.imag * vm**2 * tangent.voltage.real)

        # Apparent power curves across its own heading.
        across = 1j * self._heading * (self._heading.conj() * (tangent.terms.own + tangent.terms.cross)).imag
        by_entering = across * (weights.by_quantity[space.loading] / self._loading)
        return Weights(np.zeros_like(tangent.dh), by_control, by_entering, buses_change)

    @cached_property
    def _loading(self) -> Floats:
        return np.maximum(np.abs(self.state.entering), np.finfo(float).eps)

    @cached_property
    def _heading(self) -> Complexes:
        return self.state.entering / self._loading

    def _by_end(self, weights: Weights, prices: Complexes) -> Complexes:
        by_loading = weights.by_quantity[..., self.space.loading]
        return prices[..., self.space.pattern.near] + weights.by_entering + by_loading * self._heading

    def _by_devices(self, by_control: Floats, ends: Complexes, shunt_worth: Floats) -> None:
        """A tap or a shift acts on U at its from end as the opposite change of that bus's voltage (48)."""
        space, by_device = self.space, by_control[..., self.space.devices]
        if by_device.size:
            by_device[..., space.taps] = -ends.real[..., self._tap_end] / self._tap
            by_device[..., space.shifters] = -ends.imag[..., self._shifter_end]
            by_device[..., space.shunts] = -shunt_worth[..., self._shunt_bus]

    def _terms_change(self, du: Floats, voltage: Complexes) -> Terms:
        space, devices = self.space, du[..., self.space.devices]
        at_ends = voltage[..., space.pattern.near]
        at_ends[..., self._tap_end] -= devices[..., space.taps] / self._tap
        at_ends[..., self._shifter_end] -= 1j * devices[..., space.shifters]
        terms = self.state.terms.change(space.pattern, at_ends, voltage)
        terms.shunt[..., self._shunt_bus] -= (
            1j * devices[..., space.shunts] * self.state.vm[self._shunt_bus] ** 2
        )
        return terms
