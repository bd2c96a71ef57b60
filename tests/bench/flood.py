"""The age of the daemon's answers under ten times more messages than it can solve.

An answer's age runs from sending the newest telemetry that it used. A tick in the flood is the time between
answers.
"""

import time
from contextlib import suppress

import numpy as np
import zmq

from bench.feed import Feed, ask, encode, load_table, median_seconds, memory_mb, to_and_fro
from bench.tables import Table, at_most, duration
from opfd.simulation.launch import running_daemon
from peers import published, variants

CASES = ("case1354_pegase", "case9241_pegase")
TIMES, AGE_IN_TICKS = 10, 3
FLOOD_S = 5.0


def run(options):
    rows = []
    for name in options.cases(CASES):
        steps = to_and_fro(variants.walk(published.read(name)))
        with running_daemon(published.case_path(name)) as daemon, Feed(daemon) as feed:
            quiet = median_seconds(feed.play(steps))
            before, received = memory_mb(daemon), ask(daemon, "status")["status"]["received"]
            times, ages = _flood(feed, [encode(loads=load_table(step)) for step in steps], quiet / TIMES)
            received = ask(daemon, "status")["status"]["received"] - received
            growth = memory_mb(daemon) - before
        tick = np.mean(np.diff(times))  # a median would be fooled by answers that are read in a bunch
        rows.append(
            [
                name,
                duration(quiet),
                f"{received / len(times):.0f}",
                duration(tick),
                duration(np.median(ages)),
                at_most(np.median(ages) / tick, AGE_IN_TICKS, "{:.1f}"),
                at_most(np.percentile(ages, 99) / tick, AGE_IN_TICKS, "{:.1f}"),
                f"{max(ages) / tick:.1f}",
                f"{growth:+.1f} MB",
            ]
        )
    ages = ["Median age", "In ticks", "99th percentile", "Oldest"]
    header = ["Case", "Quiet tick", "Messages for each answer", "Tick in the flood", *ages, "Memory"]
    return [Table("flood", header, rows)]


def _flood(feed, walk, interval_s):
    """When each answer came, and how long before that its newest telemetry had been sent."""
    sent, answers, began = {}, [], time.perf_counter()
    for index in range(round(FLOOD_S / interval_s)):
        # Two naps to an interval time the answers finely enough, and leave the cores to the daemon.
        while (wait := began + index * interval_s - time.perf_counter()) > 0:
            time.sleep(min(wait, interval_s / 2))
            answers += _waiting(feed)
        # The loads move as fast as in the quiet walk; only the messages are ten times as many.
        payload = feed.message(walk[index // TIMES % len(walk)])
        sent[feed.seq] = time.perf_counter()
        feed.send(payload)
        answers += _waiting(feed)
    while not answers or answers[-1][1] != feed.seq:
        answers.append(feed.receive()[:2])
    return [at for at, _ in answers], [at - sent[seq] for at, seq in answers if seq in sent]


def _waiting(feed):
    with suppress(zmq.Again):
        while True:
            yield feed.receive(zmq.NOBLOCK)[:2]
