"""Cold solves of nine PGLib cases, against their published optima and cold Ipopt."""

from bench.reference import REUSED, reference
from bench.tables import Table, at_least, at_most, duration, equal, within
from bench.timing import cold_solve
from peers.misses import COST_GAP, HELD
from peers.published import pglib_cases
from peers.pypower import judge_result

CASES = (
    "case14_ieee", "case30_ieee", "case118_ieee", "case300_ieee", "case500_goc",
    "case1354_pegase", "case2000_goc", "case2869_pegase", "case9241_pegase",
)  # fmt: skip
SPEEDUP, SPEEDUP_FROM_BUSES = 40, 2869


def run(options):
    rows = []
    for name in options.cases(CASES):
        peer = reference(name, options.reuse_ipopt)
        seconds, result = cold_solve(peer.network)
        verdict, optimum = judge_result(peer.network, result), peer.cold()
        best = pglib_cases()[name].cost if name in pglib_cases() else optimum.cost
        target = SPEEDUP if len(peer.network.buses) >= SPEEDUP_FROM_BUSES else 0
        rows.append(
            [
                name,
                equal(result.status, "optimal"),
                within(verdict.cost / best - 1, COST_GAP),
                at_most(verdict.excess, HELD),
                result.cycles,
                duration(seconds),
                duration(optimum.seconds),
                at_least(optimum.seconds / seconds, target),
            ]
        )
    header = ["Case", "Status", "Cost gap", "Excess", "Cycles", "opfd", "Cold Ipopt", "Times faster"]
    return [Table("cold", header, rows, REUSED * options.reuse_ipopt)]
