"""Contingency analysis of every branch on one core, beside lightsim2grid's and pypowsybl's.

All start from the optimum. opfd's time is that of `opfcore.contingencies` for the whole list: the flow before
the outages, the islands, the outages with no power flow, and the judging of every limit. A peer gets an even
sample, less the time that it takes for a single outage, so its own start is not held against it.
lightsim2grid uses KLU and one slack, closes the mismatch to 1e-6, solves the largest part of a split grid and
computes the currents. pypowsybl has its defaults: reactive limits and a distributed slack. Times are CPU
times of the calling thread, but pypowsybl's is that of the process, as it works in a thread of its own.
"""

import math
import time
from importlib.metadata import version

import numpy as np

import opfcore
from bench.tables import Table, at_least, at_most, duration
from opfcore import Security, Settings
from peers import published
from peers.contingency_tools import LightSim, PowSyBl
from peers.outages import at_setpoints, loadings, single_flow

CASES = ("case1354_pegase", "case2869_pegase", "case9241_pegase")
TIMES_FASTER = 20
LOADING_ERROR = 1e-3
LIGHTSIM_SAMPLE, POWSYBL_SAMPLE, CHECKED = 400, 60, 12
PLAIN = Settings(security=Security(outages=("branches",), q_limits=False, sharing="slack"))
DEFAULTS = Settings(security=Security(outages=("branches",)))


def run(options):
    opfcore.compile_kernels(parts=("outages",))
    plain, full = [], []
    for name in options.cases(CASES):
        optimum = opfcore.solve(case := published.read(name))
        network, outages = at_setpoints(case, optimum), opfcore.list_outages(case, PLAIN)[0]
        for rows, settings, peer in ((plain, PLAIN, _lightsim), (full, DEFAULTS, _powsybl)):
            repeats = 3 if settings is PLAIN else 1
            runs = [_timed(case, settings, optimum, outages) for _ in range(repeats)]
            seconds, table = float(np.median([each[0] for each in runs])), runs[0][1].outages
            ours, theirs = seconds / len(outages), peer(network, outages, table, options.count)
            rows.append(
                [
                    *(name, f"{len(outages):,}", (table.status == "unsolved").sum(), duration(seconds)),
                    *(f"{1e6 * ours:.0f} µs", duration(theirs), at_least(theirs / ours, TIMES_FASTER)),
                    at_most(_error(network, settings, outages, table), LOADING_ERROR),
                ]
            )
    header = ["Case", "Outages", "Unsolved", "All", "Each", "{}, each", "Times faster", "Error in loading"]
    return [
        Table(name, [cell.format(peer) for cell in header], rows, f"With {peer} {version(peer)}.")
        for name, peer, rows in (
            ("outages_plain", "lightsim2grid", plain),
            ("outages_full", "pypowsybl", full),
        )
    ]


def _timed(case, settings, optimum, outages):
    began = time.thread_time()
    result = opfcore.contingencies(case, settings, at=optimum, outages=outages)
    return time.thread_time() - began, result


def _sample(outages, count):
    return np.arange(0, len(outages), math.ceil(len(outages) / count))


def _lightsim(network, outages, table, count):
    peer, rows = LightSim(network), _sample(outages, count or LIGHTSIM_SAMPLE)
    ids = [outages[row].branches[0] for row in rows]
    one, (seconds, vm_min) = peer.analyse(ids[:1], time.thread_time)[0], peer.analyse(ids, time.thread_time)
    if not np.median(np.abs(np.nan_to_num(vm_min - table.vm_min_pu[rows], nan=1.0))) < 1e-5:
        raise RuntimeError(f"lightsim2grid and opfd disagree about the voltages of {network.name}")
    return (seconds - one) / (len(ids) - 1)


def _powsybl(network, outages, table, count):
    peer, rows = PowSyBl(network), _sample(outages, count or POWSYBL_SAMPLE)
    ids = [peer.ids[outages[row].branches[0] - 1] for row in rows]
    one = min(peer.analyse(ids[:1], clock=time.process_time)[0] for _ in range(2))
    seconds, result = peer.analyse(ids, clock=time.process_time)
    if (
        sum(each.status.name == "CONVERGED" for each in result.post_contingency_results.values())
        < len(ids) / 2
    ):
        raise RuntimeError(f"pypowsybl does not solve the outages of {network.name}")
    return (seconds - one) / (len(ids) - 1)


def _error(network, settings, outages, table):
    """Against single power flows, of the outages with the highest loadings and of evenly spaced others."""
    errors, worst = [], np.argsort(-table.worst_loading)[:CHECKED]
    for row in {*worst, *_sample(outages, CHECKED)}:
        flow = single_flow(network, outages[row], settings)
        if flow.status == "solved" or table.status[row] != "unsolved":
            errors.append(abs(loadings(network, flow, settings).max() - table.worst_loading[row]))
    return np.max(errors)
