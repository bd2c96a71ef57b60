"""Prometheus metrics. They are read from the last status, so a scrape costs the loop nothing."""

from collections import Counter
from collections.abc import Iterator
from itertools import accumulate
from typing import Any, get_args

from prometheus_client import CollectorRegistry, Metric, ProcessCollector, start_http_server
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, HistogramMetricFamily
from prometheus_client.registry import Collector

from opfcore import InputError
from opfd.binding import bind_error
from opfd.bus.endpoints import is_loopback
from opfd.bus.protocol import Reason
from opfd.core.alarms import URGENCY
from opfd.core.dispatcher import Dispatcher
from opfd.core.statistics import BUCKETS_S

# Alarms that have a gauge of their own, shelved or not.
_FAULTS = {
    "storage_failed": "The state folder cannot be written.",
    "telemetry_unknown": "Telemetry has tables or columns that are not known.",
    "telemetry_old": "The time of telemetry is far from the daemon's clock.",
    "etcd_unreachable": "The daemon is in a cluster, and cannot reach etcd.",
    "no_standby": "No standby could take over with the loop closed.",
    "security_stale": "Outages are not being analysed, or the sweep is far behind.",
    "islanded": "Buses are cut off from the main grid.",
    "setpoints_withheld": "No setpoints are in force, as unfinished answers are worse than holding.",
}


class Metrics(Collector):
    def __init__(self, address: str, *, insecure: bool) -> None:
        host, _, port = address.rpartition(":")
        port = "0" if port == "*" else port
        if not (host and port.isascii() and port.isdigit() and int(port) < 2**16):
            raise InputError(f"--metrics is {address!r}, but must be HOST:PORT")
        if not (insecure or is_loopback(host)):
            raise InputError(
                f"--metrics {address} can be reached from other machines, and keys do not guard it: "
                "bind it to 127.0.0.1, or give --insecure"
            )
        self._reading: dict[str, Any] = {}
        registry = CollectorRegistry()
        ProcessCollector(registry=registry)
        registry.register(self)
        try:
            server, _ = start_http_server(int(port), host.strip("[]"), registry)
        except OSError as error:
            raise bind_error(error.errno, f"cannot bind --metrics to {address}: {error.strerror}") from None
        self.address = f"{host}:{server.server_port}"

    def update(self, dispatcher: Dispatcher, status: dict[str, Any]) -> None:
        shown = [alarm for alarm in dispatcher.alarms.alarms.values() if alarm.shelved_until is None]
        self._reading = status | {
            "priorities": Counter(alarm.condition.priority for alarm in shown if alarm.cleared_at is None),
            "unacknowledged": sum(not alarm.acknowledged for alarm in shown),
            "active": {alarm.condition.id for alarm in dispatcher.alarms.active()},
            "by_status": dispatcher.statistics.solves.copy(),
            "buckets": dispatcher.statistics.bucket_counts.copy(),
            "total_s": dispatcher.statistics.total_s,
        }

    def collect(self) -> Iterator[Metric]:
        if not (now := self._reading):
            return
        security = now["security"] or {}
        sweep_ms = security.get("solve_ms")
        for name, meaning, value in (
            ("ready", "The first solve is done.", now["ready"]),
            ("closed_loop", "Setpoints are to be applied.", now["mode"] == "closed_loop"),
            ("active", "The daemon is alone, or its cluster's active one.", now["role"] == "active"),
            ("epoch", "The epoch in which it was last active.", now["epoch"]),
            ("suspended", "The daemon left closed loop by itself.", now["suspended"] is not None),
            ("feed_lost", "Telemetry has stopped.", now["feed_lost"]),
            ("telemetry_age_seconds", "Time since usable telemetry arrived.", now["telemetry_age_s"]),
            ("held_points", "Points kept at their last good value.", now["held_points"]),
            ("held_load_ratio", "The share of the load that is held.", now["held_load_share"]),
            ("cost_dollars_per_hour", "Cost of the last solve.", now["cost"]),
            ("solving_seconds", "How long the present solve has run.", now["solving_s"] or 0),
            ("alarms_unacknowledged", "Active or cleared, and not acknowledged.", now["unacknowledged"]),
            ("security_age_seconds", "Age of the last sweep's telemetry.", security.get("age_s")),
            ("security_lag_seconds", "How long a solve has waited for a sweep.", security.get("lag_s")),
            ("security_sweep_seconds", "The last sweep's work.", sweep_ms and sweep_ms / 1000),
            ("security_watched_pairs", "Of an outage and a limit.", security.get("watched")),
            ("security_worst_loading_ratio", "Of an emergency rating.", security.get("worst_loading")),
            *((kind, meaning, kind in now["active"]) for kind, meaning in _FAULTS.items()),
        ):
            if value is not None:
                yield GaugeMetricFamily(f"opfd_{name}", meaning, float(value))
        counts = now | {"duplicate": now["duplicates"]}
        outcomes = {name: counts[name] for name in ("accepted", "rejected", "late", "duplicate")}
        reasons = {reason: now["rejected_by"].get(reason, 0) for reason in get_args(Reason)}
        solves = {name: now["by_status"][name] for name in ("optimal", "violated", "partial", "failed")}
        priorities = {name: now["priorities"][name] for name in URGENCY}
        for kind, name, meaning, label, counts in (
            (CounterMetricFamily, "telemetry_messages", "Telemetry received.", "outcome", outcomes),
            (CounterMetricFamily, "telemetry_rejected", "Telemetry rejected.", "reason", reasons),
            (CounterMetricFamily, "solves", "Solves.", "status", solves),
            (GaugeMetricFamily, "alarms_active", "Active alarms, less the shelved.", "priority", priorities),
        ):
            family = kind(f"opfd_{name}", meaning, labels=[label])
            for key, count in counts.items():
                family.add_metric([key], count)
            yield family
        for name, meaning, count in (
            ("telemetry_gaps", "Numbers that feeds skipped.", now["gaps"]),
            ("telemetry_skipped_rows", "Bad rows left out of accepted messages.", now["skipped_rows"]),
            ("answers_withheld", "Partial answers that were worse than holding.", now["withheld"]),
        ):
            yield CounterMetricFamily(f"opfd_{name}", meaning, count)
        if security:
            yield CounterMetricFamily("opfd_security_sweeps", "Whole sweeps.", security["sweeps"])
        if security.get("status"):
            outages = GaugeMetricFamily("opfd_security_outages", "In the last sweep.", labels=["status"])
            insecure = {name: security[name] for name in ("violated", "unsolved")}
            for name, count in (insecure | {"secure": security["outages"] - sum(insecure.values())}).items():
                outages.add_metric([name], count)
            yield outages
        buckets = list(zip([*map(str, BUCKETS_S), "+Inf"], accumulate(now["buckets"]), strict=True))
        meaning = "From reading telemetry to sending its setpoints."
        yield HistogramMetricFamily("opfd_tick_seconds", meaning, buckets, now["total_s"])
