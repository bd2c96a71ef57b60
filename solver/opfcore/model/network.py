"""The network as its file gives it: tables of columns, in file order and in the file's units.

A bus is known by its number, a generator or a branch by its 1-based row. A limit that does not
exist is infinite, whatever the file wrote for it. The tables are never changed in place: derive
another network with `dataclasses.replace`.
"""

from dataclasses import dataclass, field
from enum import IntEnum

import numpy as np
from numpy.typing import ArrayLike

from opfcore.arrays import Bools, Complexes, Floats, Ints
from opfcore.model.costs import Cost


class BusKind(IntEnum):
    """What a power flow holds at a bus."""

    LOAD = 1
    GENERATOR = 2
    SLACK = 3
    ISOLATED = 4


@dataclass(frozen=True, kw_only=True, eq=False)
class Buses:
    id: Ints
    kind: Ints  # of BusKind
    p_load_mw: Floats
    q_load_mvar: Floats
    g_shunt_mw: Floats  # consumed at 1 per unit
    b_shunt_mvar: Floats  # injected at 1 per unit
    area: Ints
    vm_pu: Floats
    va_deg: Floats
    base_kv: Floats  # zero when unknown
    vm_min_pu: Floats
    vm_max_pu: Floats
    name: tuple[str, ...] | None = None
    coordinates: Floats | None = None  # a row for each bus: east, north

    def __len__(self) -> int:
        return len(self.id)

    def rows(self, ids: ArrayLike) -> Ints:
        """The 0-based row of each bus number, or -1 where there is no such bus."""
        wanted = np.asarray(ids, dtype=np.int64)
        order = np.argsort(self.id, kind="stable")
        found = order[np.minimum(np.searchsorted(self.id[order], wanted), len(order) - 1)]
        return np.where(self.id[found] == wanted, found, -1)


@dataclass(frozen=True, kw_only=True, eq=False)
class Gens:
    bus: Ints
    p_mw: Floats
    q_mvar: Floats
    vm_pu: Floats
    p_min_mw: Floats
    p_max_mw: Floats
    q_min_mvar: Floats
    q_max_mvar: Floats
    in_service: Bools
    cost: tuple[Cost, ...] | None = None  # $/h against MW
    q_cost: tuple[Cost, ...] | None = None  # $/h against MVAr
    # For a dispatchable load, the MVAr that go with each MW; NaN for any other unit.
    q_per_p: Floats | None = None
    name: tuple[str, ...] | None = None

    def __len__(self) -> int:
        return len(self.bus)


@dataclass(frozen=True, kw_only=True, eq=False)
class TapRanges:
    """What a file says of its tap changers: a row for each branch, NaN where it says nothing."""

    min: Floats
    max: Floats
    steps: Ints  # zero when continuous


@dataclass(frozen=True, kw_only=True, eq=False)
class Branches:
    """Pi sections, each behind an ideal transformer at its from end."""

    from_bus: Ints
    to_bus: Ints
    r_pu: Floats
    x_pu: Floats
    b_pu: Floats  # total charging, half at each end
    rate_mva: Floats
    tap: Floats  # one for a line
    shift_deg: Floats
    is_transformer: Bools
    in_service: Bools
    angle_min_deg: Floats
    angle_max_deg: Floats
    # Further shunt admittance at each end of the pi section, such as magnetizing current.
    y_from_pu: Complexes | None = None
    y_to_pu: Complexes | None = None
    tap_ranges: TapRanges | None = None
    name: tuple[str, ...] | None = None

    def __len__(self) -> int:
        return len(self.from_bus)


@dataclass(frozen=True, kw_only=True, eq=False)
class DcLines:
    """DC lines in service, held at their schedule."""

    from_bus: Ints
    to_bus: Ints
    p_from_mw: Floats  # taken from the from bus
    p_to_mw: Floats  # delivered to the to bus
    q_from_mvar: Floats  # injected at the from bus
    q_to_mvar: Floats  # injected at the to bus


@dataclass(frozen=True, kw_only=True, eq=False)
class Network:
    name: str
    base_mva: float
    buses: Buses = field(repr=False)
    gens: Gens = field(repr=False)
    branches: Branches = field(repr=False)
    dc_lines: DcLines | None = field(default=None, repr=False)
    warnings: tuple[str, ...] = ()  # what the reader changed or did not carry over
    # The tables of a MATPOWER source, a row for each column, so that writing keeps what the model omits.
    matpower_columns: dict[str, Floats] | None = field(default=None, repr=False)
