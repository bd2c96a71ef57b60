"""Each method's share of the savings after 1, 4 and 20 cycles, on 300 buses with 80 controls.

A cell gives the share of Ipopt's savings of losses, the excess, and the factorizations so far. A share
above 100% is bought with that excess. The limits that the case's own power flow breaks are widened to admit
it, so that the savings are losses alone. Dommel and Tinney had most of the savings on 328 buses and 80
controls after 4 cycles and 9 factorizations.
"""

from dataclasses import replace
from typing import get_args

import numpy as np

import opfcore
from bench.tables import Table, duration
from bench.timing import timed
from opfcore import Settings
from opfcore.model.settings import MethodName
from peers import published
from peers.controls import free_taps
from peers.ipopt import Ipopt
from peers.pypower import judge_result

CASE, CONTROLS = "case300", 80
CYCLES = (1, 4, 20)
MARGIN_PU = 0.01  # between the starting power flow and a limit that was widened for it


def run(options):
    network = published.read(CASE)
    start = opfcore.power_flow(network)
    network = _admitting(network, start)
    taps = [tap for tap in free_taps(network) if tap.min < network.branches.tap[tap.branch - 1] < 1]
    chosen = np.linspace(0, len(taps) - 1, CONTROLS - len(network.gens)).round().astype(int)
    controls = {"objective": "losses", "taps": tuple(taps[index] for index in chosen)}
    least_mw = Ipopt(network, Settings(**controls)).solve().losses_mw

    rows = []
    for method in get_args(MethodName):
        rows.append([f"`{method}`"])
        for cycles in CYCLES:
            seconds, result = timed(
                opfcore.solve, network, Settings(method=method, max_cycles=cycles, **controls)
            )
            verdict = judge_result(network, result)
            share = (start.losses_mw - verdict.losses_mw) / (start.losses_mw - least_mw)
            rows[-1].append(f"{share:.0%}, {verdict.excess:.3f}, {result.factorizations}")
        rows[-1].append(duration(seconds))
    header = ["Method", *(f"After {cycles}" for cycles in CYCLES), f"Time for {CYCLES[-1]}"]
    note = f"Losses are {start.losses_mw:.2f} MW at the start, and {least_mw:.2f} MW at Ipopt's optimum."
    return [Table("methods", header, rows, note)]


def _admitting(network, flow):
    """Widens each limit that the power flow breaks, so that the savings are losses alone."""
    buses, gens, margin = network.buses, network.gens, MARGIN_PU * network.base_mva
    vm_min, vm_max = _around(flow.buses.vm_pu, buses.vm_min_pu, buses.vm_max_pu, MARGIN_PU)
    q_min, q_max = _around(flow.gens.q_mvar, gens.q_min_mvar, gens.q_max_mvar, margin)
    return replace(
        network,
        buses=replace(buses, vm_min_pu=vm_min, vm_max_pu=vm_max),
        gens=replace(gens, q_min_mvar=q_min, q_max_mvar=q_max),
    )


def _around(values, low, high, margin):
    return np.where(values < low, values - margin, low), np.where(values > high, values + margin, high)
