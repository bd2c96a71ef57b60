"""The linear rows of one pair of an outage and a limit.

A voltage is one row. A rating holds at both ends of its branch, whose flows are nearly the same, so a pair
begins with the more loaded end, a, alone. Once the other end, b, has been the more loaded, it has a row too:

    |b| <= rating           while the rating holds
    |b| - |a| <= 0          while it gives way, so that max(|a|, |b|) - rating is paid for only once
"""

from collections.abc import Sequence
from enum import IntEnum
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from opfcore.arrays import Bools, Complexes, Floats, Ints
from opfcore.model.limits import VOLTAGE
from opfcore.problem.problem import Problem
from opfcore.security.emergency_limits import EmergencyLimits

PLACES = 2**21  # more than a network has buses or branch ends


class RowKind(IntEnum):
    VOLTAGE = 0
    FLOW = 1
    END_DIFFERENCE = 2


class Pair(NamedTuple):
    outage: int  # its row in the list
    is_flow: bool
    element: int  # the row of a branch, or else of a bus


class Row(NamedTuple):
    """s = value + by_control @ (u - at_u) + by_load @ (load - at_load)"""

    outage: int
    kind: RowKind
    place: int  # a branch's end, from ends first, or else a bus
    value: complex
    by_control: Complexes
    by_load: NDArray[np.float32]  # [real or imaginary part of s, P and Q of each bus in turn]
    at_u: Floats
    at_load: Complexes

    @property
    def key(self) -> int:
        return (len(RowKind) * self.outage + self.kind) * PLACES + self.place

    def at(self, u: Floats, load: Complexes) -> complex:
        value = self.value + complex(self.by_control @ (u - self.at_u))
        if load is not self.at_load:
            value += complex(*self.by_load @ (load - self.at_load).view(float))
        return value

    def size(self, u: Floats, load: Complexes) -> float:
        """The limited quantity."""
        value = self.at(u, load)
        return abs(value) if self.kind == RowKind.FLOW else value.real

    def less(self, other: "Row") -> "Row":
        """|s| - |s of the other|, for two flows that were linearized at one point."""
        own, theirs = (np.sign(row.value).conjugate() for row in (self, other))
        by_load = np.zeros_like(self.by_load)
        by_load[0] = [own.real, -own.imag] @ self.by_load - [theirs.real, -theirs.imag] @ other.by_load
        return self._replace(
            kind=RowKind.END_DIFFERENCE,
            value=abs(self.value) - abs(other.value),
            by_control=(own * self.by_control - theirs * other.by_control).real + 0j,
            by_load=by_load,
        )


Rows = dict[Pair, list[Row]]


def pair_size(rows: Sequence[Row], u: Floats, load: Complexes) -> float:
    """The voltage, or the flow at the more loaded end."""
    sizes = [row.size(u, load) for row in rows]
    return sizes[0] + max(sizes[1], 0) if rows[-1].kind == RowKind.END_DIFFERENCE else max(sizes)


def key_parts(problem: Problem, keys: Ints) -> tuple[Ints, Ints, Ints]:
    """Each row's outage, its kind, and the row of its branch or bus."""
    rest, place = np.divmod(keys, PLACES)
    outage, kind = np.divmod(rest, len(RowKind))
    branch = place % max(len(problem.network.branches), 1)
    return outage, kind, np.where(kind == RowKind.VOLTAGE, place, branch)


def row_prices(problem: Problem, is_flow: Bools) -> Floats:
    """Of an excess."""
    return np.where(is_flow, problem.prices.post_outage.rises[0], problem.prices.limits[VOLTAGE].rises[0])


def row_limits(problem: Problem, keys: Ints) -> tuple[Floats, Floats, Floats]:
    """The lower and the upper ones, and the price of an excess. An element that is out has no limit."""
    limits, topology = EmergencyLimits.of(problem), problem.topology
    _, kind, element = key_parts(problem, keys)
    is_voltage = kind == RowKind.VOLTAGE
    bus, branch = element[is_voltage], element[~is_voltage]
    low, high = np.full(len(keys), -np.inf), np.full(len(keys), np.inf)
    band = limits.vm_min[bus], limits.vm_max[bus]
    low[is_voltage], high[is_voltage] = np.where(topology.live_bus[bus], band, [[-np.inf], [np.inf]])
    high[~is_voltage] = np.where(topology.live_branch[branch], limits.rating[branch], np.inf)
    high[(kind == RowKind.END_DIFFERENCE) & (high < np.inf)] = 0.0
    return low, high, row_prices(problem, ~is_voltage)
