"""The second-order gradient methods on the walk, with at most four cycles a tick, against warm Ipopt.

Each starts from its own optimum. A tick is `Tracker.update` and `Tracker.solve` in this process, so no bus is
in the time. The walk is made with `Tracker.prepare` between the ticks, as the daemon does, and again without.
The cost gap and the excess are the worst of all ticks of both, in PYPOWER's power flow.
"""

import numpy as np

from bench.reference import REUSED, reference
from bench.tables import Table, at_least, at_most, duration, within
from bench.timing import timed
from opfcore import Settings, Tracker
from peers import variants
from peers.misses import EXCESS
from peers.pypower import judge_result

CASES = ("case30_ieee", "case118_ieee", "case300_ieee", "case500_goc", "case793_goc", "case1354_pegase")
METHODS = ("fixed-hessian", "quasi-newton")
CYCLES, COST_GAP, SPEEDUP = 4, 1e-3, 20
HEADER = ["Case", "Method", "Median tick", "Slowest", "Warm Ipopt", "Times faster", "Mean cycles"]
HEADER += ["Factorizations", "Cost gap", "Excess", "Without working ahead"]


def run(options):
    rows, notes = [], [REUSED] * options.reuse_ipopt
    for name in options.cases(CASES):
        peer = reference(name, options.reuse_ipopt)
        steps = variants.walk(peer.network, ticks=options.count or variants.WALK_TICKS)
        optima = peer.along("walk", steps)
        rows += [[name, f"`{method}`", *_cells(peer.network, method, steps, optima)] for method in METHODS]
        if unsolved := sum(not optimum.solved for optimum in optima):
            notes.append(f"On {name}, {unsolved} of Ipopt's solves found no optimum and are left out.")
    return [Table("few_cycles", HEADER, rows, " ".join(notes))]


def _cells(network, method, steps, optima):
    seconds, results = zip(*_walk(network, method, steps, prepares=True), strict=True)
    plain_seconds, plain = zip(*_walk(network, method, steps, prepares=False), strict=True)
    gaps, excesses = [], []
    for step, result, optimum in zip(steps * 2, results + plain, optima * 2, strict=True):
        if optimum.solved:
            verdict = judge_result(step, result)
            gaps.append(verdict.cost / optimum.cost - 1)
            excesses.append(verdict.excess)
    ours, theirs = np.median(seconds), np.median([optimum.seconds for optimum in optima if optimum.solved])
    return [
        *map(duration, (ours, max(seconds), theirs)),
        at_least(theirs / ours, SPEEDUP, "{:.1f}"),
        *_work(results),
        within(max(gaps, key=abs), COST_GAP),
        at_most(max(excesses), EXCESS),
        "{}, {} cycles, {} factorizations".format(duration(np.median(plain_seconds)), *_work(plain)),
    ]


def _work(results):
    return f"{np.mean([each.cycles for each in results]):.1f}", sum(each.factorizations for each in results)


def _walk(network, method, steps, prepares):
    tracker = Tracker(network, Settings(method=method))
    tracker.solve()
    for step in steps:
        if prepares:
            tracker.prepare()
        yield timed(_tick, tracker, step)


def _tick(tracker, step):
    tracker.update(**variants.loads(step))
    return tracker.solve(max_cycles=CYCLES)
