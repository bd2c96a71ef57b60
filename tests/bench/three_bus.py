"""The three-bus example of Dommel and Tinney, by every method, against the figures in their paper.

`diagonal` has no target, since the paper says that it can fail.
"""

from typing import get_args

import numpy as np

import opfcore
from bench.tables import Checked, Table
from opfcore import Penalty, Settings
from opfcore.model.settings import MethodName
from peers.published import CHECKOUT

MINIMUM_PU, NEAR_PU = (1.163, 1.200), 0.002
POINT_B_MW, NEAR_MW = 12.9, 0.05
PENALIZED_PU, NEAR_PENALIZED_PU = {7.5: 1.016, 75: 1.0015}, 5e-4  # V3 for each factor s
MAY_FAIL = "diagonal"  # the paper says so
WHOLE_TABLE = ("newton", "mixed")  # the other methods are held to the minimum alone


def run(options):
    free, capped = (
        opfcore.read_case(CHECKOUT / "tests" / "cases" / f"{name}.m")
        for name in ("three_bus", "three_bus_capped")
    )
    rows = [["the paper", "1.163, 1.200", "", f"{POINT_B_MW} MW", *PENALIZED_PU.values()]]
    for method in get_args(MethodName):
        least, whole = _solve(free, method), method in WHOLE_TABLE
        minimum = _near(least.gens.vm_pu, MINIMUM_PU, NEAR_PU, "{:.4f}", method != MAY_FAIL)
        point_b = _near([_solve(capped, method).losses_mw], POINT_B_MW, NEAR_MW, "{:.3f} MW", whole)
        rows.append([f"`{method}`", minimum, least.cycles, point_b])
        for factor, v3 in PENALIZED_PU.items():
            result = _solve(capped, method, penalty=Penalty(mode="fixed", voltage=factor))
            rows[-1].append(_near(result.buses.vm_pu[2:], v3, NEAR_PENALIZED_PU, "{:.5f}", whole))
    penalized = [f"V3 with s = {factor}" for factor in PENALIZED_PU]
    header = ["Method", "V1, V2 at the minimum", "Cycles", "Losses with V3 <= 1", *penalized]
    return [Table("three_bus", header, rows)]


def _solve(network, method, **settings):
    return opfcore.solve(network, Settings(objective="losses", method=method, **settings))


def _near(values, expected, tolerance, form, required):
    met = np.abs(np.subtract(values, expected)).max() <= tolerance
    return Checked(", ".join(map(form.format, values)), bool(met or not required))
