"""Elements one at a time, as a reader finds them. `columns` turns them into the model's tables."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from opfcore.model.costs import Cost
from opfcore.model.network import BusKind, InjectionKind, SwitchPlace

Curve = tuple[tuple[float, float, float], ...]  # MW, least MVAr, most MVAr
Shares = tuple[complex, complex]  # of constant current and impedance: P's is the real part, Q's the other


class Range(NamedTuple):
    """A row of `TapRanges`."""

    min: float = math.nan
    max: float = math.nan
    steps: int = 0
    position_at_min: float = math.nan
    position_at_max: float = math.nan

    def scaled(self, factor: float) -> "Range":
        low, high, steps, first, last = self
        if factor < 0:
            return Range(high * factor, low * factor, steps, last, first)
        return Range(low * factor, high * factor, steps, first, last)

    def moved(self, offset: float) -> "Range":
        return self._replace(min=self.min + offset, max=self.max + offset)


NO_RANGE = Range()


@dataclass(slots=True, kw_only=True)
class Bus:
    id: int
    name: str
    base_kv: float
    kind: int = BusKind.LOAD
    area: int = 1
    vm_pu: float = 1.0
    va_deg: float = 0.0
    vm_min_pu: float = -math.inf
    vm_max_pu: float = math.inf
    load_mva: complex = 0j  # the sum of its loads
    shunt_mva: complex = 0j  # consumed at 1 per unit
    coordinates: tuple[float, float] = (math.nan, math.nan)


@dataclass(slots=True, kw_only=True)
class LoadRow:
    bus: int
    name: str
    kind: int
    power_mva: complex  # drawn at 1 per unit
    zip_shares: Shares = (0j, 0j)


@dataclass(slots=True, kw_only=True)
class SwitchedShunt:
    bus: int
    name: str
    b_mvar: float
    range: Range


@dataclass(slots=True, kw_only=True)
class Gen:
    bus: int
    name: str
    in_service: bool
    vm_pu: float
    p_mw: float = 0.0
    q_mvar: float = 0.0
    p_min_mw: float = 0.0
    p_max_mw: float = 0.0
    q_min_mvar: float = -math.inf
    q_max_mvar: float = math.inf
    cost: Cost | None = None
    q_cost: Cost | None = None
    kind: int = InjectionKind.UNIT  # which also says whether it can form a grid
    holds_voltage: bool = True
    regulated_bus: int | None = None  # if not its own
    q_share: float = math.nan
    fixed_p: bool = False
    fixed_vm: bool = False
    vm_min_pu: float = -math.inf
    vm_max_pu: float = math.inf
    capability: Curve = ()
    zip_shares: Shares = (0j, 0j)


@dataclass(slots=True, kw_only=True)
class Branch:
    """A pi section between two ideal transformers, whose ratios are in per unit of their buses."""

    from_bus: int
    to_bus: int
    name: str
    in_service: bool
    z: complex
    b_pu: float = 0.0
    y_from: complex = 0j
    y_to: complex = 0j
    rate_mva: float = math.inf  # zero is no limit either
    rate_b_mva: float = math.inf
    rate_c_mva: float = math.inf
    is_transformer: bool = False
    is_jumper: bool = False
    from_ratio: float = 1.0
    to_ratio: float = 1.0
    shift_deg: float = 0.0
    from_range: Range = NO_RANGE  # of from_ratio
    shift_range: Range = NO_RANGE
    group: str = ""
    circuit: str = ""

    def turn_round(self) -> None:
        self.from_bus, self.to_bus = self.to_bus, self.from_bus
        self.y_from, self.y_to = self.y_to, self.y_from
        self.from_ratio, self.to_ratio = self.to_ratio, self.from_ratio
        self.shift_deg, self.shift_range = -self.shift_deg, self.shift_range.scaled(-1)


@dataclass(slots=True, kw_only=True)
class Switch:
    name: str
    branch: int  # its id
    closed: bool
    place: int = SwitchPlace.WHOLE


@dataclass(slots=True, kw_only=True)
class DcEnd:
    bus: int
    power_mva: complex = 0j  # injected at the bus
    gen: int = 0  # the id of its converter, if that is a unit; then the rest is not used
    vm_pu: float = math.nan
    q_range_mvar: tuple[float, float] | None = None  # if it is not fixed


@dataclass(slots=True, kw_only=True)
class DcLineRow:
    name: str
    in_service: bool
    ends: tuple[DcEnd, DcEnd]
    p_min_mw: float = 0.0  # these are widened to take in the schedule
    p_max_mw: float = 0.0
    loss_share: float = 0.0
