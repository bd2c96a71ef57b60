"""The network as its file gives it: tables of columns, in file order and in the file's units.

A bus is known by its number, any other element by its 1-based row. A limit that does not exist is
infinite, whatever the file wrote for it. A column that is None says nothing of any row. The tables are
never changed in place: derive another network with `dataclasses.replace`.
"""

from dataclasses import dataclass, field
from enum import IntEnum

import numpy as np
from msgspec import Struct
from numpy.typing import ArrayLike

from opfcore.arrays import Bools, Complexes, Floats, Ints
from opfcore.model.costs import Cost


class BusKind(IntEnum):
    """What a power flow holds at a bus."""

    LOAD = 1
    GENERATOR = 2
    SLACK = 3
    ISOLATED = 4


class InjectionKind(IntEnum):
    """What a row of `Gens` or of `Loads` is."""

    UNIT = 0  # a machine, or an external grid
    LOAD = 1
    STATIC_GENERATOR = 2
    STORE = 3
    COMPENSATOR = 4  # reactive power only, such as an SVC or a STATCOM
    CONVERTER = 5  # the reactive power of one end of a DC line


class SwitchPlace(IntEnum):
    """Where a switch is on its branch."""

    WHOLE = 0  # the branch is the switch
    FROM_END = 1
    TO_END = 2


@dataclass(frozen=True, kw_only=True, eq=False)
class TapRanges:
    """The range of a device, with a row for each row of its table; NaN where the file says nothing."""

    min: Floats
    max: Floats
    steps: Ints  # evenly spaced positions from min to max; zero when continuous
    # The file's own numbers for the first and the last of those positions. They may count down.
    position_at_min: Floats | None = None
    position_at_max: Floats | None = None


@dataclass(frozen=True, kw_only=True, eq=False)
class ZipShares:
    """Each row's power is its value at 1 per unit, times 1 + current (V - 1) + impedance (V^2 - 1)."""

    p_current: Floats
    p_impedance: Floats
    q_current: Floats
    q_impedance: Floats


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
    load_vm_pu: Floats | None = None  # at which a load that depends on voltage has that power; else 1
    held_b_mvar: Floats | None = None  # where a shunt that is a control must stay; NaN if it is free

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
    kind: Ints | None = None  # of InjectionKind; else LOAD where there is a q_per_p, and UNIT elsewhere
    # Whether it holds vm_pu, or else q_mvar; without it, all do but loads, static generators and stores.
    # In a power flow, none does at a bus of kind LOAD.
    holds_voltage: Bools | None = None
    forms_grid: Bools | None = None  # it can energize an island and be its slack; without it, a UNIT can
    regulated_bus: Ints | None = None  # the bus that vm_pu is for; else its own
    q_share: Floats | None = None  # its weight among those that hold one voltage; NaN to share by range
    # What an optimizer must keep as scheduled: p_mw, within its limits, and vm_pu, whatever the bus's.
    fixed_p: Bools | None = None
    fixed_vm: Bools | None = None
    # While it is in service, these narrow the limits of the bus that it regulates.
    vm_min_pu: Floats | None = None
    vm_max_pu: Floats | None = None
    # Further reactive limits: (MW, least MVAr, most MVAr) by rising MW; no points for no curve.
    # Each segment is a straight limit that goes on beyond its ends.
    capability: tuple[tuple[tuple[float, float, float], ...], ...] | None = None
    ramp_mw_per_min: Floats | None = None
    zip_shares: ZipShares | None = None  # of p_mw and q_mvar in a power flow; a setpoint is the power itself
    cost_per_mwh: Floats | None = None  # one price in place of the curve; NaN to keep the curve
    # Where a control must stay; NaN if it is free. The voltage is held for all the units that share it.
    held_p_mw: Floats | None = None
    held_q_mvar: Floats | None = None  # of a unit that holds no voltage
    held_vm_pu: Floats | None = None

    def __len__(self) -> int:
        return len(self.bus)


