"""What a caller may add to a problem to steer it by a linear model, as secure dispatch does.

Both kinds are stated on one vector of controls, in per unit and radians:

    u = [P of each unit, Q of each unit, V of each bus, devices, P of each DC line]
"""

from typing import NamedTuple

import numpy as np

from opfcore.arrays import Bools, Complexes, Floats, Ints
from opfcore.model.network import Network


class ControlPlaces(NamedTuple):
    """Where each part of u is."""

    p: slice
    q: slice
    vm: slice
    devices: slice
    dc: slice

    @classmethod
    def of(cls, network: Network, devices: int) -> "ControlPlaces":
        units, lines = len(network.gens), len(network.dc_lines or ())
        edges = np.cumsum([0, units, units, len(network.buses), devices, lines]).tolist()
        return cls(*map(slice, edges, edges[1:]))


class CouplingRows(NamedTuple):
    """Limits on s = constant + slope @ u[controls].

    A circle is a flow, with |s| <= high. Any other row has low <= Re s <= high. All give way at their price,
    whatever the mode, and none is a violation in a result.
    """

    key: Ints  # from 0 to 2**48, and unique: a row keeps its multiplier from problem to problem by its key
    is_circle: Bools
    bus: Ints  # the row of one that is near it, whose prices are a guide to its own
    controls: Ints  # places in u, rising
    slope: Complexes
    constant: Complexes
    low: Floats  # -inf for a circle
    high: Floats
    price: Floats  # of the excess, in the objective's units

    def values(self, u: Floats) -> Complexes:
        return self.constant + self.slope @ u[self.controls]

    def excess(self, u: Floats) -> Floats:
        """Negative within the limits."""
        values = self.values(u)
        size = np.where(self.is_circle, np.abs(values), values.real)
        return np.maximum(size - self.high, self.low - size)

    def has_limits_of(self, other: "CouplingRows") -> bool:
        """Whether the two differ only in their slopes and constants."""
        pairs = zip(self._fields, self, other, strict=True)
        return all(a is b or name in ("slope", "constant") or np.array_equal(a, b) for name, a, b in pairs)


class Damping(NamedTuple):
    """Adds weight * (u - centre)^2 to the objective."""

    weight: Floats
    centre: Floats
