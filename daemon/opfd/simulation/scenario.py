"""What happens in a simulation, and what must come of it. These are the tables of a scenario file.

Ticks count from 1. A bus or an area is known by its number, any other element by its 1-based row, and
any but an area also by its name.
"""

from typing import Annotated, Literal

from msgspec import Meta, Struct, field

from opfcore import LIMIT_KINDS

VERSION = 1
MAX_TICKS = 1_000_000  # a run keeps about 1 kB for each tick
MOST_FACTOR = 100  # on a load or an available power of the case

Tick = Annotated[int, Meta(ge=1, le=MAX_TICKS)]
Count = Annotated[int, Meta(ge=0, le=MAX_TICKS)]
Delay = Annotated[int, Meta(ge=0, le=1000)]  # ticks; that many messages wait in memory
Share = Annotated[float, Meta(ge=0, le=1)]
Spread = Annotated[float, Meta(ge=0, le=0.5)]
Factor = Annotated[float, Meta(ge=0, le=MOST_FACTOR)]
Amount = Annotated[float, Meta(ge=0, le=1e9)]
Signed = Annotated[float, Meta(ge=-1e9, le=1e9)]
Reference = int | str  # a branch may also be "heaviest" or "worst"


class _ScenarioTable(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """A group of keys, in which an unknown one is an error."""


class ProfileFile(_ScenarioTable, frozen=True, kw_only=True):
    """A CSV file. The other keys settle what the file itself leaves open."""

    file: str
    repeat: bool = False  # start again after the last row
    unit: Literal["mw", "factor", "%"] | None = None
    numbers: Literal["area", "bus"] | None = None  # what a header that is a bare number names
    decimal: Literal[".", ","] | None = None
    date_order: Literal["dmy", "mdy"] | None = None
    wind_units: tuple[Reference, ...] = ()


class Load(_ScenarioTable, frozen=True, kw_only=True):
    variation: Spread = 0.0  # the size of each bus's random step at each tick, as a share of its load
    swing: Spread = 0.0  # the whole load sinks by this share and returns, over and over


class Telemetry(_ScenarioTable, frozen=True, kw_only=True):
    # The standard deviation of a power's reading is noise * |power| + noise_mw.
    noise: Spread = 0.0
    noise_mw: Amount = 0.0
    noise_vm_pu: Spread = 0.0
    delay_ticks: Delay = 0
    late: Share = 0.0  # of the messages, which arrive after their successor
    loss: Share = 0.0  # of the messages, which never arrive


class Coverage(_ScenarioTable, frozen=True, kw_only=True):
    """Where there are meters: at a share of the places, drawn by the seed, or at those listed."""

    voltages: Share | tuple[Reference, ...] = 0.0  # buses
    flows: Share | tuple[Reference, ...] = 0.0  # ends of branches; a listed branch has both
    taps: Share | tuple[Reference, ...] = 0.0  # branches whose tap or shifter is a control
    shunts: Share | tuple[Reference, ...] = 0.0  # buses whose shunt is one


class Actuators(_ScenarioTable, frozen=True, kw_only=True):
    delay_ticks: Delay = 0  # before any control starts to move
    lag_s: Amount = 0.0  # the time constant of each unit's power and voltage


class PlantError(_ScenarioTable, frozen=True, kw_only=True):
    impedance_error: Spread = 0.0  # each branch's r, x and b are off by up to this share
    distribution: Literal["uniform", "normal"] = "uniform"  # "normal" makes that the standard deviation


class Event(_ScenarioTable, frozen=True, kw_only=True, tag_field="kind", tag=str.lower):
    tick: Tick


class StepEvent(Event, frozen=True, kw_only=True, tag="step"):
    """Sets a factor on the load of the system, an area or a bus, or on a unit's available power."""

    factor: Factor
    area: int | None = None
    bus: Reference | None = None
    gen: Reference | None = None
    reactive: bool = False  # a factor of its own, on the reactive load alone


class Ramp(StepEvent, frozen=True, kw_only=True, tag="ramp"):
    """Moves such a factor from where it is, in equal parts."""

    ticks: Tick


class Trip(Event, frozen=True, kw_only=True):
    branch: Reference | None = None
    gen: Reference | None = None
    switch: Reference | None = None
    dc_line: Reference | None = None


class Restore(Trip, frozen=True, kw_only=True):
    pass


class Rating(Event, frozen=True, kw_only=True):
    branch: Reference
    rate_mva: Amount  # zero for no limit


class Lose(Event, frozen=True, kw_only=True):
    """No telemetry is sent."""

    ticks: Tick


class Freeze(Event, frozen=True, kw_only=True):
    """The load readings of the system, an area or a bus stay as they were."""

    ticks: Tick
    area: int | None = None
    bus: Reference | None = None
    quality: Literal["good", "substituted", "stale", "invalid"] = "good"


class Resume(Event, frozen=True, kw_only=True):
    """An operator closes the loop again, after this tick's telemetry is answered."""


class Price(Event, frozen=True, kw_only=True):
    """One price takes the place of a unit's cost curve."""

    gen: Reference
    cost_per_mwh: Signed


class Restart(Event, frozen=True, kw_only=True):
    """Before this tick's telemetry, the daemon is stopped and started again from its state folder."""

    kill: bool = False  # it gets no time to save


class Fault(Event, frozen=True, kw_only=True):
    """Of one element."""

    ticks: Tick | None = None  # without it, to the end
    branch: Reference | None = None
    gen: Reference | None = None
    dc_line: Reference | None = None

    def lasts_at(self, tick: int) -> bool:
        return self.tick <= tick and (self.ticks is None or tick < self.tick + self.ticks)


class Stuck(Fault, frozen=True, kw_only=True):
    """A tap, a shifter, a shunt, a unit or a DC line ignores its setpoints."""

    shunt: Reference | None = None
    value: Signed | None = None  # its ratio, degrees, MVAr or MW; without it, it stays where it is
    manual: bool = False  # telemetry says so


class BadMeter(Fault, frozen=True, kw_only=True, tag="bad_meter"):
    """It reads factor * value + offset. A frozen one keeps the value with which the fault began."""

    quantity: str
    bus: Reference | None = None
    shunt: Reference | None = None
    factor: Signed = 1.0
    offset: Signed = 0.0
    frozen: bool = False


class WrongBreaker(Fault, frozen=True, kw_only=True, tag="wrong_breaker"):
    """Telemetry gives the opposite of the element's true state."""

    switch: Reference | None = None


AnyEvent = (
    StepEvent | Ramp | Trip | Restore | Rating | Price | Lose | Freeze | Resume | Restart
    | Stuck | BadMeter | WrongBreaker
)  # fmt: skip

ELEMENT_KEYS = ("bus", "gen", "branch", "shunt", "switch", "dc_line")


def element_of(event: Trip | Fault) -> tuple[str, int]:
    """The key and the id of the one element that a checked event names."""
    return next((key, number) for key in ELEMENT_KEYS if (number := getattr(event, key, None)) is not None)


ALARM_KINDS = (
    *LIMIT_KINDS, "load_unserved", "generation_surplus", "islanded", "alarm_flood", "feed_lost",
    "solve_failed", "setpoints_withheld", "telemetry_unknown", "telemetry_rejected", "telemetry_old",
    "points_held", "not_following", "bad_measurement", "unobservable", "post_outage", "estimate_failed",
    "model_offset", "model_mismatch", "security_stale",
)  # fmt: skip


class ExpectedAlarm(_ScenarioTable, frozen=True, kw_only=True):
    kind: Literal[ALARM_KINDS]  # type: ignore[valid-type]
    element_id: Reference | None = None
    element: Literal[ELEMENT_KEYS] | None = None  # type: ignore[valid-type]
    after_tick: Tick = 1
    within_ticks: Count | None = None
    cleared_by_tick: Tick | None = None


class Expect(_ScenarioTable, frozen=True, kw_only=True):
    from_tick: Tick = 1  # the plant's figures count from here
    share_of_ticks: Annotated[float, Meta(gt=0, le=1)] = 1.0  # in which each must be within its bound
    max_excess_pu: Amount | None = None
    max_vm_excess_pu: Amount | None = None
    max_cost_gap: Amount | None = None
    max_loading: Amount | None = None
    max_emergency_loading: Amount | None = None
    max_unserved_mw: Amount | None = None
    max_losses_rise: Amount | None = None  # as a share of the losses at `from_tick`
    max_vm_step_pu: Amount | None = None
    max_state_error_pu: Amount | None = None
    max_price: Amount | None = None
    max_unanswered: Count = 0
    max_alarms: Count | None = None
    alarms: tuple[ExpectedAlarm, ...] = field(default=(), name="alarm")


class Scenario(_ScenarioTable, frozen=True, kw_only=True):
    version: int = VERSION
    description: str = ""
    ticks: Tick | None = None  # without it, to the end of the profiles, events and expectations
    tick_s: Annotated[float, Meta(ge=1e-3, le=1e7)] | None = None  # without it, the profiles' spacing, or 1
    seed: Annotated[int, Meta(ge=0)] = 0
    security: Literal["monitor", "enforce"] | None = None  # over the configuration's mode, and under the flag
    profiles: tuple[ProfileFile, ...] = field(default=(), name="profile")
    load: Load = Load()
    telemetry: Telemetry = Telemetry()
    coverage: Coverage = Coverage()
    actuators: Actuators = Actuators()
    plant: PlantError = PlantError()
    events: tuple[AnyEvent, ...] = field(default=(), name="event")
    expect: Expect = Expect()


# What a run with neither a scenario nor a profile does.
WANDERING = Scenario(
    description="Loads wander at random about a slow swing.", load=Load(variation=0.003, swing=0.1)
)
