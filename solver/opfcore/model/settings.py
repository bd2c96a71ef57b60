"""What to optimize, with which controls, by which method. These are also the tables of the TOML file."""

from typing import Literal

from msgspec import Struct, field

from opfcore.model.names import Reference
from opfcore.model.network import Interface

MethodName = Literal[
    "newton", "gradient", "optimum-gradient", "partan", "diagonal", "mixed", "quasi-newton", "fixed-hessian"
]
ObjectiveName = Literal["cost", "losses"]

OUTAGE_SETS = ("branches", "gens", "dc_lines", "branch_pairs")
_OUTAGE_ELEMENTS = ("branch:", "gen:", "dc_line:")


class SettingsTable(Struct, frozen=True, forbid_unknown_fields=True):
    """A group of settings, in which an unknown key is an error."""


Price = float | tuple[tuple[float, float], ...]  # or steps of (excess from which it applies, price)


class Prices(SettingsTable, frozen=True, kw_only=True):
    """What an excess adds to the objective: $/h, or MW for losses. One that is not given has a default."""

    overload: Price | None = None  # for each MVA at the more loaded end; steps by share of the rating
    voltage: Price | None = None  # for each per unit
    angle: Price | None = None  # for each degree
    unserved: Price | None = None  # for each MW; steps by share of the bus's load
    post_outage: float | None = None  # for each MVA above an emergency rating, for each outage and branch
    interface: Price | None = None  # for each MW


class Penalty(SettingsTable, frozen=True, kw_only=True):
    """How limits give way. In mode `priced`, wherever that is cheaper; otherwise only if some must.

    In mode `fixed`, a kind with a factor s gives way by s * excess^2 (20), with the excess in per unit or
    radians and the objective in $/h, or per unit for losses.
    """

    mode: Literal["adaptive", "fixed", "priced"] = "adaptive"
    voltage: float | None = None
    reactive: float | None = None
    overload: float | None = None
    angle: float | None = None
    prices: Prices = Prices()


class Tap(SettingsTable, frozen=True, kw_only=True):
    """Makes a branch's ratio a control. Without `min` and `max`, the range is the case file's."""

    branch: Reference
    min: float | None = None
    max: float | None = None
    steps: int | None = None  # positions from min to max; continuous without it


class Shifter(SettingsTable, frozen=True, kw_only=True):
    """Makes a branch's phase shift a control."""

    branch: Reference
    min_deg: float
    max_deg: float
    steps: int | None = None


class Shunt(SettingsTable, frozen=True, kw_only=True):
    """A switched shunt, added to the bus's fixed one; MVAr injected at 1 per unit."""

    bus: Reference
    min_mvar: float
    max_mvar: float
    steps: int | None = None


class DcLine(SettingsTable, frozen=True, kw_only=True):
    """Makes the power that a DC line takes at its from end a control, within the case file's range too."""

    id: Reference
    min_mw: float | None = None
    max_mw: float | None = None


class Unit(SettingsTable, frozen=True, kw_only=True):
    """How one generator takes part."""

    id: Reference
    control: Literal["voltage", "reactive"] = "voltage"
    hold: bool = False  # keep its real power, and its voltage or reactive output, as scheduled


class UnitCost(SettingsTable, frozen=True, kw_only=True):
    """Supplies or replaces a generator's cost curve, in $/h against MW. Give one of the two forms."""

    gen: Reference
    polynomial: tuple[float, ...] | None = None  # the highest power first
    points: tuple[tuple[float, float], ...] | None = None  # (MW, $/h) by rising MW, on a convex curve


class Tie(SettingsTable, frozen=True, kw_only=True):
    """Holds the angle across a branch, from end less to end, near a value. It is a soft limit."""

    branch: Reference
    angle_deg: float
    tolerance_deg: float = 0.1


class MoveCost(SettingsTable, frozen=True, kw_only=True):
    """What a tracker pays for leaving its last answer, in $/h, or in MW for losses."""

    per_mw_squared: float = 0.0  # each unit's change of real power
    per_step: float = 0.0  # each step of a tap, shifter or shunt


class MoveLimit(SettingsTable, frozen=True, kw_only=True):
    """How far a tracker may go from its last answer in one tick."""

    vm_pu: float | None = None  # each voltage setpoint
    steps: int | None = None  # each tap, shifter or shunt that has steps


class Step(SettingsTable, frozen=True, kw_only=True):
    """Options of the gradient methods."""

    parabola: Literal["exploratory", "theoretical", "closed-form"] = "exploratory"  # (50, 51), (52), (59)
    length: float | None = None  # the factor c of (14) for `gradient`; found by trial without it


class OutageGroup(SettingsTable, frozen=True, kw_only=True):
    """Elements that are lost together, each written as in `Security.outages`: "branch:12"."""

    name: str
    elements: tuple[str, ...]


class Security(SettingsTable, frozen=True, kw_only=True):
    """Which outages are analysed, how the grid answers one, and the limits that hold afterwards."""

    mode: Literal["off", "monitor", "enforce"] = "off"
    outages: tuple[str, ...] = ("branches", "gens")  # `OUTAGE_SETS`, elements such as "branch:12", and files
    groups: tuple[OutageGroup, ...] = field(default=(), name="group")
    rating_factor: float = 1.2  # times the rating, where the case has no higher second one
    voltage_margin_pu: float = 0.05  # how much wider the band is after an outage
    q_limits: bool = True
    sharing: Literal["capacity", "slack"] = "capacity"

    @property
    def files(self) -> tuple[str, ...]:
        """Those of `outages` that name a file."""
        others = (entry for entry in self.outages if entry not in OUTAGE_SETS)
        return tuple(entry for entry in others if not entry.startswith(_OUTAGE_ELEMENTS))


class Settings(SettingsTable, frozen=True, kw_only=True):
    objective: ObjectiveName | None = None  # cost, or losses for a case with no costs
    method: MethodName = "newton"
    max_cycles: int | None = None  # for one solve; the method's own default without it
    penalty: Penalty = Penalty()
    move_cost: MoveCost = MoveCost()
    step: Step = Step()
    case_taps: bool = False  # every tap whose range the case file gives is a control
    taps: tuple[Tap, ...] = field(default=(), name="tap")
    shifters: tuple[Shifter, ...] = field(default=(), name="shifter")
    shunts: tuple[Shunt, ...] = field(default=(), name="shunt")
    units: tuple[Unit, ...] = field(default=(), name="gen")
    ties: tuple[Tie, ...] = field(default=(), name="tie")
    move_limit: MoveLimit = MoveLimit()
    dc_lines: tuple[DcLine, ...] = field(default=(), name="dc_line")
    case_shifters: bool = False  # as case_taps
    case_shunts: bool = False
    ratings: Literal["power", "current"] = "power"  # a rating on current is that of its MVA at 1 per unit
    costs: tuple[UnitCost, ...] = field(default=(), name="cost")
    interfaces: tuple[Interface, ...] = field(default=(), name="interface")
    security: Security = Security()
