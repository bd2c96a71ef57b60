"""The walk, the small walk and a 20% drop over the bus, against Ipopt and judged by PYPOWER."""

import numpy as np

from bench.feed import Feed, median_seconds
from bench.reference import REUSED, reference
from bench.tables import Table, at_least, at_most, duration, equal, within
from opfd.simulation.launch import running_daemon
from peers import published, variants
from peers.misses import COST_GAP, EXCESS
from peers.pypower import judge

CASES = ("case1354_pegase", "case2000_goc", "case2869_pegase", "case4661_sdet", "case9241_pegase")
SPEEDUPS = {"case1354_pegase": 200, "case2869_pegase": 400, "case9241_pegase": 1000}
SPEEDUP, SLOWEST, DROP_SPEEDUP = 100, 5, 30
CYCLES, SHARE_WITH_KEPT_FACTORS, CASE_OF_THESE_TWO = 4, 0.5, "case1354_pegase"
PAUSE_S = 0.15  # a feed always pauses, which cools the caches and lets the daemon work ahead
DROPS = 3  # from the case's own load each time; their median is reported

_QUALITY = ["Cost gap", "Excess"]
_HEADERS = {
    "walk": [
        "Case",
        "Median tick",
        "Warm Ipopt",
        "Times faster",
        "Slowest / median",
        "Cycles",
        *_QUALITY,
        "With no pause",
    ],
    "small_walk": ["Case", "Median tick", "Ticks with no factorization", *_QUALITY],
    "drop": ["Case", "Status", "Recovery", "Cold Ipopt", "Times faster", "Cycles", *_QUALITY],
}


def run(options):
    rows, notes = {name: [] for name in _HEADERS}, [REUSED] * options.reuse_ipopt
    count, pause_s = options.count or variants.WALK_TICKS, options.pause_s or PAUSE_S
    for name in options.cases(CASES):
        peer = reference(name, options.reuse_ipopt)
        network = peer.network
        steps = variants.walk(network, ticks=count)
        small_steps = variants.walk(network, ticks=count, size=variants.SMALL_WALK)
        dropped = variants.scaled(network, variants.DROP)
        with running_daemon(published.case_path(name)) as daemon, Feed(daemon) as feed:
            walk = feed.play(steps, pause_s)
            hurried = duration(median_seconds(feed.play([network, *steps])[1:]))
            small_walk = feed.play([network, *small_steps], pause_s)[1:]
            drops = feed.play([network, dropped] * DROPS, pause_s)[1::2]

        # The daemon has ended, so Ipopt has the machine to itself.
        optima = peer.along("walk", steps)
        rows["walk"].append([name, *_walk_cells(name, walk, optima), *_quality(steps, walk, optima), hurried])
        last = peer.solve(("small", count), small_steps[-1], warm=peer.cold())
        rows["small_walk"].append(
            [name, *_small_walk_cells(name, small_walk), *_quality(small_steps[-1:], small_walk[-1:], [last])]
        )
        after = peer.dropped()
        rows["drop"].append(
            [name, *_drop_cells(drops, after), *_quality([dropped] * DROPS, drops, [after] * DROPS)]
        )
        if unsolved := sum(not optimum.solved for optimum in (*optima, last, after)):
            notes.append(f"On {name}, {unsolved} of Ipopt's solves found no optimum and are left out.")
    return [Table(name, header, rows[name], " ".join(notes)) for name, header in _HEADERS.items()]


def _walk_cells(name, ticks, optima):
    median = median_seconds(ticks)
    theirs = np.median([optimum.seconds for optimum in optima if optimum.solved])
    cycles = np.median([tick.cycles for tick in ticks])
    return [
        duration(median),
        duration(theirs),
        at_least(theirs / median, SPEEDUPS.get(name, SPEEDUP)),
        at_most(max(tick.seconds for tick in ticks) / median, SLOWEST, "{:.1f}"),
        at_most(cycles, CYCLES if name == CASE_OF_THESE_TWO else np.inf, "{:g}"),
    ]


def _small_walk_cells(name, ticks):
    share = np.mean([tick.factorizations == 0 for tick in ticks])
    target = SHARE_WITH_KEPT_FACTORS if name == CASE_OF_THESE_TWO else 0
    return [duration(median_seconds(ticks)), at_least(share, target, "{:.0%}")]


def _drop_cells(ticks, optimum):
    seconds = median_seconds(ticks)
    statuses = ", ".join(sorted({tick.setpoints["status"] for tick in ticks}))
    return [
        equal(statuses, "optimal") if optimum.solved else statuses,
        duration(seconds),
        duration(optimum.seconds),
        at_least(optimum.seconds / seconds, DROP_SPEEDUP) if optimum.solved else "",
        int(np.median([tick.cycles for tick in ticks])),
    ]


def _quality(networks, ticks, optima):
    """The worst cost gap and excess when PYPOWER applies the published setpoints."""
    gaps, excesses = [], []
    for network, tick, optimum in zip(networks, ticks, optima, strict=True):
        if optimum.solved:
            gens = tick.setpoints["gens"]
            verdict = judge(network, gens["p_mw"], gens["vm_pu"], q_mvar=gens["q_mvar"], start=optimum)
            gaps.append(verdict.cost / optimum.cost - 1)
            excesses.append(verdict.excess)
    if not gaps:
        return ["", ""]
    return [within(gaps[np.argmax(np.abs(gaps))], COST_GAP), at_most(max(excesses), EXCESS)]
