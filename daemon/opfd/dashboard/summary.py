"""The tiles that sum up the daemon, in the same words on the page and in the terminal."""

from typing import Literal, NamedTuple

from opfd.bus.link import LinkState
from opfd.bus.sockets import Message

Level = Literal["normal", "warning", "alarm"]

LONG_SOLVE_S = 5.0  # beyond this, what is shown is plainly behind the grid

# The graver first: each one's word for the tile, and those for its note.
_IMBALANCES = {
    "load_unserved": ("short", "cannot be served"),
    "generation_surplus": ("surplus", "cannot be used"),
}
_METER_FAULTS = {
    "estimate_failed": "no state estimate",
    "bad_measurement": "bad readings are left out",
    "unobservable": "part of the grid is not observable",
}


class Tile(NamedTuple):
    text: str
    note: str = ""
    level: Level = "normal"


class Tiles(NamedTuple):
    limits: Tile
    loop: Tile
    age: Tile
    cost: Tile
    outages: Tile | None  # with security off, there is none


def summarize(
    status: Message, state: Message | None, alarms: Message | None = None, estimate: Message | None = None
) -> Tiles:
    in_force = [alarm for alarm in listed_alarms(alarms) if alarm["cleared_at"] is None]
    return Tiles(
        _limits(status, state, estimate),
        _loop(status, in_force),
        _age(status, in_force),
        _cost(status, state),
        _outages(status),
    )


def sweep_figures(status: Message) -> Message | None:
    """The count of outages that the grid would not survive, and the age of that verdict in words."""
    if not (sweep := status.get("security")):
        return None
    if sweep["status"] is None:
        return {"insecure": 0, "age": None}
    return {"insecure": sweep["violated"] + sweep["unsolved"], "age": duration(sweep["age_s"])}


def cluster_lines(status: Message) -> list[str]:
    """The daemon's cluster, if it is in one, and those of its links to feeds that are not up."""
    lines = [f"Feed: {LinkState(**feed)}" for feed in status.get("feeds", ()) if feed["state"] != "up"]
    if cluster := status.get("cluster"):
        active = cluster["active"]
        lines.append(f"Cluster {cluster['name']}: this daemon is {status['role']}")
        lines.append(
            f"Active: {member_name(active)}, in epoch {active['epoch']}" if active else "Active: none known"
        )
        for each in cluster["standbys"]:
            note = f"would open the loop, because {each['unfit']}" if each["unfit"] else "ready"
            lines.append(f"Standby: {member_name(each)}, {note}")
        lines += [f"etcd: {cluster['etcd_error']}"] if cluster["etcd_error"] else []
    return lines


def member_name(member: Message) -> str:
    return f"{member['command']} on {member['host']}"


def event_row(entry: Message) -> Message:
    """A journal entry in words, with the element that it is about, if any."""
    senders = [entry.get("user"), entry.get("key_name") or entry.get("key")]
    sender, text, reason = " with key ".join(filter(None, senders)), entry["text"], entry.get("reason")
    words = (
        entry["subject"] if entry["kind"] == "command" or not text else "",
        "(refused)" if entry["ok"] is False else "",
        sender and f"by {sender}",
        text,
        f"({reason})" if reason and reason not in text else "",
    )
    element, number = f":{entry['subject']}".split(":")[-2:]  # an alarm's id ends as "bus:30" does
    place = {"element": element, "element_id": int(number)} if number.isdecimal() else {}
    return (
        {key: entry[key] for key in ("id", "time", "event")} | place | {"text": " ".join(filter(None, words))}
    )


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


def _limits(status: Message, state: Message | None, estimate: Message | None) -> Tile:
    if status["solve_status"] == "failed":
        return Tile("No solution", "the last solve failed: no setpoints", "alarm")
    if state is None or state["status"] == "failed":
        return Tile(
            "Not known yet", "waiting for a solution" if status["ready"] else "the daemon is starting"
        )
    is_seen = estimate and estimate["status"] == "solved" and not estimate["unobservable"]
    tile = _exceeded(state["violations"], estimate["violations"] if estimate else []) or Tile(
        "Within limits", "measured and predicted" if is_seen else "at the setpoints shown"
    )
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


def _exceeded(violations: list[Message], measured: list[Message]) -> Tile | None:
    if not violations and not measured:
        return None
    for kind, (word, words) in _IMBALANCES.items():
        if named := [each for each in violations if each["kind"] == kind]:
            unit = "MW" if any(each["unit"] == "MW" for each in named) else named[0]["unit"]
            named = sorted((each for each in named if each["unit"] == unit), key=lambda each: -each["value"])
            total = sum(each["value"] for each in named)
            return Tile(f"{total:,.1f} {unit} {word}", f"{words} {_where(named)}", "alarm")
    each_once = {(each["kind"], each["element_id"]): each for each in measured + violations}
    violations, how = list(each_once.values()), "measured" if measured else "predicted"
    note = f"{how}: {violations[0]['kind'].replace('_', ' ')} {_where(violations)}"
    return Tile(f"{count(len(violations), 'limit', 'limits')} exceeded", note, "alarm")


