"""What a run keeps: a row for each tick, and the life of each alarm."""

from dataclasses import asdict, dataclass, field

from msgspec import Struct, convert

from opfcore import Violation
from opfd.bus.sockets import Message
from opfd.core.alarms import URGENCY
from opfd.simulation.link import Outcome


class Tick(Struct, kw_only=True, gc=False):
    """One row of the CSV report. None marks what there was none of."""

    tick: int
    time_s: float
    load_mw: float
    outcome: Outcome
    status: str | None  # of the setpoints
    applied: bool  # the plant took new setpoints
    cost: float | None  # the plant's, in $/h
    losses_mw: float | None
    objective: float | None  # whichever of those two is minimized; so are the three alternatives
    full_objective: float | None = None
    gap: float | None = None  # objective / full_objective - 1
    held_objective: float | None = None
    periodic_objective: float | None = None
    excess_pu: float | None  # the plant's worst
    held_excess_pu: float | None = None
    periodic_excess_pu: float | None = None
    violations: int
    worst: str | None  # as kind:element:id
    moved_mw: float  # the sum of the units' moves
    moved_vm_pu: float
    device_moves: int  # taps, shifters and shunts that moved
    alarms: int
    cycles: int | None
    factorizations: int | None
    solve_ms: float | None
    latency_ms: float | None
    vm_step_pu: float | None = None  # the largest change of a unit's voltage setpoint
    loading: float | None = None  # of the plant's most loaded branch, as a share of its rating
    unserved_mw: float | None = None
    surplus_mw: float | None = None
    state_error_pu: float | None = None  # the largest difference of a voltage from the published one
    price: float | None = None  # the largest published nodal price, without its sign
    vm_excess_pu: float | None = None  # the plant's largest over a voltage limit
    insecure_outages: int | None = None  # by the daemon's last sweep
    emergency_loading: float | None = None  # before the controls move, as a share of the emergency rating
    unsecured_objective: float | None = None  # with `enforce`: the same plant, dispatched with no security
    unsecured_excess_pu: float | None = None
    unsecured_emergency_loading: float | None = None


class Episode(Struct, kw_only=True):
    """One alarm, from being raised to being cleared."""

    id: str
    kind: str
    element_id: int | None
    priority: str  # the highest that it reached, with the text it had then
    text: str
    raised_tick: int
    cleared_tick: int | None = None
    part_of: str | None = None  # the alarm that stood for it in the operator's list
    element: str | None = None


class ViolationRecord(Struct, kw_only=True):
    """One of the plant's limits, over all the ticks in which it was exceeded."""

    kind: str
    element: str
    element_id: int
    ticks: int
    worst_tick: int
    value: float
    limit: float
    unit: str
    excess_pu: float


def violation_id(violation: Violation) -> str:
    return f"{violation.kind}:{violation.element}:{violation.element_id}"


@dataclass
class RunRecord:
    ticks: list[Tick] = field(default_factory=list)
    episodes: list[Episode] = field(default_factory=list)
    violations: dict[str, ViolationRecord] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    _open: dict[str, Episode] = field(default_factory=dict)

    def note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)

    def note_alarms(self, tick: int, alarms: list[Message]) -> None:
        present = {alarm["id"]: (alarm, alarm) for alarm in alarms}
        for alarm in alarms:
            # The violations after an outage are none of the present state's.
            for part in () if alarm.get("outage") else alarm.get("related") or ():
                present.setdefault(f"{part['kind']}:{part['element']}:{part['element_id']}", (part, alarm))
        for gone in self._open.keys() - present.keys():
            self._open.pop(gone).cleared_tick = tick
        for name, (part, alarm) in present.items():
            if name not in self._open:
                self._open[name] = Episode(
                    id=name,
                    kind=part["kind"],
                    element=part.get("element"),
                    element_id=part.get("element_id"),
                    priority=alarm["priority"],
                    text=alarm["text"],
                    raised_tick=tick,
                    part_of=None if part is alarm else alarm["id"],
                )
                self.episodes.append(self._open[name])
            elif part is alarm:
                episode = self._open[name]
                if episode.part_of or URGENCY[alarm["priority"]] < URGENCY[episode.priority]:
                    episode.priority, episode.text, episode.part_of = alarm["priority"], alarm["text"], None

    def note_violation(self, tick: int, violation: Violation, excess_pu: float) -> None:
        name, facts = (
            violation_id(violation),
            asdict(violation) | {"worst_tick": tick, "excess_pu": excess_pu},
        )
        known = self.violations.get(name)
        if known is None or excess_pu > known.excess_pu:
            self.violations[name] = convert(facts | {"ticks": known.ticks if known else 0}, ViolationRecord)
        self.violations[name].ticks += 1
