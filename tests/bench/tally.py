"""Counts how a series of results fares against Ipopt's."""

from bench.tables import equal
from peers.misses import miss_against

HEADER = ["Solves", "Ipopt found an optimum", "Highest cost gap", "Misses"]


class Tally:
    def __init__(self):
        self.count, self.gaps, self.misses = 0, [], []

    def add(self, label, network, result, optimum):
        self.count += 1
        if optimum.solved:
            self.gaps.append(result.cost / optimum.cost - 1)
        if miss := miss_against(optimum, network, result):
            self.misses.append(f"{label}: {miss}")

    def cells(self):
        highest = f"{max(self.gaps):+.1e}" if self.gaps else ""
        return [self.count, len(self.gaps), highest, equal(len(self.misses), 0)]