def _where(violations: list[Message]) -> str:
    worst, *others = violations
    place = f"at {worst['element'].replace('gen', 'unit')} {worst['element_id']}"
    return f"{place}, and {len(others):,} more" if others else place


def _loop(status: Message, alarms: list[Message]) -> Tile:
    if status.get("role") == "standby":
        if active := status["cluster"]["active"]:
            return Tile("Standby", f"the active daemon is {member_name(active)}", "warning")
        return Tile("Standby", "no daemon is known to be active", "alarm")
    if status["suspended"]:
        return Tile("Suspended", status["suspended"], "alarm")
    if status["mode"] != "closed_loop":
        return Tile("Open", "advisory: setpoints are not applied")
    if status["telemetry_age_s"] is None:
        return Tile("Closed", "advisory until telemetry comes", "warning")
    if any(alarm["kind"] == "setpoints_withheld" for alarm in alarms):
        return Tile("Closed", "no setpoints are in force: answers are withheld", "alarm")
    return Tile("Closed", _interventions(status) or "setpoints are to be applied")


def _interventions(status: Message) -> str:
    causes = [cause for cause, *_ in {(it["cause"], it["table"], it["id"]) for it in status.get("fixed", ())}]
    overrides = sum(each["column"] != "manual" for each in status.get("overrides", ()))
    counts = {
        "not following": causes.count("not_following"),
        "manual": causes.count("manual"),
        "override" if overrides == 1 else "overrides": overrides,
    }
    return ", ".join(f"{number:,} {words}" for words, number in counts.items() if number)


def _age(status: Message, alarms: list[Message]) -> Tile:
    age_s, held = status["telemetry_age_s"], status["held_points"]
    faults = [alarm["text"] for alarm in alarms if alarm["kind"].startswith("telemetry_")]
    if age_s is None:
        note = faults[0] if faults else "none has come since the start"
        return Tile("No telemetry", note, "alarm" if status["feed_lost"] else "warning")
    if status["feed_lost"]:
        return Tile(duration(age_s), "the feed is lost", "alarm")
    if held:
        of_load = f": {share:.0%} of the load" if (share := status.get("held_load_share")) else ""
        faults.append(f"{count(held, 'point', 'points')} held at the last good value{of_load}")
    faults += [words for kind, words in _METER_FAULTS.items() if any(it["kind"] == kind for it in alarms)]
    if faults:
        return Tile(duration(age_s), faults[0], "warning")
    skipped = f", {count(rows, 'row', 'rows')} skipped" if (rows := status.get("skipped_rows")) else ""
    return Tile(duration(age_s), f"{status['accepted']:,} accepted, {status['rejected']:,} rejected{skipped}")


def _cost(status: Message, state: Message | None) -> Tile:
    if state is None or state["cost"] is None or status["solve_status"] == "failed":
        return Tile("Not known")
    note = f"load {state['load_mw']:,.0f} MW, losses {state['losses_mw']:,.1f} MW"
    return Tile(f"{state['cost']:,.0f} $/h" if state["cost"] else "No costs", note)


def _outages(status: Message) -> Tile | None:
    if not (figures := sweep_figures(status)):
        return None
    sweep = status["security"]
    if sweep["status"] is None:
        return Tile("Not known yet", "waiting for the first sweep", "warning" if sweep["stale"] else "normal")
    if sweep["status"] == "failed":
        return Tile("Not known", "no power flow to start from", "warning")
    verdict = f"{figures['insecure']:,} insecure" if figures["insecure"] else "Secure"
    if sweep["stale"] or sweep["outdated"] or status["feed_lost"]:
        when = (
            "before the last switching"
            if sweep["outdated"]
            else "when the feed was lost"
            if status["feed_lost"]
            else f"{figures['age']} ago"
        )
        return Tile("Not known", f"{verdict.lower()} {when}", "warning")
    scope = f"of {sweep['outages']:,}" if figures["insecure"] else f"all {sweep['outages']:,}"
    mode = "enforced" if sweep["mode"] == "enforce" else "monitored"
    return Tile(
        verdict, f"{scope} {mode}, {figures['age']} ago", "warning" if figures["insecure"] else "normal"
    )


def count(n: int, one: str, many: str) -> str:
    return f"{n:,} {one if n == 1 else many}"
