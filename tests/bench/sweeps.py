"""The tick beside the sweep of all outages: `monitor` and `enforce`, each against a daemon with security off.

The daemons take the walk to and fro, in turns of 50 ticks, so that the host's swings fall on all alike. A
turn has no sweep of another daemon beside it. The lag is `status.security.lag_s` at the end of a
turn. The target for `enforce` is for 50 pairs, and is raised in proportion beyond those.
"""

import os
import signal
import time
from contextlib import ExitStack
from itertools import cycle, islice

import numpy as np

from bench.feed import Feed, ask, median_seconds, to_and_fro
from bench.tables import Table, at_most, duration
from driving.live import children
from opfd.simulation.launch import running_daemon
from peers import published, variants

CASES = ("case118_ieee", "case1354_pegase")
TICKS, TURN, PAUSE_S = 400, 50, 0.03
MOST_RISE, MOST_WITH_PAIRS, PAIRS = 1.5, 2.0, 50


def run(options):
    monitored, enforced = [], []
    for name in options.cases(CASES):
        ticks, security = measured(name, options.count or TICKS, options.pause_s or PAUSE_S)
        slowest = {mode: np.percentile([tick.seconds for tick in own], 99) for mode, own in ticks.items()}
        median = {mode: median_seconds(own) for mode, own in ticks.items()}
        sweeps, pairs = security["monitor"], int(np.median([each["watched"] for each in security["enforce"]]))
        monitored.append(
            {
                "Case": name,
                "Outages": f"{sweeps[-1]['outages']:,}",
                "Sweep": duration(np.median([each["solve_ms"] for each in sweeps]) / 1000),
                "Lag": duration(np.median([each["lag_s"] for each in sweeps])),
                "Median tick, off": duration(median["off"]),
                "With monitor": duration(median["monitor"]),
                "99th percentile, off": duration(slowest["off"]),
                "With monitor / off": at_most(slowest["monitor"] / slowest["off"], MOST_RISE, "{:.2f}"),
            }
        )
        most = 1 + (MOST_WITH_PAIRS - 1) * max(pairs / PAIRS, 1)
        enforced.append(
            {
                "Case": name,
                "Pairs": pairs,
                "Median tick": duration(median["enforce"]),
                "Against off": at_most(median["enforce"] / median["off"], most, "{:.2f}"),
                "99th percentile": duration(slowest["enforce"]),
            }
        )
    tables = {"sweeps_monitor": monitored, "sweeps_enforce": enforced}
    return [Table(name, list(rows[0]), [list(row.values()) for row in rows]) for name, rows in tables.items()]


def measured(name, count, pause_s):
    """By mode: the ticks, and `status.security` at the end of each turn."""
    walk = cycle(to_and_fro(variants.walk(published.read(name))))
    ticks, security = ({mode: [] for mode in ("off", "monitor", "enforce")} for _ in range(2))
    with ExitStack() as stack:
        daemons = {
            mode: stack.enter_context(running_daemon(published.case_path(name), "--security", mode))
            for mode in ticks
        }
        feeds = {mode: stack.enter_context(Feed(daemon)) for mode, daemon in daemons.items()}
        (refreshing,) = children(daemons["enforce"].child.process)
        stack.callback(os.kill, refreshing, signal.SIGCONT)
        for _ in range(-(-count // TURN)):
            steps = list(islice(walk, TURN))
            for mode, feed in feeds.items():
                wait_until_settled(daemons["monitor"])
                os.kill(refreshing, signal.SIGCONT if mode == "enforce" else signal.SIGSTOP)
                ticks[mode] += feed.play(steps, pause_s)[1:]  # the first finds the caches cold
                security[mode].append(ask(daemons[mode], "status")["status"]["security"])
    return ticks, security


def wait_until_settled(daemon):
    while not ask(daemon, "status")["status"]["security"]["settled"]:
        time.sleep(0.05)
