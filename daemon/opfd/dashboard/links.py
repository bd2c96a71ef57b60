"""The connections that a page depends on: to each daemon, and the daemon's to its feeds and its cluster."""

from typing import NamedTuple

from opfd.bus.sockets import Message
from opfd.dashboard.summary import count, duration, member_name


class LinkRow(NamedTuple):
    kind: str
    name: str
    state: str
    is_sound: bool = True


def links_part(daemons: list[Message], status: Message | None) -> Message:
    """`daemons` are the mirror's. `status` is that of the one shown, if it lives."""
    rows = [_daemon(each) for each in daemons]
    cluster = status.get("cluster") if status else None
    if status and cluster:
        rows += _cluster(cluster)
    if status:
        rows += [
            LinkRow("Feed", feed["endpoint"], _state(feed), feed["state"] == "up")
            for feed in status.get("feeds", ())
        ]
        rows += [
            LinkRow("Source", name, _heard(source["age_s"])) for name, source in status["sources"].items()
        ]
    faults = sum(not row.is_sound for row in rows)
    words = ["Links"]
    if status and cluster:
        words = ["Standby"] if status["role"] == "standby" else ["Active", f"epoch {status['epoch']}"]
    return {
        "text": " · ".join(words + [count(faults, "fault", "faults")] * bool(faults)),
        "is_sound": not faults,
        "rows": [row._asdict() for row in rows],
        "standbys": [
            each | {"name": member_name(each)}
            for each in (cluster["standbys"] if cluster and status and status["role"] == "active" else ())
        ],
    }


def _state(link: Message) -> str:
    return f"{link['state']}: {link['cause']}" if link["cause"] else str(link["state"])


def _heard(age_s: float | None) -> str:
    """A daemon knows sources from its state folder, or from the active one, before it hears them."""
    return "not heard since this daemon started" if age_s is None else f"last heard {duration(age_s)} ago"


def _daemon(link: Message) -> LinkRow:
    if link["role"] is None or link["state"] != "up":
        return LinkRow("Daemon", link["endpoint"], "silent" if link["state"] == "up" else _state(link), False)
    return LinkRow("Daemon", link["endpoint"], f"up, {link['role']}" + ", shown here" * link["shown"])


def _cluster(cluster: Message) -> list[LinkRow]:
    active, error = cluster["active"], cluster["etcd_error"]
    rows = [
        LinkRow("etcd", f"cluster {cluster['name']}", error or "up", not error),
        LinkRow("Active", member_name(active), f"epoch {active['epoch']}")
        if active
        else LinkRow("Active", "none is known", "no setpoints are in force", False),
    ]
    for each in cluster["standbys"]:
        state = f"would open the loop, because {each['unfit']}" if each["unfit"] else "ready"
        rows.append(LinkRow("Standby", member_name(each), state, not each["unfit"]))
    if not cluster["standbys"]:
        rows.append(LinkRow("Standby", "none", "nothing would take over", False))
    return rows
