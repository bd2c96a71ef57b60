"""Time for each bus from 118 to 78,484 buses, with a plot.

The tick is the tracker's, over the first ten ticks of the walk. The plot is build/bench/scaling.png.
"""

import numpy as np

import opfcore
from bench.page import SAVED
from bench.tables import Table, duration, equal
from bench.timing import cold_solve, timed, tracked
from peers import published, variants

CASES = (
    "case118_ieee", "case300_ieee", "case500_goc", "case1354_pegase", "case2869_pegase", "case4661_sdet",
    "case9241_pegase", "case13659_pegase", "case30000_goc", "case78484_epigrids",
)  # fmt: skip
TICKS = 10
REPEAT_UP_TO_BUSES = 10_000


def run(options):
    rows, points = [], []
    for name in options.cases(CASES):
        network = published.read(name)
        buses = len(network.buses)
        cold, result = cold_solve(network, repeats=3 if buses <= REPEAT_UP_TO_BUSES else 1)
        tracker = opfcore.Tracker(network)
        tracker.solve()
        steps = variants.walk(network, ticks=options.count or TICKS)
        tick = np.median([timed(tracked, tracker, variants.loads(step))[0] for step in steps])
        per_bus_us = 1e6 * np.array([cold, cold / max(result.cycles, 1), tick]) / buses
        points.append((buses, *per_bus_us))
        figures = [f"{value:.3g}" for value in per_bus_us]
        rows.append([name, equal(result.status, "optimal"), duration(cold), duration(tick), *figures])
    _plot(np.array(sorted(points)).T, SAVED / "scaling.png")
    header = ["Case", "Status", "Cold solve", "Tick", "Cold, µs a bus", "Cycle, µs a bus", "Tick, µs a bus"]
    return [Table("scaling", header, rows)]


def _plot(columns, path):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(7, 3.8), layout="constrained")
    axes = figure.subplots()
    labels = ("cold solve", "one cycle of it", "tracker's tick")
    for label, marker, values in zip(labels, "o^s", columns[1:], strict=True):
        axes.loglog(columns[0], values, marker=marker, label=label)
    axes.set(xlabel="buses", ylabel="microseconds for each bus")
    axes.xaxis.set_major_formatter("{x:,.0f}")
    axes.yaxis.set_major_formatter("{x:g}")
    axes.grid(which="both", alpha=0.25)
    figure.legend(loc="outside upper center", ncols=len(labels), frameon=False)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=110)
