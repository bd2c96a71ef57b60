"""The power flow equations (2, 3), branch end by branch end, and their derivatives.

Arrays over ends list the from ends, then the to ends. U is the voltage that the pi section sees at an
end, behind the ideal transformer. The power that enters an end has two parts:

    S = own + cross      own = conj(series + y_end) |U|^2      cross = -U conj(series U_other)

A change of voltage is written as in (43), in one complex number: dw = dV/V + j dtheta. A derivative by
a complex quantity holds the one by its real part, plus j times the one by its imaginary part.
Wherever a change or a weight is passed, it may have a leading axis, to treat many at once.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from opfcore.arrays import Complexes, Floats, Ints
from opfcore.grid.circuit import Circuit
from opfcore.grid.loads import VoltageDependence


class BusGraph:
    """Which bus each branch end is at. An outage does not change it."""

    def __init__(self, bus_count: int, from_bus: Ints, to_bus: Ints) -> None:
        self.bus_count, self.branch_count = bus_count, len(from_bus)
        self.near, self.far = np.concatenate([from_bus, to_bus]), np.concatenate([to_bus, from_bus])
        ends = np.arange(len(self.near))
        self.other = np.roll(ends, self.branch_count)
        self.at_buses = Summation(self.near, bus_count)


def add_up(group: Ints, values: Floats, count: int) -> Floats:
    """The sum of the values in each of `count` groups."""
    return np.asarray(np.bincount(group, values, count), dtype=float)


class Summation:
    """`add_up` for groups that stay the same, and complex values that may have a leading axis."""

    def __init__(self, group: Ints, count: int) -> None:
        members, self._size = np.arange(len(group)), 2 * count
        self._parts = (2 * group.astype(np.int64)[:, None] + np.arange(2)).ravel()  # real, imaginary
        self._matrix = csr_array((np.ones(len(group), complex), (group, members)), shape=(count, len(group)))

    def __call__(self, values: NDArray[Any]) -> Complexes:
        if values.ndim == 1:  # a sparse product takes longer to call than this does to run
            parts = np.ascontiguousarray(values, dtype=complex).view(float)
            return add_up(self._parts, parts, self._size).view(complex)
        total: Complexes = (self._matrix @ values.T).T
        return total


class PowerTerms(NamedTuple):
    """The parts of the equations, or their changes."""

    own: Complexes  # of each end
    cross: Complexes
    shunt: Complexes  # of each bus; for its load, half the derivative by ln V

    def change(self, graph: BusGraph, at_ends: Complexes, at_buses: Complexes) -> "PowerTerms":
        """Their first-order changes, for dw of each end's U and of each bus."""
        return PowerTerms(
            2 * self.own * at_ends.real,
            self.cross * (at_ends + at_ends[..., graph.other].conj()),
            2 * self.shunt * at_buses.real,
        )

    def gradient(self, graph: BusGraph, by_end: Complexes, by_bus: Complexes) -> tuple[Complexes, Complexes]:
        """The transpose of `change`: from derivatives by the powers to those by dw of ends and buses."""
        turned = by_end * self.cross.conj()
        ends = 2 * (by_end.conj() * self.own).real + turned + turned[..., graph.other].conj()
        return ends, graph.at_buses(ends) + 2 * (by_bus.conj() * self.shunt).real


class Equations:
    """The equations of one circuit, with the part of the loads that changes with voltage."""

    def __init__(
        self, graph: BusGraph, circuit: Circuit, dependence: VoltageDependence | None = None
    ) -> None:
        self.graph, self.circuit, self.dependence = graph, circuit, dependence
        self._ratio = np.concatenate([np.exp(-1j * circuit.shift) / circuit.tap, np.ones(len(circuit.tap))])
        self._series = np.concatenate([circuit.series, circuit.series])
        self._y_end = np.concatenate([circuit.y_from, circuit.y_to])

    def at(self, vm: Floats, va: Floats) -> "State":
        near = (vm * np.exp(1j * va))[self.graph.near] * self._ratio
        far = near[self.graph.other]
        # The difference comes first: own + cross would lose digits on a branch of tiny impedance.
        entering = near * (self._series * (near - far) + self._y_end * near).conj()
        shunt = self.circuit.y_bus.conj() * vm**2
        leaving = self.graph.at_buses(entering) + shunt
        if self.dependence:
            leaving += self.dependence.rise(vm)
            shunt += self.dependence.slope(vm) * vm / 2
        return State(self, vm, va, entering, leaving, near, shunt)


@dataclass(frozen=True, eq=False)
class State:
    """Voltages, and the powers that they drive."""

    equations: Equations
    vm: Floats
    va: Floats
    entering: Complexes  # each branch end
    leaving: Complexes  # each bus, into its branches and its shunt
    _near: Complexes
    _shunt: Complexes

    @cached_property
    def terms(self) -> PowerTerms:
        far = self._near[self.equations.graph.other]
        cross = -self._near * (self.equations._series * far).conj()
        return PowerTerms(self.entering - cross, cross, self._shunt)
