"""Every single branch and unit outage, tripped and restored in one tracker, with Ipopt as the judge.

Misses are counted as for the shuffles. Load that is cut off from every unit is left out of Ipopt's problem.
"""

import math

import numpy as np

import opfcore
from bench.reference import reference
from bench.tables import Table, duration, listing
from bench.tally import HEADER, Tally
from bench.timing import timed, tracked
from peers import variants

CASES = ("case118_ieee", "case500_goc")


def run(options):
    rows, misses = [], []
    for name in options.cases(CASES):
        peer = reference(name, options.reuse_ipopt, general=True)
        outages = variants.single_outages(peer.network)
        tracker, trips, restorations, seconds = opfcore.Tracker(peer.network), Tally(), Tally(), []
        tracker.solve()
        for outage in outages[:: math.ceil(len(outages) / (options.count or len(outages)))]:
            label, network = f"{name}, {outage[0]} {outage[1]}", variants.tripped(peer.network, *outage)
            took, result = timed(tracked, tracker, variants.conditions(network))
            seconds.append(took)
            trips.add(label, network, result, peer.solve(outage, network))
            result = tracked(tracker, variants.conditions(peer.network))
            restorations.add(f"{label} restored", peer.network, result, peer.cold())
        rows.append([name, *trips.cells(), restorations.cells()[-1], duration(np.median(seconds))])
        misses += trips.misses + restorations.misses
    header = ["Case", *HEADER, "Misses once restored", "Median time"]
    return [Table("outages", header, rows, listing(misses))]
