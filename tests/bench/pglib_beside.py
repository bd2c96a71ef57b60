"""Each PGLib case's status, cost, cycles and time from a cold start, against those of `--beside`."""

import json
import subprocess
import sys
from contextlib import ExitStack

import numpy as np

from bench.checkouts import environments
from bench.tables import Table, at_most, duration, equal, listing, within
from bench.ticks_beside import SLOWDOWN
from peers import published

SAME_COST = 1e-6  # relative: the convergence tolerance, which other rounding may use up
_SOLVER = """
import json, sys, opfcore
opfcore.compile_kernels()
for path in sys.stdin:
    result = opfcore.solve(opfcore.read_case(path.strip()))
    print(json.dumps([result.status, result.cost, result.cycles, result.solve_ms / 1000]), flush=True)
"""


def run(options):
    pairs, pipes = {}, {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with ExitStack() as stack:
        solvers = [
            stack.enter_context(subprocess.Popen([sys.executable, "-c", _SOLVER], env=each, **pipes))
            for each in environments(options.beside)
        ]
        for name in options.cases(published.pglib_cases()):
            pairs[name] = [_solved(solver, published.case_path(name)) for solver in solvers]
    statuses, costs, cycles, seconds = (
        np.array([[side[field] for side in pair] for pair in pairs.values()]).T for field in range(4)
    )
    gaps = costs[0] / costs[1] - 1
    differs = (statuses[0] != statuses[1]) | ~(np.abs(gaps) <= SAME_COST) | (cycles[0] != cycles[1])
    cells = {
        "Cases": len(pairs),
        "Other status": equal(int((statuses[0] != statuses[1]).sum()), 0),
        "Widest cost gap": within(gaps[np.abs(gaps).argmax()], SAME_COST),
        "Other cycle count": (cycles[0] != cycles[1]).sum(),
        "Cycles": "{} against {}".format(*cycles.sum(axis=1)),
        "Time": " against ".join(map(duration, seconds.sum(axis=1))),
        "Median, times as long": at_most(np.median(seconds[0] / seconds[1]), SLOWDOWN, "{:.2f}"),
    }
    notes = [
        f"{name}: {ours[0]} in {ours[2]} cycles, against {theirs[0]} in {theirs[2]}; cost {gap:+.1e}"
        for (name, (ours, theirs)), gap, is_other in zip(pairs.items(), gaps, differs, strict=True)
        if is_other
    ]
    return [Table("pglib_beside", list(cells), [list(cells.values())], listing(notes, most=len(pairs)))]


def _solved(solver, path):
    print(path, file=solver.stdin, flush=True)
    return json.loads(solver.stdout.readline())
