"""What a state folder adds to the tick."""

import tempfile
import time

import numpy as np

from bench.feed import Feed, to_and_fro
from bench.tables import Table, at_most, duration
from opfd.simulation.launch import running_daemon
from peers import published, variants

CASES = ("case1354_pegase", "case9241_pegase")
SLOWDOWN = 0.10
ROUNDS = 4  # the two daemons take turns, so that a drift in the machine's speed touches both
ROUND_S = 2.5  # the picture is saved about once a second, and a round must see that


def run(options):
    rows = []
    for name in options.cases(CASES):
        path, steps = published.case_path(name), to_and_fro(variants.walk(published.read(name)))
        with (
            tempfile.TemporaryDirectory() as folder,
            running_daemon(path) as plain,
            running_daemon(path, "--state-dir", folder) as saving,
            Feed(plain) as plain_feed,
            Feed(saving) as saving_feed,
        ):
            without, with_folder = [], []
            for _ in range(options.count or ROUNDS):
                without += _round(plain_feed, steps, options.pause_s)
                with_folder += _round(saving_feed, steps, options.pause_s)
        rows.append([name])
        for average in (np.median, np.mean):
            slowdown = at_most(average(with_folder) / average(without) - 1, SLOWDOWN, "{:+.1%}")
            rows[-1] += [duration(average(without)), duration(average(with_folder)), slowdown]
    header = [
        "Case",
        "Median tick",
        "With the folder",
        "Change",
        "Mean tick",
        "Mean with it",
        "Change of mean",
    ]
    return [Table("state_folder", header, rows)]


def _round(feed, steps, pause_s):
    seconds, end = [], time.monotonic() + ROUND_S
    while time.monotonic() < end:
        seconds += [tick.seconds for tick in feed.play(steps, pause_s)]
    return seconds
