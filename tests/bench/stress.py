"""Under stress: the priced optimum against Ipopt, the state of the plant, and the time of a tick."""

import numpy as np

import opfcore
from bench.feed import Feed, median_seconds
from bench.tables import Table, at_most, within
from opfd.simulation.launch import running_daemon
from peers import published, variants
from peers.plant import plant_state
from peers.priced import priced_optimum

CASES = ("case39_epri", "case118_ieee", "case300_ieee", "case1354_pegase")
LOADS = ((1, 3), (1.6, 1.6))  # times the real and the reactive load
PRICED = opfcore.Settings(penalty=opfcore.Penalty(mode="priced"))


def run(options):
    rows = []
    for name in options.cases(CASES):
        normal = published.read(name)
        networks = [variants.stressed(normal, *factors) for factors in LOADS]
        with running_daemon(published.case_path(name)) as daemon, Feed(daemon) as feed:
            usual, *ticks = (_median_tick(feed, network, options.pause_s) for network in (normal, *networks))
        for (real, reactive), network, tick in zip(LOADS, networks, ticks, strict=True):
            result, optimum = opfcore.solve(network, PRICED), priced_optimum(network)
            total = result.cost + sum(violation.penalty for violation in result.violations)
            unserved = sum(each.value for each in result.violations if each.kind == "load_unserved")
            vm = plant_state(network, result)
            rows.append(
                [
                    name,
                    f"{real}, {reactive}",
                    f"{unserved:.0f} MW",
                    within(total / optimum.total - 1, 1e-3) if optimum.solved else "no optimum",
                    at_most(np.inf if vm is None else np.abs(vm - result.buses.vm_pu).max(), 1e-3),
                    at_most(tick / usual, 3, "{:.1f}"),
                ]
            )
    header = ["Case", "Load", "Unserved", "Gap to Ipopt", "Plant's voltages differ by", "Tick / normal tick"]
    return [Table("stress", header, rows)]


def _median_tick(feed, network, pause_s):
    return median_seconds(feed.play([network, *variants.walk(network)], pause_s)[1:])
