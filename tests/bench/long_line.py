"""A limit that cannot hold: the daemon's answer and alarm on the long unloaded line."""

import time

from bench.feed import PATIENCE_S, Feed, ask, encode
from bench.tables import Table, equal
from opfd.simulation.launch import running_daemon
from peers.published import CHECKOUT

LONG_LINE = CHECKOUT / "tests" / "cases" / "long_line.m"


def run(options):
    with running_daemon(LONG_LINE) as daemon, Feed(daemon) as feed:
        setpoints = feed.tick(encode()).setpoints
        alarms = raised_alarms(daemon)
    named = ", ".join(f"{alarm['kind']} at {alarm['element']} {alarm['element_id']}" for alarm in alarms)
    row = [
        equal(setpoints["status"], "violated"),
        equal(f"{setpoints['gens']['vm_pu'][0]:.4f}", "0.9800"),
        equal(named, "voltage_high at bus 2"),
        equal(f"{alarms[0]['value']:.4f}", "1.1136"),
    ]
    return [Table("long_line", ["Status", "V1, pu", "Alarms", "Its value, pu"], [row])]


def raised_alarms(daemon):
    """The active alarms, once the first has outlasted its delay."""
    deadline = time.monotonic() + PATIENCE_S
    while not (active := ask(daemon, "alarms")["alarms"]["active"]):
        if time.monotonic() > deadline:
            raise TimeoutError("the daemon raised no alarm")
        time.sleep(0.05)
    return active
