"""Secure dispatch: its cost beside the extensive form's by Ipopt, its time from cold, and its cost to a tick.

The extensive form has a whole AC network for each branch outage that splits nothing and has a power flow,
with one slack and no reactive limits. Above 50 buses Ipopt begins with the outages that are near a limit at
opfd's answer, and gets any that its own answer violates. Its time is that of its last solve.

A tick is `update` and `solve` along a load walk, with `prepare` between ticks, as in the daemon. Emergency
ratings are lowered until 50 pairs are watched, and those are refreshed at every fifth tick. Each figure is a
median of CPU times; the two trackers take turns.
"""

import time
from dataclasses import replace

import numpy as np
from msgspec import structs

import opfcore
from bench.reference import reference
from bench.tables import Table, at_most, duration
from bench.timing import timed, tracked
from opfcore import Security, Settings
from peers import published, variants
from peers.extensive import extensive_optimum
from peers.islands import find_islands
from peers.outages import without

SMALL = "case5_pjm", "case14_ieee", "case24_ieee_rts", "case30_as", "case30_ieee", "case39_epri"
MEDIUM = "case60_c", "case73_ieee_rts", "case89_pegase", "case118_ieee"
LARGE, TRACKED = ("case2869_pegase",), ("case118_ieee", "case1354_pegase", "case2869_pegase")
WHOLE_BUSES, MOST_BUSES, NEAR = 50, 500, 0.98
GAP, IPOPT_SOLVES, TICK_RATIO = 1e-3, 3, 2
PAIRS, TICKS, REFRESH_TICKS, FIRST_ROUNDS = 50, 40, 5, 10
PLAIN = Security(mode="enforce", outages=("branches",), q_limits=False, sharing="slack")


def run(options):
    opfcore.compile_kernels(parts=("outages", "coupling"))
    small = (name for name in options.cases(SMALL + MEDIUM) if len(published.read(name).buses) <= MOST_BUSES)
    header = [
        "Case",
        "Outages",
        "Cost of security",
        "Not secured",
        "Above Ipopt",
        "opfd",
        "Ipopt",
        "Its outages",
    ]
    accuracy = Table("secure_accuracy", header, [_accuracy(name) for name in small])
    header = [
        "Case",
        "Settings",
        "Outages",
        "Cost of security",
        "Not secured",
        "opfd",
        "Ipopt, unsecured",
        "Ratio",
    ]
    cold = Table(
        "secure_cold", header, [row for name in options.cases(LARGE) for row in _cold(name, options)]
    )
    header = [
        "Case",
        "Pairs",
        "Binding",
        "Tick without",
        "Tick with",
        "Ratio",
        "Cycles without",
        "Cycles with",
    ]
    ticks = Table("secure_ticks", header, [_ticks(name, options.count) for name in options.cases(TRACKED)])
    return [accuracy, cold, ticks]


def _accuracy(name):
    network = published.read(name)
    outages = opfcore.list_outages(network, Settings(security=PLAIN))[0]
    status = opfcore.contingencies(
        network, Settings(security=structs.replace(PLAIN, mode="off"))
    ).outages.status
    outages = [each for each, own in zip(outages, status, strict=True) if own != "unsolved"]
    outages = [each for each in outages if not _splits(network, each)]
    settings = Settings(security=structs.replace(PLAIN, outages=tuple(each.name for each in outages)))
    seconds, result = timed(opfcore.solve, network, settings)
    security, given = result.security, outages
    if len(network.buses) > WHOLE_BUSES:
        names = {each.outage for each in (*security.violations, *security.binding)}
        names.update(security.outages.name[security.outages.worst_loading > NEAR])
        given = [each for each in outages if each.name in names] or outages[:1]
    while (peer := extensive_optimum(network, settings, given)).solved:
        at = replace(network, gens=replace(network.gens, p_mw=peer.p_mw, vm_pu=peer.vm_pu))
        table = opfcore.contingencies(at, settings, at="case").outages
        if not (lacking := set(table.name[table.status != "secure"]) - {each.name for each in given}):
            break
        given = given + [each for each in outages if each.name in lacking]
    merit = result.cost + sum(each.penalty for each in (*result.violations, *security.violations))
    gap = at_most(merit / peer.merit - 1, GAP, "{:+.1e}") if peer.solved else "Ipopt failed"
    return [name, len(outages), *_outcome(result), gap, duration(seconds), duration(peer.seconds), len(given)]


def _splits(network, outage):
    before, after = (find_islands(each) for each in (network, without(network, outage)))
    return len(after.references) != len(before.references) or not np.array_equal(
        after.live_bus, before.live_bus
    )


def _outcome(result):
    security = result.security
    return f"{security.cost / (result.cost - security.cost):.2%}", (security.outages.status != "secure").sum()


def _cold(name, options):
    peer = reference(name, options.reuse_ipopt)
    theirs = peer.cold().seconds
    opfcore.Analyser(opfcore.solve(peer.network))  # a network may need kernels that the small ones do not
    for label, security in (
        ("defaults", Security(mode="enforce")),
        ("branches, one slack, no Q limits", PLAIN),
    ):
        seconds, result = timed(opfcore.solve, peer.network, Settings(security=security))
        cells = f"{len(result.security.rows):,}", *_outcome(result), duration(seconds), duration(theirs)
        yield [name, label, *cells, at_most(seconds / theirs, IPOPT_SOLVES, "{:.1f}")]


def _ticks(name, count):
    network = published.read(name)
    free, (tracker, watch, result) = opfcore.Tracker(network), _watching(network)
    free.solve()
    seconds, cycles = [], []
    for tick, step in enumerate(variants.walk(network, ticks=count or TICKS)):
        if tick % REFRESH_TICKS == 0:
            tracker.watch(pairs := watch.refresh(result, ()))
        for each in free, tracker:
            each.prepare()
            began = time.thread_time()
            result = tracked(each, variants.loads(step))
            seconds.append(time.thread_time() - began)
            cycles.append(result.cycles)
    before, after = np.median(np.reshape(seconds, (-1, 2)), axis=0)
    cells = duration(before), duration(after), at_most(after / before, TICK_RATIO, "{:.1f}")
    means = (f"{mean:.1f}" for mean in np.reshape(cycles, (-1, 2)).mean(axis=0))
    return [name, len(pairs), len(pairs.binding(result)), *cells, *means]


def _watching(network):
    network = replace(network, branches=replace(network.branches, rate_b_mva=None))
    for factor in np.arange(1.2, 0.99, -0.05):
        settings = Settings(security=structs.replace(PLAIN, rating_factor=float(factor)))
        tracker = opfcore.Tracker(network, settings)
        watch = opfcore.Watch(opfcore.list_outages(network, settings)[0], PAIRS)
        tracker.watch(None)
        result = tracker.solve()
        for k in range(FIRST_ROUNDS):
            tracker.watch(pairs := watch.refresh(result, None if k < 3 else ()))
            result = tracker.solve()
            if k == 2 and len(pairs) < PAIRS and factor > 1.01:
                break
        else:
            break
    return tracker, watch, result
