"""State estimation from a flat start, beside power-grid-model's Newton-Raphson estimator.

Every voltage, load, unit and flow is read, with the default meters' noise. "Whole" is from the tables to the
state; "prepared" leaves out what depends only on the network: opfd's checks and ordering, and
power-grid-model's model and topology. opfd's times include its test for bad data, which the other lacks.
A warm scan is set beside the tracker's tick on the same walk of the loads.
"""

from importlib.metadata import version

import numpy as np

import opfcore
from bench.tables import Table, at_least, at_most, duration
from bench.timing import timed, tracked
from metered import exact_readings, noisy
from peers import published, variants

TIMES_FASTER = {"case1354_pegase": 2, "case9241_pegase": 5}
DIFFERENCE_PU = 1e-6
TOLERANCE_PU = 1e-8  # power-grid-model's default
REPEATS, TICKS = 11, 40


def run(options):
    rows, rng = [], np.random.default_rng(0)
    for name in options.cases(tuple(TIMES_FASTER)):
        network = published.read(name)
        tracker, estimator = opfcore.Tracker(network), opfcore.Estimator(network)
        readings = noisy(exact_readings(network, tracker.solve()), rng)
        whole, prepared, difference = _beside(network, readings)
        ticks, scans = [], []
        for step in variants.walk(network, ticks=options.count or TICKS):
            seconds, result = timed(tracked, tracker, variants.loads(step))
            ticks.append(seconds)
            scans.append(timed(estimator.scan, noisy(exact_readings(step, result), rng))[0])
        cells = [name]
        for ours, theirs in (whole, prepared):
            cells += [duration(ours), at_least(theirs / ours, TIMES_FASTER.get(name, 1), "{:.1f}")]
        warm = duration(np.median(scans)), at_most(np.median(scans) / np.median(ticks), 1, "{:.2f}")
        rows.append([*cells, at_most(difference, DIFFERENCE_PU, "{:.0e}"), *warm])
    header = ["Case", "Whole", "Times faster", "Prepared", "Times faster, prepared", "Difference, pu"]
    note = f"With power-grid-model {version('power-grid-model')}."
    return [Table("estimator", [*header, "Warm scan", "Of a tick"], rows, note)]


def _beside(network, readings):
    """Our median seconds and theirs, whole and prepared, and the largest difference in the state."""
    from power_grid_model import PowerGridModel

    from peers.estimators import power_grid_model, power_grid_model_input

    data = power_grid_model_input(network, readings)
    vm, va = power_grid_model(model := PowerGridModel(data))
    buses = opfcore.estimate(network, readings).buses
    seconds = [
        (
            timed(opfcore.estimate, network, readings)[0],
            timed(power_grid_model, data, tolerance=TOLERANCE_PU)[0],
            timed(opfcore.Estimator(network).scan, readings)[0],
            timed(power_grid_model, model, tolerance=TOLERANCE_PU)[0],
        )
        for _ in range(REPEATS)
    ]
    difference = max(np.abs(buses.vm_pu - vm).max(), np.ptp(np.radians(buses.va_deg) - va))
    return *np.median(seconds, axis=0).reshape(2, 2), difference
