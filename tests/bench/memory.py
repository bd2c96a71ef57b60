"""The daemon's peak memory at 9,241 and 78,484 buses.

The peak is through reading the case, the cold solve, five ticks and a snapshot.
"""

import math

from bench.feed import Feed, ask, median_seconds, memory_mb
from bench.tables import Table, at_most, duration, equal
from opfd.simulation.launch import running_daemon
from peers import published, variants

LIMITS_MB = {"case9241_pegase": 500, "case78484_epigrids": 2000}
TICKS = 5


def run(options):
    rows = []
    for name in options.cases(LIMITS_MB):
        steps = variants.walk(published.read(name), ticks=options.count or TICKS)
        with running_daemon(published.case_path(name)) as daemon, Feed(daemon) as feed:
            ticks = feed.play(steps)
            ask(daemon, "snapshot")
            peak = at_most(memory_mb(daemon, "VmHWM"), LIMITS_MB.get(name, math.inf), "{:.0f} MB")
        rows.append(
            [name, equal(ticks[-1].setpoints["status"], "optimal"), duration(median_seconds(ticks)), peak]
        )
    return [Table("memory", ["Case", "Status", "Median tick", "Peak resident memory"], rows)]
