"""The four tiles that sum up the daemon, in the same words on the page and in the terminal."""

from typing import Literal, NamedTuple

from opfd.bus.sockets import Message

Level = Literal["normal", "warning", "alarm"]

LONG_SOLVE_S = 5.0  # beyond this, what is shown is plainly behind the grid


class Tile(NamedTuple):
    text: str
    note: str = ""
    level: Level = "normal"


class Tiles(NamedTuple):
    limits: Tile
    loop: Tile
    age: Tile
    cost: Tile


def summarize(status: Message, state: Message | None) -> Tiles:
    return Tiles(_limits(status, state), _loop(status), _age(status), _cost(status, state))


def listed_alarms(alarms: Message | None) -> list[Message]:
    """Every alarm in one list, each with its `state`: active, then cleared, then shelved."""
    alarm_states = ("active", "cleared", "shelved") if alarms else ()
    return [alarm | {"state": state} for state in alarm_states for alarm in (alarms or {})[state]]


def duration(seconds: float) -> str:
    if seconds < 10:
        return f"{seconds:.1f} s"
    for below, unit_s, unit in ((120, 1, "s"), (7200, 60, "min"), (172_800, 3600, "h")):
        if seconds < below:
            return f"{seconds / unit_s:.0f} {unit}"
    return f"{seconds / 86_400:,.0f} days"


def _limits(status: Message, state: Message | None) -> Tile:
    if status["solve_status"] == "failed":
        return Tile("No solution", "the last solve failed: no setpoints", "alarm")
    if state is None or state["status"] == "failed":
        return Tile(
            "Not known yet", "waiting for a solution" if status["ready"] else "the daemon is starting"
        )
    tile = _exceeded(state["violations"]) or Tile("Within limits", "at the setpoints shown")
    if status["telemetry_age_s"] is None:
        tile = tile._replace(note=f"before any telemetry: {tile.note}")
    elif state["status"] == "partial":
        tile = tile._replace(note=f"not yet optimal: {tile.note}")
    if status["feed_lost"]:
        return Tile("Not known", f"{tile.text.lower()} when the feed was lost", _at_least_warning(tile))
    if (status["solving_s"] or 0) > LONG_SOLVE_S:
        note = f"before a solve that has run {duration(status['solving_s'])}"
        return Tile(tile.text, note, _at_least_warning(tile))
    return tile


def _at_least_warning(tile: Tile) -> Level:
    return "alarm" if tile.level == "alarm" else "warning"


def _exceeded(violations: list[Message]) -> Tile | None:
    if not violations:
        return None
    unserved = [violation for violation in violations if violation["kind"] == "load_unserved"]
    unserved.sort(key=lambda violation: -violation["value"])
    worst, *others = unserved or violations
    note = f"at {worst['element'].replace('gen', 'unit')} {worst['element_id']}"
    note = note if unserved else f"{worst['kind'].replace('_', ' ')} {note}"
    note += f", and {len(others):,} more" if others else ""
    if unserved:
        return Tile(f"{sum(each['value'] for each in unserved):,.1f} MW unserved", note, "alarm")
    return Tile(f"{_count(len(violations), 'limit', 'limits')} exceeded", note, "alarm")


def _loop(status: Message) -> Tile:
    if status["suspended"]:
        return Tile("Suspended", status["suspended"], "alarm")
    if status["mode"] != "closed_loop":
        return Tile("Open", "advisory: setpoints are not applied")
    if status["telemetry_age_s"] is None:
        return Tile("Closed", "advisory until telemetry comes", "warning")
    return Tile("Closed", "setpoints are to be applied")


def _age(status: Message) -> Tile:
    age_s, held = status["telemetry_age_s"], status["held_points"]
    if age_s is None:
        return Tile(
            "No telemetry", "none has come since the start", "alarm" if status["feed_lost"] else "warning"
        )
    if status["feed_lost"]:
        return Tile(duration(age_s), "the feed is lost", "alarm")
    if held:
        note = f"{_count(held, 'point', 'points')} held at the last good value"
        if share := status.get("held_load_share"):
            note += f", {share:.0%} of the load"
        return Tile(duration(age_s), note, "warning")
    if unknown := status.get("unknown"):
        return Tile(duration(age_s), f"{_count(len(unknown), 'name', 'names')} not known", "warning")
    return Tile(duration(age_s), f"{status['accepted']:,} accepted, {status['rejected']:,} rejected")


def _cost(status: Message, state: Message | None) -> Tile:
    if state is None or state["cost"] is None or status["solve_status"] == "failed":
        return Tile("Not known")
    note = f"load {state['load_mw']:,.0f} MW, losses {state['losses_mw']:,.1f} MW"
    return Tile(f"{state['cost']:,.0f} $/h" if state["cost"] else "No costs", note)


def _count(n: int, one: str, many: str) -> str:
    return f"{n:,} {one if n == 1 else many}"
