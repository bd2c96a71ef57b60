"""PYPOWER's own optimal power flow, against a cold solve."""

import warnings

import numpy as np
from pypower.opf import opf

from bench.tables import Table, duration
from bench.timing import cold_solve, timed
from peers import published
from peers.pypower import QUIET, to_pypower

CASES = ("case118_ieee", "case300_ieee", "case500_goc", "case1354_pegase")
_POLYNOMIAL = 2


def run(options):
    rows = []
    for name in options.cases(CASES):
        network = published.read(name)
        terms = [curve.coefficients[::-1] for curve in network.gens.cost]
        gencost = np.array([(_POLYNOMIAL, 0, 0, len(row), *row) for row in terms])
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            theirs, answer = timed(opf, to_pypower(network) | {"gencost": gencost}, QUIET)
        ours, result = cold_solve(network)
        compared = [f"{theirs / ours:.0f}", f"{result.cost / answer['f'] - 1:+.1e}"]
        rows.append([name, duration(ours), duration(theirs)])
        rows[-1] += compared if answer["success"] else ["", "PYPOWER did not converge"]
    return [Table("pypower_opf", ["Case", "opfd", "PYPOWER", "Times faster", "Cost gap"], rows)]
