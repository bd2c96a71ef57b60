"""An operator's four questions, answered in the same words on the page and in the terminal."""

from typing import Literal, NamedTuple

from opfd.bus.sockets import Message

Level = Literal["normal", "warning", "alarm"]

LONG_SOLVE_S = 5.0  # beyond this, what is shown is plainly behind the grid

_VIOLATION_WORDS = {
    "voltage_high": "high voltage at bus",
    "voltage_low": "low voltage at bus",
    "reactive_high": "reactive output of unit",
    "reactive_low": "reactive intake of unit",
    "overload": "overload of branch",
    "angle": "angle across branch",
    "load_unserved": "at bus",
    "generation_surplus": "surplus generation at bus",
}


class Answer(NamedTuple):
    text: str
    note: str = ""
    level: Level = "normal"


class Summary(NamedTuple):
    limits: Answer
    loop: Answer
    age: Answer
    cost: Answer


def summarize(status: Message, state: Message | None) -> Summary:
    return Summary(_limits(status, state), _loop(status), _age(status), _cost(status, state))


def listed_alarms(alarms: Message | None) -> list[Message]:
    """Every alarm in one list, each with its `standing`: active, then cleared, then shelved."""
    standings = ("active", "cleared", "shelved") if alarms else ()
    return [alarm | {"standing": standing} for standing in standings for alarm in (alarms or {})[standing]]


def duration(seconds: float) -> str:
    if seconds < 10:
        return f"{seconds:.1f} s"
    for below, unit_s, unit in ((120, 1, "s"), (7200, 60, "min"), (172_800, 3600, "h")):
        if seconds < below:
            return f"{seconds / unit_s:.0f} {unit}"
    return f"{seconds / 86_400:,.0f} days"


def _limits(status: Message, state: Message | None) -> Answer:
    if status["solve_status"] == "failed":
        return Answer("No solution", "the last solve failed: no setpoints", "alarm")
    if state is None or state["status"] == "failed":
        return Answer(
            "Not known yet", "waiting for a solution" if status["ready"] else "the daemon is starting"
        )
    answer = _exceeded(state["violations"]) or Answer("Within limits", "at the setpoints shown")
    if status["telemetry_age_s"] is None:
        answer = answer._replace(note=f"before any telemetry: {answer.note}")
    elif state["status"] == "partial":
        answer = answer._replace(note=f"not yet optimal: {answer.note}")
    if status["feed_lost"]:
        return Answer("Not known", f"{answer.text.lower()} when the feed was lost", _at_least_warning(answer))
    if (status["solving_s"] or 0) > LONG_SOLVE_S:
        note = f"before a solve that has run {duration(status['solving_s'])}"
        return Answer(answer.text, note, _at_least_warning(answer))
    return answer


def _at_least_warning(answer: Answer) -> Level:
    return "alarm" if answer.level == "alarm" else "warning"


def _exceeded(violations: list[Message]) -> Answer | None:
    if not violations:
        return None
    unserved = [violation for violation in violations if violation["kind"] == "load_unserved"]
    unserved.sort(key=lambda violation: -violation["value"])
    worst, *others = unserved or violations
    note = f"{_VIOLATION_WORDS.get(worst['kind'], worst['kind'])} {worst['element_id']}"
    note += f", and {len(others):,} more" if others else ""
    if unserved:
        return Answer(f"{sum(each['value'] for each in unserved):,.1f} MW unserved", note, "alarm")
    return Answer(f"{_count(len(violations), 'limit', 'limits')} exceeded", note, "alarm")


def _loop(status: Message) -> Answer:
    if status["suspended"]:
        return Answer("Suspended", status["suspended"], "alarm")
    if status["mode"] != "closed_loop":
        return Answer("Open", "advisory: setpoints are not applied")
    if status["telemetry_age_s"] is None:
        return Answer("Closed", "advisory until telemetry comes", "warning")
    return Answer("Closed", "setpoints are to be applied")


def _age(status: Message) -> Answer:
    age_s, held = status["telemetry_age_s"], status["held_points"]
    if age_s is None:
        return Answer(
            "No telemetry", "none has come since the start", "alarm" if status["feed_lost"] else "warning"
        )
    if status["feed_lost"]:
        return Answer(duration(age_s), "the feed is lost", "alarm")
    if held:
        return Answer(
            duration(age_s), f"{_count(held, 'point', 'points')} held at the last good value", "warning"
        )
    return Answer(duration(age_s), f"{status['accepted']:,} accepted, {status['rejected']:,} rejected")


def _cost(status: Message, state: Message | None) -> Answer:
    if state is None or state["cost"] is None or status["solve_status"] == "failed":
        return Answer("Not known")
    note = f"load {state['load_mw']:,.0f} MW, losses {state['losses_mw']:,.1f} MW"
    return Answer(f"{state['cost']:,.0f} $/h" if state["cost"] else "No costs", note)


def _count(n: int, one: str, many: str) -> str:
    return f"{n:,} {one if n == 1 else many}"
