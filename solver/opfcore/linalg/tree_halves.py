"""Cuts a large elimination tree into two halves that share no branch, and the top that joins them.

A bus with d neighbours at its elimination costs (d + 2)^2 / 2 products of blocks, its pivot included. The
heaviest subtree gives its root to the top, again and again, and the subtrees are dealt to the lighter half.
The cut that is kept has the least  cost(top) + cost(heavier half).
"""

import numpy as np

from opfcore.arrays import Ints

MIN_PRODUCTS = 400_000  # about 4 ms: with less, starting a thread takes most of what it saves
MAX_FORKS = 40  # the best cut is among the first few


def place_halves_first(
    place: Ints, sequence: Ints, degree: Ints, subtree_size: Ints
) -> tuple[int, int] | None:
    """Renumber `place`, which has each subtree together with its root last. Returns where each half ends.

    `degree` and `subtree_size` are in the order of `sequence`.
    """
    cost, size = np.empty((2, len(place)), np.int64)
    cost[place[sequence]], size[place[sequence]] = (degree + 2) ** 2 // 2, subtree_size
    before = np.append(0, np.cumsum(cost))
    if before[-1] < MIN_PRODUCTS:
        return None

    def roots_within(first: int, stop: int) -> dict[int, int]:
        """With the cost of each one's subtree."""
        roots = {}
        while stop > first:
            roots[stop - 1] = int(before[stop] - before[stop - size[stop - 1]])
            stop -= int(size[stop - 1])
        return roots

    subtrees = roots_within(0, len(place))
    cuts: list[tuple[float, dict[int, int]]] = []
    while subtrees and len(cuts) < MAX_FORKS:
        side, loads = {}, [0, 0]
        for root in (heaviest_first := sorted(subtrees, key=subtrees.__getitem__, reverse=True)):
            side[root] = int(loads[1] < loads[0])
            loads[side[root]] += subtrees[root]
        cuts.append((int(before[-1]) - min(loads), side))
        children = {(root := heaviest_first[0]): subtrees.pop(root)}
        while len(children) == 1:
            (root,) = children
            children = roots_within(root + 1 - int(size[root]), root)
        subtrees |= children

    part = np.full(len(place), 2)
    for root, half in min(cuts, key=lambda cut: cut[0])[1].items():
        part[root + 1 - size[root] : root + 1] = half
    place[:] = np.argsort(np.argsort(part, kind="stable"))[place]
    return int((part == 0).sum()), int((part < 2).sum())
