"""All 198 PGLib cases from a cold start, listing any miss."""

from collections import defaultdict

import numpy as np

from bench.tables import Table, duration, equal, listing
from bench.timing import cold_solve
from peers import published
from peers.misses import HELD, find_miss

_GROUPS = {"": "typical", "api": "congested", "sad": "small angle"}


def run(options):
    cases, groups, misses = published.pglib_cases(), defaultdict(list), []
    for name in options.cases(cases):
        network = published.read(name)
        seconds, result = cold_solve(network, repeats=1)
        if miss := find_miss(network, result, cases[name].cost, excess=HELD):
            misses.append(f"{name}: {miss}")
        group = _GROUPS[name.partition("__")[2]]
        groups[group].append((not miss, result.cost / cases[name].cost - 1, result.cycles, seconds))
    rows = []
    for group, figures in groups.items():
        met, gaps, cycles, seconds = np.array(figures).T
        counts = [len(met), equal(int(met.sum()), len(met))]
        work = [f"{np.median(cycles):.0f}", f"{cycles.max():.0f}", duration(seconds.sum())]
        rows.append([group, *counts, f"{np.nanmax(gaps):+.1e}", *work])
    header = ["Conditions", "Cases", "Solved", "Highest cost gap", "Median cycles", "Most", "Time for all"]
    return [Table("pglib", header, rows, listing(misses, most=len(cases)))]
