"""Solves with the factors of `ldl.py` for many right sides, which touch only some of the buses.

Each right side is in one vector lane. Only those buses and their ancestors in the elimination tree are
visited, since the solution is wanted at the same buses.
"""

from typing import Any

import numpy as np

from opfcore.arrays import Floats, Ints
from opfcore.jit import allocating_kernel, inlined
from opfcore.linalg.ordering import BlockPattern
from opfcore.linalg.simd import add_product, load, quad, store

QUADS = 2  # of right sides in one pass: each block is read once for all, and the work stays in the cache
LANES = 4 * QUADS


@allocating_kernel
def solve_columns(pattern: BlockPattern, blocks: Floats, buses: Ints, columns: Floats) -> Floats:
    """`columns` and the result have four rows for each of `buses`, and a column for each right side."""
    start, column, _ = pattern
    count, width, zero = len(start) - 1, columns.shape[1], quad(0, 0, 0, 0)
    is_reached = np.zeros(count, np.bool_)
    for bus in buses:
        is_reached[bus] = True
    place, reached, size = np.empty(count, np.int64), np.empty(count, np.int64), 0
    for row in range(count):
        if is_reached[row]:
            place[row], reached[size] = size, row
            size += 1
            if start[row] + 1 < start[row + 1]:
                is_reached[column[start[row] + 1]] = True

    solved, work = np.empty_like(columns), np.empty((4 * size, LANES))
    for first in range(0, width, LANES):
        work[:] = 0.0
        for line in range(len(columns)):
            for lane in range(min(LANES, width - first)):
                work[4 * place[buses[line // 4]] + line % 4, lane] = columns[line, first + lane]
        for own in range(size):
            row = reached[own]
            for part in range(QUADS):
                known = _load(work, own, part)
                _store(work, own, part, _plus((zero, zero, zero, zero), blocks, start[row], 1, 4, known))
                for at in range(start[row] + 1, start[row + 1]):
                    other = place[column[np.uint64(at)]]
                    _store(work, other, part, _plus(_load(work, other, part), blocks, at, 1, 4, known))
        for own in range(size - 1, -1, -1):
            row = reached[own]
            for part in range(QUADS):
                total = _load(work, own, part)
                for at in range(start[row] + 1, start[row + 1]):
                    total = _plus(total, blocks, at, 4, 1, _load(work, place[column[np.uint64(at)]], part))
                _store(work, own, part, total)
        for line in range(len(columns)):
            for lane in range(min(LANES, width - first)):
                solved[line, first + lane] = work[4 * place[buses[line // 4]] + line % 4, lane]
    return solved


@inlined
def _load(work: Floats, bus: int, part: int) -> tuple[Any, Any, Any, Any]:
    at = 4 * QUADS * bus + part
    return load(work, at), load(work, at + QUADS), load(work, at + 2 * QUADS), load(work, at + 3 * QUADS)


@inlined
def _store(work: Floats, bus: int, part: int, lines: tuple[Any, ...]) -> None:
    for line in range(4):
        store(work, QUADS * (4 * bus + line) + part, lines[line])


@inlined
def _plus(
    total: tuple[Any, ...], blocks: Floats, block: int, down: int, across: int, lines: tuple[Any, ...]
) -> tuple[Any, Any, Any, Any]:
    """total + M lines, where M is the block read with these strides: itself or its transpose."""
    first = 16 * np.int64(block)
    return (
        _line(total[0], blocks, first, across, lines),
        _line(total[1], blocks, first + down, across, lines),
        _line(total[2], blocks, first + 2 * down, across, lines),
        _line(total[3], blocks, first + 3 * down, across, lines),
    )


@inlined
def _line(total: Any, blocks: Floats, first: Any, across: int, lines: tuple[Any, ...]) -> Any:
    for k in range(4):
        total = add_product(total, blocks[np.uint64(first + k * across)], lines[k])
    return total
