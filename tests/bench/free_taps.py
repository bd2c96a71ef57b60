"""The time of a `newton` cycle with every tap free, against one with none."""

import opfcore
from bench.tables import Table, at_most, duration, equal
from bench.timing import timed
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
        taps, repeats = free_taps(network), options.count or REPEATS
        (fixed, _), (free, result) = (_cycle(network, Settings(taps=some), repeats) for some in ((), taps))
        times = [duration(fixed), duration(free), at_most(free / fixed, RATIO, "{:.2f}")]
        rows.append([name, len(taps), equal(result.status, "optimal"), *times])
    return [
        Table("free_taps", ["Case", "Taps", "Status", "Cycle, none free", "All free", "Times as long"], rows)
    ]


def _cycle(network, settings, repeats):
    """The best seconds for each cycle of a cold solve, without the set-up; and its result."""
    runs = [timed(opfcore.Tracker(network, settings).solve) for _ in range(repeats)]
    return min(seconds / result.cycles for seconds, result in runs), runs[0][1]
