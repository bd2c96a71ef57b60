"""The arrays that the kernels share. Buses are in elimination order; all is per unit and radians.

Each bus has four unknowns: angle, voltage, real price and reactive price. Everything that can have a
limit is a *quantity* in one vector x:

    | voltages | injections | devices | angle across each branch | flow at its from end | at its to end |
    |<---------- variables ---------->|<------------------ derived from them --------------------------->|

The injections are the units' P and Q; then, as the regime needs them, the DC lines' ends, each island's
sink, each bus's shedding, the last resorts, and each branch's priced overload. After the flows come the
values of the links and of the coupling rows, which the kernels take as given.

A flow is |S|^2 / (2 rate) up to the rating and |S| - rate/2 beyond: smooth at zero, with the true excess.
Where ratings are on current, S / V stands for S.
"""

from typing import NamedTuple

import numpy as np

from opfcore.arrays import Bools, Floats, Indices, Ints


class GridArrays(NamedTuple):
    ends: Indices  # of each branch: from, to
    slot: Indices  # the block that couples its ends
    admittance: Floats  # g and b in series; then with the from end's shunt; then with the to end's
    inverse_rate: Floats  # zero where there is no rating
    setting: Floats  # 1/tap and shift; a device's entry follows its variable
    diagonal: Indices  # of each bus: its block
    shunt: Floats  # g and b
    demand: Floats  # P and Q
    dead: Indices  # buses that no unit reaches
    references: Indices  # the last bus of each island, whose angle stays
    on_current: bool  # the ratings are


class Injections(NamedTuple):
    """Powers that enter one bus: a unit's P or Q, a segment of either, or load that is shed."""

    bus: Indices
    share: Floats  # the P and Q that one unit of it injects
    cost: Floats  # polynomial coefficients, the constant first


class DeviceArrays(NamedTuple):
    """Taps, shifters and switched shunts."""

    kind: Ints
    place: Indices  # its branch, or its bus
    partner: Ints  # for a shifter, the tap on the same branch; else -1


class VariableBounds(NamedTuple):
    """What a variable may never leave (16)."""

    low: Floats
    high: Floats
    held: Bools


class Iterate(NamedTuple):
    va: Floats
    price: Floats  # the multipliers of each bus's P and Q balance
    x: Floats


class Evaluation(NamedTuple):
    """The conditions (8), (10) and (11) at a point."""

    cosine: Floats  # of each bus's angle
    sine: Floats
    cross: Floats  # of each branch: u v cos(delta) and u v sin(delta)
    flow: Floats  # P and Q into its from end, then into its to end
    slope: Floats  # of the objective, by each variable
    curvature: Floats
    bus_residual: Floats  # the Lagrangian's gradient by a bus's four unknowns
    residual: Floats  # and by each injection and device, at its place in x
    flow_price: Floats  # of each branch: the multiplier on the P into its from end; empty with no interfaces


class Duals(NamedTuple):
    """The inequalities, eliminated onto each quantity:  d(multiplier) = weight * dx + offset."""

    multiplier: Floats  # the sum of its limits' z, signed
    weight: Floats  # the barrier's diagonal in the matrix
    offset: Floats


class KktFactors(NamedTuple):
    """The factored matrix, and how what was eliminated from it follows the bus unknowns."""

    blocks: Floats
    inverse_pivot: Floats  # of each injection and device, at its place in x: 1/pivot, or zero if it is held
    coupling: Floats  # of each device: its column, at its from bus and at its to bus
    link: Floats  # its multiple of its partner's column
    device_slope: Floats  # its branch's from flow and to flow, by it
    flow_slope: Floats  # of each branch: each end's flow by angle, from voltage and to voltage
    difference_weight: Floats  # of each branch: on its from flow less its to flow; see `kkt/overloads.py`


class Direction(NamedTuple):
    bus: Floats
    x: Floats


def empty_evaluation(buses: int, branches: int, variables: int, has_interfaces: bool) -> Evaluation:
    shapes: tuple[int | tuple[int, int], ...]
    shapes = buses, buses, (branches, 2), (branches, 4), variables, variables, (buses, 4), variables
    return Evaluation(*(np.zeros(shape) for shape in (*shapes, branches * has_interfaces)))
