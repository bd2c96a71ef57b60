"""From `kill -9` of the active daemon to a client's first closed-loop setpoints from the standby.

Two daemons run the built-in network, and the feed scans ten times a second. Where a server is lost, etcd has
three members, and its leader falls silent as the daemon is killed. That is the worst case: etcd first elects
another, which then starts every lease afresh.
"""

import statistics
import time

import numpy as np

from bench.options import progress
from bench.tables import Table, at_most
from driving.cluster import Pair
from driving.etcd import QUICK, EtcdProcess

KILLS = 5
MOST_S = 5.0
# The fault, etcd's flags, and the lease in seconds.
SETUPS = (("kill", (), 3), ("kill", QUICK, 1), ("lose_server", QUICK, 3), ("lose_server", QUICK, 1))


def run(options):
    random = np.random.default_rng(0)
    rows = [_measure(*setup, options.count or KILLS, random) for setup in SETUPS]
    return [Table("takeover", list(rows[0]), [list(row.values()) for row in rows])]


def _measure(fault, flags, lease_s, kills, random):
    progress(f"{fault}, with a lease of {lease_s} s")
    members, times = 1 if fault == "kill" else 3, []
    with EtcdProcess(*flags, members=members) as etcd, Pair(etcd, cluster__lease_s=lease_s) as pair:
        pair.start()
        for _ in range(kills):
            time.sleep(random.uniform(0, 0.5))
            times.append(pair.suffer(fault, 0))
        return {
            "Lost": "the daemon" if fault == "kill" else "its server, with etcd's leader",
            "`lease_s`": lease_s,
            "etcd's election timeout": "0.5 s" if flags else "1 s",
            "Kills": kills,
            "Median": f"{statistics.median(times):.2f} s",
            "Longest": at_most(max(times), MOST_S, "{:.2f} s"),
            "A handover": f"{pair.suffer('hand_over', 0):.2f} s",
        }
