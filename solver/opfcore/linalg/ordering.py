"""Orders the buses so that elimination makes little fill, and lays out the factors' blocks.

This is done once for a network. It counts every branch, in service or not, so an outage keeps it.
"""

from typing import NamedTuple

import numpy as np

from opfcore.arrays import Indices, Ints
from opfcore.jit import allocating_kernel, inlined, kernel
from opfcore.linalg.tree_halves import place_halves_first


class BlockPattern(NamedTuple):
    """The upper triangle by rows, in elimination order. Each row begins with its diagonal block."""

    start: Indices  # the first block of each row, and the count of blocks at the end
    column: Indices  # of each block
    target: Indices  # the block that each product of the factorization lands on, in its order


class Ordering(NamedTuple):
    """Where each bus and branch of the file is in the kernels' arrays, and the reverse."""

    bus_place: Ints
    bus_row: Ints
    branch_place: Ints
    branch_row: Ints
    halves: tuple[int, int] | None  # of a large network: where each ends; see `tree_halves.py`
    ends: Indices
    slot: Indices  # the block that couples each branch's ends
    pattern: BlockPattern


def order_buses(count: int, from_bus: Ints, to_bus: Ints, pairs: Ints | None = None) -> Ordering:
    """`pairs` has two rows of further buses that need a block between them, though no branch joins them."""
    edges = (from_bus, to_bus) if pairs is None else map(np.append, (from_bus, to_bus), pairs)
    sequence, bounds, neighbours = _eliminate(count, *edges)
    place, start = np.empty(count, np.int64), np.zeros(count + 1, np.uint32)
    degree, tree = np.diff(bounds), np.zeros((4, count + 1), np.int64)
    _place_subtrees_together(sequence, bounds, neighbours, place, tree)
    halves = place_halves_first(place, sequence, degree, subtree_size=tree[2, :count])
    start[place[sequence] + 1] = degree + 1
    np.cumsum(start, out=start)
    pattern = BlockPattern(
        start, np.empty(start[-1], np.uint32), np.empty(degree @ (degree + 1) // 2, np.uint32)
    )
    _fill_pattern(sequence, bounds, neighbours, place, pattern)
    slot = blocks_between(pattern, place[from_bus], place[to_bus])
    row = np.argsort(slot, kind="stable")  # so that assembly walks through the blocks in order
    ends = np.stack([place[from_bus[row]], place[to_bus[row]]], axis=1).astype(np.uint32)
    return Ordering(place, _inverse(place), _inverse(row), row, halves, ends, slot[row], pattern)


def blocks_between(pattern: BlockPattern, one: Ints, other: Ints) -> Indices:
    """The pattern must have a block for each of these pairs of places."""
    slot = np.empty(len(one), np.uint32)
    _find_blocks(pattern, one, other, slot)
    return slot


def _inverse(permutation: Ints) -> Ints:
    inverse = np.empty_like(permutation)
    inverse[permutation] = np.arange(len(permutation))
    return inverse


@allocating_kernel
def _eliminate(count: int, from_bus: Ints, to_bus: Ints) -> tuple[Ints, Ints, Indices]:
    """Always take the bus with least estimated fill; give the sequence, and each one's neighbours then.

    The estimate is the pairs of its neighbours, less the pairs that the last elimination beside it
    has joined. Buses wait in a linked list for each estimate.
    """
    room, degree, first = np.zeros(count, np.int64), np.zeros(count, np.int64), np.zeros(count, np.int64)
    for k in range(len(from_bus)):
        room[from_bus[k]] += 1
        room[to_bus[k]] += 1
    used = 0
    for bus in range(count):
        room[bus] += 2
        first[bus] = used
        used += room[bus]
    pool = np.zeros(4 * used, np.uint32)
    for k in range(len(from_bus)):
        for bus, other in ((from_bus[k], to_bus[k]), (to_bus[k], from_bus[k])):
            known = bus == other
            for at in range(first[bus], first[bus] + degree[bus]):
                known |= pool[at] == other
            if not known:
                pool[first[bus] + degree[bus]] = other
                degree[bus] += 1

    # Entries from `count` on are the heads of the lists; each list is a ring.
    ahead, behind = np.zeros(2 * count + 1, np.int64), np.zeros(2 * count + 1, np.int64)
    for entry in range(2 * count + 1):
        ahead[entry] = behind[entry] = entry
    for bus in range(count):
        _requeue(ahead, behind, bus, count + min(degree[bus] * (degree[bus] - 1) // 2, count))

    sequence, bounds, seen = (
        np.zeros(count, np.int64),
        np.zeros(count + 1, np.int64),
        np.zeros(count, np.int64),
    )
    least, stamp = count, 0
    for turn in range(count):
        while ahead[least] == least:
            least += 1
        bus = ahead[least]
        ahead[least], behind[ahead[bus]] = ahead[bus], least
        size, clique = degree[bus], first[bus]
        sequence[turn], bounds[turn + 1] = bus, bounds[turn] + size
        for member in range(clique, clique + size):
            other = np.int64(pool[member])
            old = first[other]
            if degree[other] + size - 2 > room[other]:
                room[other] = 2 * (degree[other] + size)
                if used + room[other] > len(pool):
                    larger = np.zeros(2 * (used + room[other]), np.uint32)
                    for at in range(used):
                        larger[at] = pool[at]
                    pool = larger
                first[other] = used
                used += room[other]
            stamp += 1
            seen[other] = stamp
            end = first[other]
            for at in range(old, old + degree[other]):
                if pool[at] != bus:
                    seen[pool[at]], pool[end] = stamp, pool[at]
                    end += 1
            for at in range(clique, clique + size):
                if seen[pool[at]] != stamp:
                    pool[end] = pool[at]
                    end += 1
            degree[other] = end - first[other]
            fill = (degree[other] * (degree[other] - 1) - (size - 1) * (size - 2)) // 2
            head = count + min(fill, count)
            _requeue(ahead, behind, int(other), head)
            least = min(least, head)

    neighbours = np.zeros(bounds[count], np.uint32)
    for turn in range(count):
        for at in range(bounds[turn + 1] - bounds[turn]):
            neighbours[bounds[turn] + at] = pool[first[sequence[turn]] + at]
    return sequence, bounds, neighbours


@inlined
def _requeue(ahead: Ints, behind: Ints, bus: int, head: int) -> None:
    ahead[behind[bus]], behind[ahead[bus]] = ahead[bus], behind[bus]
    ahead[bus], behind[bus] = ahead[head], head
    behind[ahead[head]] = bus
    ahead[head] = bus


@kernel
def _place_subtrees_together(
    sequence: Ints, bounds: Ints, neighbours: Indices, place: Ints, work: Ints
) -> None:
    """Renumber the elimination tree children first: the same fill, but neighbours in memory."""
    count = len(sequence)
    turn_of, parent, size, free = work[0], work[1], work[2], work[3]
    for turn in range(count):
        turn_of[sequence[turn]] = turn
    for turn in range(count):
        parent[turn] = count
        for at in range(bounds[turn], bounds[turn + 1]):
            parent[turn] = min(parent[turn], turn_of[neighbours[at]])
        size[turn] += 1
        size[parent[turn]] += size[turn]
    free[count] = count
    for turn in range(count - 1, -1, -1):
        free[turn] = place[sequence[turn]] = free[parent[turn]] - 1
        free[parent[turn]] -= size[turn]


@kernel
def _fill_pattern(
    sequence: Ints, bounds: Ints, neighbours: Indices, place: Ints, pattern: BlockPattern
) -> None:
    start, column, target = pattern
    for turn in range(len(sequence)):
        row = place[sequence[turn]]
        column[start[row]] = row
        for count in range(bounds[turn + 1] - bounds[turn]):
            new, at = place[neighbours[bounds[turn] + count]], np.int64(start[row]) + np.int64(count)
            while column[at] > new:
                column[at + 1] = column[at]
                at -= 1
            column[at + 1] = new
    done = np.int64(0)
    for row in range(len(sequence)):
        first, size = np.int64(start[row]) + 1, np.int64(start[row + 1] - start[row]) - 1
        done += size * (size + 1) // 2
        for left in range(size):
            at = np.int64(start[column[first + left]])
            for right in range(left, size):
                while column[at] != column[first + right]:
                    at += 1
                target[done - (right + 1) * (right + 2) // 2 + left] = at


@kernel
def _find_blocks(pattern: BlockPattern, one: Ints, other: Ints, slot: Indices) -> None:
    for k in range(len(slot)):
        at = np.int64(pattern.start[min(one[k], other[k])])
        while pattern.column[at] != max(one[k], other[k]):
            at += 1
        slot[k] = at
