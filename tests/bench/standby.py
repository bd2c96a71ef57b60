"""Two daemons and one etcd: the time of a takeover, and seeded faults.

The feed scans ten times a second, a `SetpointClient` listens to both daemons, and an operator shelves an
alarm some thirty times a second, looking each time whether the last acknowledged shelf is still in force.
The faults are a kill, a freeze and thaw, either daemon cut off from etcd (whose requests then arrive late), a
restart of etcd, and a handover. Each lasts from nothing to twice the lease, which is 1 s. The full fifty take
some three minutes.
"""

import statistics
import time

import numpy as np

from bench.options import progress
from bench.tables import Table, at_most, equal
from driving.cluster import FAULTS, Pair
from driving.etcd import QUICK, EtcdProcess

COUNT = 50
FAULTS_PER_KILL = 10  # for the table of times
MOST_S = 5.0


def run(options):
    count, random = options.count or COUNT, np.random.default_rng(0)
    kills = max(2, count // FAULTS_PER_KILL)
    rows = [
        _times("default: a lease of 3 s", (), 3, kills, random),
        _times("a lease of 1 s", QUICK, 1, kills, random),
    ]
    header = ["Configuration", "Kills", "Median", "Longest", "Handover"]
    return [Table("takeover", header, rows), _faults(count, random)]


def _start(pair):
    for node in pair.nodes:
        node.start("--mode", "closed_loop")


def _times(name, flags, lease_s, kills, random):
    progress(name)
    with EtcdProcess(*flags) as etcd, Pair(etcd, cluster__lease_s=lease_s) as pair:
        _start(pair)
        times = []
        for _ in range(kills):
            time.sleep(random.uniform(0, 0.5))
            times.append(pair.suffer("kill", 0))
        longest = at_most(max(times), MOST_S, "{:.2f} s")
        return [
            name,
            kills,
            f"{statistics.median(times):.2f} s",
            longest,
            f"{pair.suffer('hand_over', 0):.2f} s",
        ]


def _faults(count, random):
    with EtcdProcess(*QUICK) as etcd, Pair(etcd, cluster__lease_s=1) as pair:
        _start(pair)
        pair.operate()
        for fault in random.permutation(np.resize(FAULTS, count)):
            progress(fault)
            pair.suffer(fault, random.uniform(0, 2))
        cells = {
            "Faults": count,
            "Epochs": pair.taken[-1].epoch,
            "Setpoints taken": f"{len(pair.taken):,}",
            "Of an older epoch": equal(pair.older_epochs, 0),
            "Two daemons in the loop": equal(pair.overlaps, 0),
            "Commands acknowledged": f"{pair.commands:,}",
            "Lost": equal(pair.lost, 0),
        }
    return Table("faults", list(cells), [list(cells.values())])
