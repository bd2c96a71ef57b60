"""Every MATPOWER case file, against MATPOWER's own power flows and optima."""

from collections import Counter

import opfcore
from bench.tables import Table, equal, listing
from peers import published
from peers.misses import find_miss

LOSSES_GAP, COST_GAP = 1e-4, 2e-4
_READ, _FLOW = "The file reads", "Power-flow losses within 1e-4"
_COST, _OTHER = "Cost within 2e-4", "No optimum from MATPOWER: `optimal` or `violated`"


def run(options):
    theirs = published.matpower_results()
    tried, passed, misses = Counter(), Counter(), []
    for name in options.cases(published.matpower_paths()):
        for check, miss in _checks(name, theirs.get(name)):
            tried[check] += 1
            passed[check] += not miss
            misses += [f"{name}: {miss}"] if miss else []
    rows = [[check, tried[check], equal(passed[check], tried[check])] for check in tried]
    return [Table("matpower", ["Check", "Cases", "Passed"], rows, listing(misses))]


def _checks(name, theirs):
    path = published.matpower_paths()[name]  # PGLib has a case24_ieee_rts too
    try:
        network = opfcore.read_case(path)
    except opfcore.InputError as error:
        yield _READ, str(error).replace(str(path), "its file")
        return
    yield _READ, None
    if theirs is None:
        return
    if theirs.flow_losses_mw is not None:
        gap = opfcore.power_flow(network).losses_mw / theirs.flow_losses_mw - 1
        yield _FLOW, None if abs(gap) <= LOSSES_GAP else f"power-flow losses are off by {gap:+.1e}"
    result = opfcore.solve(network)
    miss = find_miss(network, result, theirs.opf_cost, gap=COST_GAP)
    if theirs.opf_cost is None:
        yield _OTHER, miss
    else:
        gap = result.cost / theirs.opf_cost - 1
        yield _COST, miss or (f"cost is {-gap:.1e} below MATPOWER's" if gap < -COST_GAP else None)
