"""The walks and the drop over the bus, taking turns with the daemon of `--beside`."""

from contextlib import ExitStack
from types import SimpleNamespace

import numpy as np

from bench.checkouts import environments
from bench.feed import Feed, median_seconds
from bench.tables import Table, at_most, duration, within
from bench.ticks import CASES, DROPS
from peers import published, variants
from peers.misses import COST_GAP
from release import outside

ROUNDS = 6  # the first to go alternates, so that a drift in the machine's speed touches both alike
SLOWDOWN = 1.1


def run(options):
    rows = []
    for name in options.cases(CASES):
        network = published.read(name)
        series = {
            "walk": (variants.walk(network), slice(None)),
            "small walk": (variants.walk(network, size=variants.SMALL_WALK), slice(None)),
            "drop": ([variants.scaled(network, variants.DROP), network] * DROPS, slice(None, None, 2)),
        }
        with ExitStack() as stack:
            feeds = [_feed(stack, name, each) for each in environments(options.beside)]
            for label, (steps, counted) in series.items():
                ticks = [], []
                for turn in range(options.count or ROUNDS):
                    for side in (turn % 2, 1 - turn % 2):
                        ticks[side].extend(feeds[side].play([network, *steps], options.pause_s)[1:][counted])
                rows.append([name, label, *_cells(*ticks)])
    header = [
        "Case",
        "Series",
        "Median tick",
        "Beside",
        "Times as long",
        "Mean cycles",
        "Beside it",
        "Cost gap",
    ]
    return [Table("ticks_beside", header, rows)]


def _feed(stack, name, environment):
    ready = stack.enter_context(outside.ready(published.case_path(name), env=environment))
    return stack.enter_context(Feed(SimpleNamespace(endpoints=SimpleNamespace(**ready))))


def _cells(ours, theirs):
    gaps = [a.setpoints["cost"] / b.setpoints["cost"] - 1 for a, b in zip(ours, theirs, strict=True)]
    return [
        *(duration(median_seconds(ticks)) for ticks in (ours, theirs)),
        at_most(median_seconds(ours) / median_seconds(theirs), SLOWDOWN, "{:.2f}"),
        *(f"{np.mean([tick.cycles for tick in ticks]):.2f}" for ticks in (ours, theirs)),
        within(max(gaps, key=abs), COST_GAP),
    ]