@dataclass(frozen=True, kw_only=True, eq=False)
class Loads:
    """The loads, static generators and stores that make up the buses' loads, which include them.

    The bus's load is what counts. Where it differs from their sum, those of kind LOAD share the
    difference by their size.
    """

    bus: Ints
    name: tuple[str, ...]
    kind: Ints  # of InjectionKind
    p_mw: Floats  # drawn at 1 per unit: negative for generation, and zero when out of service
    q_mvar: Floats
    zip_shares: ZipShares | None = None

    def __len__(self) -> int:
        return len(self.bus)


@dataclass(frozen=True, kw_only=True, eq=False)
class SwitchedShunts:
    """At most one for each bus. Values are MVAr injected at 1 per unit."""

    bus: Ints
    name: tuple[str, ...]
    b_mvar: Floats  # at its present position; the bus's b_shunt_mvar includes it
    ranges: TapRanges

    def __len__(self) -> int:
        return len(self.bus)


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
    shift_ranges: TapRanges | None = None  # in degrees
    rate_b_mva: Floats | None = None  # the second and third ratings
    rate_c_mva: Floats | None = None
    # Branches with the same text here are one device, such as a three-winding transformer; "" for none.
    group: tuple[str, ...] | None = None
    is_jumper: Bools | None = None  # its file takes it for having no impedance, though it has a little
    rate_emergency_mva: Floats | None = None  # after an outage; NaN for what the settings derive
    # Where a tap or a shifter that is a control must stay; NaN if it is free.
    held_tap: Floats | None = None
    held_shift_deg: Floats | None = None
    circuit: tuple[str, ...] | None = None  # PSS/E's identifier among the branches between the same buses

    def __len__(self) -> int:
        return len(self.from_bus)


@dataclass(frozen=True, kw_only=True, eq=False)
class Switches:
    """A branch that is open at one end carries nothing through, but draws its charging at the other."""

    name: tuple[str, ...]
    branch: Ints
    place: Ints  # of SwitchPlace
    closed: Bools  # for a WHOLE branch this only repeats its in_service

    def __len__(self) -> int:
        return len(self.branch)


@dataclass(frozen=True, kw_only=True, eq=False)
class DcLines:
    """A DC line keeps its schedule, unless the settings make it a control.

    Its losses are p_from_mw - p_to_mw at the schedule, and rise by loss_share for each further MW of
    |p_from_mw|. An end's reactive power is that of its converter if `Gens` has one, or else follows from
    the columns here: it holds its voltage within its range, or without a voltage gives its q_mvar.
    """

    from_bus: Ints
    to_bus: Ints
    p_from_mw: Floats  # taken from the from bus
    p_to_mw: Floats  # delivered to the to bus
    q_from_mvar: Floats  # injected at the from bus
    q_to_mvar: Floats  # injected at the to bus
    in_service: Bools | None = None
    name: tuple[str, ...] | None = None
    p_min_mw: Floats | None = None  # of p_from_mw
    p_max_mw: Floats | None = None
    loss_share: Floats | None = None
    vm_from_pu: Floats | None = None  # NaN for an end that holds no voltage
    vm_to_pu: Floats | None = None
    q_from_min_mvar: Floats | None = None
    q_from_max_mvar: Floats | None = None
    q_to_min_mvar: Floats | None = None
    q_to_max_mvar: Floats | None = None
    from_gen: Ints | None = None  # the id of the end's CONVERTER, which runs only with the line; else 0
    to_gen: Ints | None = None

    def __len__(self) -> int:
        return len(self.from_bus)


class Interface(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """A soft limit on the sum of the real power into some branches' from ends. A minus sign reverses one.

    A branch that is open at either end adds nothing.
    """

    name: str
    branches: tuple[int | str, ...]  # ids; in settings, names too
    min_mw: float = -np.inf
    max_mw: float = np.inf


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
    loads: Loads | None = field(default=None, repr=False)
    switches: Switches | None = field(default=None, repr=False)
    switched_shunts: SwitchedShunts | None = field(default=None, repr=False)
    interfaces: tuple[Interface, ...] = field(default=(), repr=False)
    # Of a PowSyBl source: the name of each element that does not go by its id.
    names_by_id: dict[str, str] | None = field(default=None, repr=False)
