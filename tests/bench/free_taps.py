"""The time of a `newton` cycle with every tap free, against one with none.

It is the median cycle of a cold solve, in the best of five solves.
"""

import math
import time

import numpy as np

import opfcore
from bench.tables import Table, at_most, duration, equal
from opfcore import Settings
from peers import published
from peers.controls import free_taps

CASES = ("case300_ieee", "case1354_pegase", "case2869_pegase", "case9241_pegase")
RATIO = 1.5
REPEATS = 5


def run(options):
    rows = []
    for name in options.cases(CASES):
        network = published.read(name)
        taps, fixed, free = free_taps(network), math.inf, math.inf
        for _ in range(options.count or REPEATS):
            fixed = min(fixed, _cycle(network, Settings())[0])
            seconds, result = _cycle(network, Settings(taps=taps))
            free = min(free, seconds)
        times = [duration(fixed), duration(free), at_most(free / fixed, RATIO, "{:.2f}")]
        rows.append([name, len(taps), equal(result.status, "optimal"), *times])
    return [
        Table("free_taps", ["Case", "Taps", "Status", "Cycle, none free", "All free", "Times as long"], rows)
    ]


def _cycle(network, settings):
    """The median seconds of a cold solve's cycles, and its result.

    A solve with a time budget reads its clock between cycles, so the start and the audit stay out of this.
    """
    readings = []

    def clock():
        readings.append(time.perf_counter())
        return readings[-1]

    tracker = opfcore.Tracker(network, settings, clock=clock)
    readings.clear()
    result = tracker.solve(max_ms=math.inf)
    seconds = np.diff(readings[1:-1])
    if abs(len(seconds) - result.cycles) > 0.2 * result.cycles:
        raise RuntimeError(f"the clock was read {len(readings)} times in {result.cycles} cycles")
    return np.median(seconds), result
