"""What a caller may add to a problem to steer it by a linear model, as secure dispatch does."""

from typing import NamedTuple

import numpy as np

from opfcore.arrays import Bools, Complexes, Floats, Ints


class CouplingRows(NamedTuple):
    """Limits on s = constant + slope @ [P of each unit, V of each of `buses`], in per unit.

    A circle is a flow, with |s| <= high. Any other row is a voltage, with low <= Re s <= high. All give way
    at their price, whatever the mode, and none is a violation in a result.
    """

    key: Ints  # from 0 to 2**48, and unique: a row keeps its multiplier from problem to problem by its key
    is_circle: Bools
    buses: Ints  # 0-based rows, each once
    slope: Complexes
    constant: Complexes
    low: Floats  # -inf for a circle
    high: Floats
    # A column for each step of the price: penalty = sum of rise * max(excess - start, 0), in the objective's
    # units. The first step starts at zero, and a later one that is not used has no rise.
    starts: Floats
    rises: Floats

    def values(self, p: Floats, vm: Floats) -> Complexes:
        """`vm` is that of `buses`."""
        return self.constant + self.slope @ np.append(p, vm)

    def has_limits_of(self, other: "CouplingRows") -> bool:
        """Whether the two differ only in their slopes and constants."""
        names = set(self._fields) - {"slope", "constant"}
        return self is other or all(np.array_equal(getattr(self, n), getattr(other, n)) for n in names)


class Damping(NamedTuple):
    """Adds weight * (control - centre)^2 to the objective, for each unit's P and each bus's V."""

    p_weight: Floats
    p: Floats
    vm_weight: Floats
    vm: Floats
