"""What the kernels read and write. Powers are in per unit, and buses are in the order of elimination.

The origin is the power flow before any outage, with no reactive limits. A lane's state is its change
from there, which keeps enough digits in single precision:

    V = V0 (1 + e) exp(j (theta0 + theta))

A stiff branch, of tiny impedance, would magnify even their rounding. So its buses keep that as a residue.
"""

from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from opfcore.arrays import Bools, Floats, Ints
from opfcore.linalg.lanes import LANES, LaneArray, Masks, empty_lanes

Records = NDArray[Any]

MAX_SPLITS = 8  # new islands that one outage may make in a lane
NOT_LIVE, SPECIAL = -1, -2  # in place of an element's place: its loss changes nothing, or needs a full flow

# "r" and "c" are real and complex numbers in the lanes' precision. Ranges run from `first_` to `end_`.
_FIELDS = {
    # What each iteration reads of a bus: its mismatch is constant + linear e + quadratic e (2 + e).
    "terms": {"constant": "c", "linear": "c", "quadratic": "c", "loss_factor": "c", "is_stiff": "?"},
    "buses": {
        "row": "u4", "island": "i4", "first_link": "u4", "end_link": "u4",
        "vm": "f8", "vm_low": "r", "vm_high": "r",  # the range beyond which it is listed
        "lost_load": "f8", "lost_gen": "f8",  # if it dies
        "holds_va": "?", "holds_vm": "?",
        "is_special": "?",  # an outage that splits it off needs a full flow
    },
    # The live ones. `cross` is that of `PowerTerms`.
    "branches": {"from_bus": "u4", "to_bus": "u4", "cross_from": "c", "cross_to": "c", "is_stiff": "?"},
    "flows": {
        "row": "u4", "slot": "u4", "from_end": "c", "to_end": "c",
        "weight": "r", "listed": "r",  # 1 / rating^2, and the square of the flow beyond which it is listed
    },
    "links": {"bus": "u4", "branch": "u4"},  # each bus's neighbours
    # The live ones, by bus. A unit's output is target + move; the move is within -down and up.
    "units": {
        "row": "u4", "bus": "u4", "plant": "i4", "first_line": "u4", "end_line": "u4",
        "target": "f8", "move": "r", "up": "r", "down": "r",
        "weight": "r", "gain": "r",  # in its pool, or zero; what its power is worth at the reference
        "q": "r",  # of one that holds no voltage
        "p_min": "f8", "p_max": "f8", "q_min": "f8", "q_max": "f8", "p_low": "f8", "p_high": "f8",
        "before": "f8", "capacity": "f8", "lost_load": "f8", "lost_gen": "f8",
        "forms_grid": "?", "balances": "?", "is_declared": "?",  # the last: its bus is a slack in the case
    },
    "lines": {"sign": "f8", "slope": "f8", "bound": "f8"},  # of capability curves
    # Each bus with units that hold a voltage, by pilot. Its group is empty unless it is in `Sharing`.
    "plants": {
        "bus": "u4", "pilot": "u4", "first_unit": "u4", "end_unit": "u4", "first_member": "u4",
        "end_member": "u4", "offset": "r", "weight": "r",
        "own_setpoint": "r",  # its e once it is cut off from its pilot
        "q_tolerance": "f8", "vm_tolerance": "f8",
    },
    # Those that follow are of each lane.
    "islands": {
        "origin": "i4", "size": "i4", "reference": "i4",  # -1 for one that is dead
        "is_cut_off": "?", "is_pinned": "?",  # the latter: its reference has no reactive limits any more
        "changes": "i4", "holders": "i4", "balancing_unit": "i4", "first_row": "i8", "rank": "f8",
        "before": "f8", "now": "f8", "capacity": "f8",
    },
    "types": {"side": "i1", "new_side": "i1", "returns": "i1", "low": "f8", "high": "f8"},  # as in `BusTypes`
}  # fmt: skip


@cache
def record_type(table: str, precision: type) -> np.dtype:
    kinds = {"r": np.dtype(precision), "c": np.result_type(precision, np.complex64)}
    return np.dtype([(name, kinds.get(kind, kind)) for name, kind in _FIELDS[table].items()], align=True)


class Origin(NamedTuple):
    terms: Records
    buses: Records
    branches: Records
    flows: Records
    links: Records
    units: Records
    lines: Records
    plants: Records
    islands: Records
    weights: NDArray[np.floating]  # of each bus: 1 / the mismatch that may remain
    step_tolerance: float
    first_bus: int  # among the `quantities`
    first_gen: int
    shares: bool
    switches: bool
    on_current: bool
    has_groups: bool
    has_dc_ties: bool  # DC lines between islands, which a full flow may cut back


class Batch(NamedTuple):
    """The state of sixteen outages."""

    voltage: LaneArray  # theta and e of each bus
    residue: LaneArray  # what is to be added to them, at a stiff bus
    vector: LaneArray  # its mismatch in P and Q; after a solve, the step that is to be taken off `voltage`
    loss_factors: LaneArray  # of its P and Q, in Newton's method
    island: LaneArray  # of each bus
    move: LaneArray  # of each unit
    gain: LaneArray
    limited_q: LaneArray  # what each plant gives at a reactive limit; else zero
    dead: Masks  # of each bus
    opened: Masks  # of each branch
    stopped: Masks  # of each unit
    balances: Masks  # of each unit: it takes its slack bus's balance
    running: Masks  # of each plant: it has a unit that can hold a voltage
    follows: Masks  # of each plant: it gives its share to its group
    spent: Masks  # of each island: its pool has no room left
    islands: Records
    island_count: Ints
    types: Records
    queues: Ints  # for the searches from a branch's two ends
    seen: Ints

    @classmethod
    def empty(cls, origin: Origin) -> "Batch":
        precision: type = origin.weights.dtype.type
        islands = len(origin.islands) + MAX_SPLITS
        buses, branches, units, plants = map(
            len, (origin.buses, origin.branches, origin.units, origin.plants)
        )
        lanes: Any = (
            empty_lanes(rows, precision) for rows in (*[2 * buses] * 4, buses, units, units, plants)
        )
        masks = (np.zeros(n, np.uint16) for n in (buses, branches, units, units, plants, plants, islands))
        rest = (
            np.zeros((LANES, islands), record_type("islands", precision)),
            np.zeros(LANES, np.int64),
            np.zeros((LANES, plants), record_type("types", precision)),
            np.zeros((2, buses), np.int64),
            np.zeros(buses, np.int64),
        )
        return cls._make([*lanes, *masks, *rest])


class Job(NamedTuple):
    """Outages, as `Members` with places for rows, and the arrays of their `Findings`."""

    branch_start: Ints
    branches: Ints
    unit_start: Ints
    units: Ints
    done: Bools  # solved, or found to have no power flow
    figures: Floats
    outage: Ints
    place: Ints
    value: Floats
