"""Two daemons and one etcd, through seeded faults.

The feed scans ten times a second, and a `SetpointClient` listens to both daemons. An operator shelves an
alarm, makes a unit manual and overrides a price, in turn and without pause, looking each time whether the
last acknowledged command of each kind is in force. The faults are a kill, a freeze and thaw, either daemon
cut off from etcd (whose requests then arrive late), a restart of etcd, and a handover. Each lasts from
nothing to twice the lease, which is 1 s.
"""

import numpy as np

from bench.options import progress
from bench.tables import Table, equal
from driving.cluster import FAULTS, Pair
from driving.etcd import QUICK, EtcdProcess

COUNT = 50


def run(options):
    count, random = options.count or COUNT, np.random.default_rng(0)
    with EtcdProcess(*QUICK) as etcd, Pair(etcd, cluster__lease_s=1) as pair:
        pair.start()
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
    return [Table("faults", list(cells), [list(cells.values())])]
