"""Factors and solves a matrix of 2x2 blocks in each lane, where the lanes differ little from one matrix.

    A = (D + L) G (D + U)        G = D^-1

D, L and U are the blocks as elimination leaves them. A change in a row reaches only the rows on its path
up the elimination tree (partial refactorization). Only those `changed` rows have
factors for each lane. All others use the shared matrix's, which are plain numbers and stay in cache.

A lane may hold an unknown at zero, which also drops its equation. That only zeroes a part of G.
A lane with no change in a row gets the shared factors to the last bit, so no lane affects another.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike, NDArray

from opfcore.arrays import Bools, Ints
from opfcore.jit import inlined
from opfcore.linalg.lanes import (
    LaneArray,
    Lanes,
    Masks,
    absolute,
    broadcast,
    empty_lanes,
    filled,
    fused,
    get,
    greatest,
    increase,
    put,
    signed,
    where,
)
from opfcore.linalg.ordering import BlockPattern

Block = tuple[Lanes, Lanes, Lanes, Lanes]  # by rows
Pair = tuple[Lanes, Lanes]


class SharedFactors(NamedTuple):
    """Four numbers for each block of the pattern. Zeros stand for no shared matrix."""

    pattern: BlockPattern
    end_product: Ints  # of each row, in the pattern's `target`
    upper: NDArray[np.floating]  # U, with D on the diagonal
    lower: NDArray[np.floating]  # L at the transposed places, with G on the diagonal

    @classmethod
    def zeros(cls, pattern: BlockPattern, dtype: DTypeLike) -> "SharedFactors":
        size = np.diff(pattern.start).astype(np.int64) - 1
        products = size * (size + 1) // 2
        upper, lower = np.zeros((2, 4 * len(pattern.column)), dtype)
        return cls(pattern, products.cumsum(), upper, lower)


class LaneFactors(NamedTuple):
    """As `SharedFactors`. Between `clear` and `refactor` they hold the changes of the matrix."""

    upper: LaneArray
    lower: LaneArray
    changed: Bools
    held: Masks  # two for each row: the lanes that hold its first unknown, and its second
    scaled: LaneArray  # of the row at hand: G U, and its change

    @classmethod
    def empty(cls, pattern: BlockPattern, dtype: DTypeLike) -> "LaneFactors":
        rows, widest = len(pattern.start) - 1, int(np.diff(pattern.start).max())
        upper, lower = (empty_lanes(4 * len(pattern.column), dtype) for _ in range(2))
        held = np.zeros((rows, 2), np.uint16)
        return cls(upper, lower, np.zeros(rows, bool), held, empty_lanes(8 * widest, dtype))


@inlined
def clear(pattern: BlockPattern, factors: LaneFactors) -> None:
    """Add to the `changed` rows all that they reach, and zero the blocks of those."""
    start, column, _ = pattern
    for row in range(len(factors.changed)):
        if factors.changed[row]:
            pivot, end = signed(start[row]), signed(start[row + 1])
            if pivot + 1 < end:
                factors.changed[column[pivot + 1]] = True
            for at in range(4 * pivot, 4 * end):
                put(factors.upper, at, 0)
                put(factors.lower, at, 0)


@inlined
def add_block(blocks: LaneArray, at: int, block: Block) -> None:
    increase(blocks, 4 * at, block[0])
    increase(blocks, 4 * at + 1, block[1])
    increase(blocks, 4 * at + 2, block[2])
    increase(blocks, 4 * at + 3, block[3])


@inlined
def refactor(shared: SharedFactors, factors: LaneFactors) -> None:
    """With 0 for the shared matrix, a product L G U changes by (L - L0) G U + L0 (G U - G0 U0)."""
    start, _, target = shared.pattern
    upper, lower, changed, held, scaled = factors
    for row in range(len(changed)):
        if not changed[row]:
            continue
        pivot, end, last = signed(start[row]), signed(start[row + 1]), shared.end_product[row]
        inverse = _inverse(_completed(upper, shared.upper, pivot), held[row, 0], held[row, 1])
        _put(lower, pivot, inverse)
        for at in range(pivot + 1, end):
            new = _product(inverse, _completed(upper, shared.upper, at))
            old = _product(_shared(shared.lower, pivot), _shared(shared.upper, at))
            _put(scaled, 2 * (at - pivot), new)
            _put(scaled, 2 * (at - pivot) + 1, _difference(new, old))
        # The pattern lists the products by columns, from the last. By rows, their targets follow in memory.
        for left in range(pivot + 1, end):
            near = _own(lower, left), _shared(shared.lower, left)
            near_scaled = _own(scaled, 2 * (left - pivot)), _own(scaled, 2 * (left - pivot) + 1)
            for right in range(left, end):
                width = right - pivot
                at = signed(target[np.uint64(last - (width * (width + 1) >> 1) + left - pivot - 1)])
                _eliminate(upper, at, near, (_own(scaled, 2 * width), _own(scaled, 2 * width + 1)))
                if left < right:
                    _eliminate(lower, at, (_own(lower, right), _shared(shared.lower, right)), near_scaled)
        for at in range(pivot + 1, end):
            _completed(lower, shared.lower, at)


@inlined
def solve(
    shared: SharedFactors, factors: LaneFactors, vector: LaneArray, weights: NDArray[np.floating]
) -> Lanes:
    """Replace the right side, two rows for each row of blocks, by the solution.

    Returns the largest weighted entry of the right side as elimination leaves it, without held rows.
    """
    start, column, _ = shared.pattern
    upper, lower, changed, held, _ = factors
    largest = zero = filled(vector, 0)
    for row in range(len(changed)):
        pivot, end = signed(start[row]), signed(start[row + 1])
        own = _pair(vector, row)
        size = greatest(where(held[row, 0], 0, absolute(own[0])), where(held[row, 1], 0, absolute(own[1])))
        largest = greatest(size * weights[row], largest)
        first, second = _apply(_block(lower, shared.lower, pivot, changed[row]), own, (zero, zero))
        negated = first * -1, second * -1
        for at in range(pivot + 1, end):
            other, block = signed(column[np.uint64(at)]), _block(lower, shared.lower, at, changed[row])
            _put_pair(vector, other, _apply(block, negated, _pair(vector, other)))
        _put_pair(vector, row, (first, second))
    for row in range(len(changed) - 1, -1, -1):
        pivot, end = signed(start[row]), signed(start[row + 1])
        total = zero, zero
        for at in range(end - 1, pivot, -1):
            known = _pair(vector, signed(column[np.uint64(at)]))
            total = _apply(_block(upper, shared.upper, at, changed[row]), known, total)
        inverse = _block(lower, shared.lower, pivot, changed[row])
        _put_pair(vector, row, _apply(inverse, (total[0] * -1, total[1] * -1), _pair(vector, row)))
    return largest


@inlined
def solve_multipliers(pattern: BlockPattern, factors: LaneFactors, vector: LaneArray) -> None:
    """Weights for the equations, such that their sum depends on no free unknown. All rows must be `changed`.

    That is the transposed system, with the weight of a held first equation at one, and of a second at zero.
    """
    (start, column, _), (upper, lower, changed, held, _) = pattern, factors
    zero = filled(vector, 0)
    for row in range(len(changed)):
        _put_pair(vector, row, (zero, zero))
    for row in range(len(changed)):
        pivot, given, own = signed(start[row]), where(held[row, 0], zero + 1, 0), _pair(vector, row)
        own = own[0], own[1] - given * get(upper, 4 * pivot + 1)
        first, second = _apply(_transposed(lower, pivot), own, (given, zero))
        for at in range(pivot + 1, signed(start[row + 1])):
            other = signed(column[at])
            _put_pair(
                vector, other, _apply(_transposed(upper, at), (0 - first, 0 - second), _pair(vector, other))
            )
        _put_pair(vector, row, (first, second))
    for row in range(len(changed) - 1, -1, -1):
        pivot, total = signed(start[row]), (zero, zero)
        for at in range(pivot + 1, signed(start[row + 1])):
            total = _apply(_transposed(lower, at), _pair(vector, signed(column[at])), total)
        _put_pair(
            vector, row, _apply(_transposed(lower, pivot), (0 - total[0], 0 - total[1]), _pair(vector, row))
        )


@inlined
def _transposed(blocks: LaneArray, at: int) -> Block:
    a, b, c, d = _own(blocks, at)
    return a, c, b, d


@inlined
def _inverse(block: Block, first_held: int, second_held: int) -> Block:
    either = first_held | second_held
    a, d = where(first_held, 1, block[0]), where(second_held, 1, block[3])
    b, c = where(either, 0, block[1] * -1), where(either, 0, block[2] * -1)
    scale = 1 / fused(a, d, 0 - b * c)
    return where(first_held, 0, d * scale), b * scale, c * scale, where(second_held, 0, a * scale)


@inlined
def _eliminate(blocks: LaneArray, at: int, left: tuple[Block, Block], right: tuple[Block, Block]) -> None:
    change = _sum_with_product(_product(left[0], right[0]), left[1], right[1])
    _put(blocks, at, _difference(_own(blocks, at), change))


@inlined
def _sum_with_product(total: Block, a: Block, b: Block) -> Block:
    first, second = (
        _apply(a, (b[0], b[2]), (total[0], total[2])),
        _apply(a, (b[1], b[3]), (total[1], total[3])),
    )
    return first[0], second[0], first[1], second[1]


@inlined
def _difference(a: Block, b: Block) -> Block:
    return a[0] - b[0], a[1] - b[1], a[2] - b[2], a[3] - b[3]


@inlined
def _completed(changes: LaneArray, shared: NDArray[np.floating], at: int) -> Block:
    add_block(changes, at, _shared(shared, at))
    return _own(changes, at)


@inlined
def _product(a: Block, b: Block) -> Block:
    return (
        fused(a[0], b[0], a[1] * b[2]),
        fused(a[0], b[1], a[1] * b[3]),
        fused(a[2], b[0], a[3] * b[2]),
        fused(a[2], b[1], a[3] * b[3]),
    )


@inlined
def _apply(a: Block, x: Pair, y: Pair) -> Pair:
    """a x + y"""
    return fused(a[0], x[0], fused(a[1], x[1], y[0])), fused(a[2], x[0], fused(a[3], x[1], y[1]))


@inlined
def _block(own: LaneArray, shared: NDArray[np.floating], at: int, is_own: bool) -> Block:
    return _own(own, at) if is_own else _shared(shared, at)


@inlined
def _own(blocks: LaneArray, at: int) -> Block:
    return get(blocks, 4 * at), get(blocks, 4 * at + 1), get(blocks, 4 * at + 2), get(blocks, 4 * at + 3)


@inlined
def _shared(blocks: NDArray[np.floating], at: int) -> Block:
    first = 4 * at
    return (
        broadcast(blocks, first),
        broadcast(blocks, first + 1),
        broadcast(blocks, first + 2),
        broadcast(blocks, first + 3),
    )


@inlined
def _put(blocks: LaneArray, at: int, block: Block) -> None:
    put(blocks, 4 * at, block[0])
    put(blocks, 4 * at + 1, block[1])
    put(blocks, 4 * at + 2, block[2])
    put(blocks, 4 * at + 3, block[3])


@inlined
def _pair(vector: LaneArray, row: int) -> Pair:
    return get(vector, 2 * row), get(vector, 2 * row + 1)


@inlined
def _put_pair(vector: LaneArray, row: int, pair: Pair) -> None:
    put(vector, 2 * row, pair[0])
    put(vector, 2 * row + 1, pair[1])
