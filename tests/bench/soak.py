"""100,000 ticks over the bus with trips and bad messages: answers, drift and memory.

The load swings between 80% and 100% with the walk's noise, and the daemon has a state folder. A random
element is out for 30 ticks in every 100, and a bad message comes before every 20th tick. Drift is the cost
against a cold solve, at every 251st tick. Growth is counted from the end of the first tenth.
"""

import itertools
import math
import tempfile

import numpy as np
import zmq

import opfcore
from bench.feed import Feed, ask, encode, load_table, memory_mb
from bench.options import progress
from bench.tables import Table, at_most, equal, listing, within
from opfd.simulation.launch import running_daemon
from peers import published, variants
from peers.misses import COST_GAP

CASES = ("case118_ieee",)
TICKS, WARM_UP = 100_000, 0.1  # the share of the ticks after which memory must stay flat
GROWTH = 0.05
TRIP_EVERY, OUT_FOR, BAD_EVERY, CHECK_EVERY = 100, 30, 20, 251  # ticks; checks fall in and out of trips
DAY = 500  # ticks
PATIENCE_S = 10


def run(options):
    rows, misses = [], []
    for name in options.cases(CASES):
        network, count = published.read(name), options.count or TICKS
        with (
            tempfile.TemporaryDirectory() as folder,
            running_daemon(published.case_path(name), "--state-dir", folder) as daemon,
            Feed(daemon) as feed,
        ):
            unanswered, unfinished, gaps, bad, warm_mb = _soak(daemon, feed, network, count)
            end_mb, rejected = memory_mb(daemon), ask(daemon, "status")["status"]["rejected"]
        misses += [f"{name}: {line}" for line in unanswered + unfinished]
        drift = within(gaps[np.argmax(np.abs(gaps))], COST_GAP)
        memory = [f"{warm_mb:.0f} MB", at_most(end_mb / warm_mb - 1, GROWTH, "{:+.1%}")]
        answers = [equal(len(unanswered), 0), equal(len(unfinished), 0)]
        rows.append([name, f"{count:,}", *answers, bad, equal(rejected, bad), drift, *memory])
    header = ["Case", "Ticks", "Unanswered", "Left `partial`", "Bad messages", "Rejected", "Worst drift"]
    header += ["Memory", "Growth"]
    return [Table("soak", header, rows, listing(misses))]


def _soak(daemon, feed, network, count):
    random = np.random.default_rng(0)
    unanswered, unfinished, gaps, bad, warm_mb = [], [], [], 0, memory_mb(daemon)
    for tick, (now, tables) in zip(range(count), _history(network, random), strict=False):
        if tick % BAD_EVERY == 0:
            feed.send(_bad_message(feed, network, bad))
            bad += 1
        try:
            setpoints = feed.tick(encode(loads=load_table(now), **tables), PATIENCE_S).setpoints
        except zmq.Again:
            daemon.child.require_alive()
            unanswered.append(f"tick {tick} had no setpoints within {PATIENCE_S} s")
            continue
        if setpoints["status"] == "partial":
            unfinished.append(f"tick {tick} was left partial")
        if tick % CHECK_EVERY == 0:
            cold = opfcore.solve(now)
            # Where a limit cannot hold, cost alone is not what was minimized.
            if "optimal" in (cold.status, setpoints["status"]):
                gaps.append(setpoints["cost"] / cold.cost - 1)
        if tick == int(WARM_UP * count):
            warm_mb = memory_mb(daemon)
        if tick and tick % 20_000 == 0:
            progress(f"tick {tick:,}")
    return unanswered, unfinished, gaps, bad, warm_mb


def _history(network, random):
    """Without end: the network at each tick, and the tables that report a trip or a restoration."""
    outages, noise, grid = variants.single_outages(network), np.zeros(len(network.buses)), network
    for tick in itertools.count():
        tables = {}
        if tick % TRIP_EVERY == TRIP_EVERY - OUT_FOR - 1:
            table, element = outages[random.integers(len(outages))]
            grid = variants.tripped(network, table, element)
            tables = {table: {"id": [element], "in_service": [False]}}
        elif tick % TRIP_EVERY == TRIP_EVERY - 1:
            grid, tables = network, {table: {"id": [element], "in_service": [True]}}
        noise = 0.9 * noise + 0.003 * random.standard_normal(len(noise))
        yield variants.scaled(grid, 0.9 + 0.1 * math.cos(2 * math.pi * tick / DAY) + noise), tables


def _bad_message(feed, network, turn):
    bus = int(network.buses.id[0])
    loads = [
        {"bus": [bus], "p_mw": [math.nan]},
        {"bus": [bus], "p_mw": ["12.5"]},
        {"bus": [bus], "p_mw": [1.0, 2.0]},
        {"bus": [bus], "p_mw": [100 * float(network.buses.p_load_mw.sum())]},
        {"bus": [int(network.buses.id.max()) + 1], "p_mw": [1.0]},
    ]
    turn %= len(loads) + 1
    if turn == len(loads):
        return feed.message(encode(loads=load_table(network)))[:-7]
    return feed.message(encode(loads=loads[turn]))
