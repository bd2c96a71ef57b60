"""Factors and solves a symmetric matrix of 4x4 blocks, in the order of its pattern.

    A = U' D U        U has identity blocks on its diagonal

The factors take the matrix's place: D's inverse on the diagonal, and the blocks of U negated, so
that every use of them is an addition. Of a diagonal block of A, only the upper triangle is read.

The kernels take a range of rows. What those add to the last blocks, or the last buses, may be diverted to
an array `spill`, so that two threads can work at once (`ldl_halves.py`).
"""

from typing import Any

import numpy as np

from opfcore.arrays import Floats
from opfcore.jit import inlined, kernel
from opfcore.linalg.ordering import BlockPattern
from opfcore.linalg.simd import add_product, add_to, load, quad, store, sums

# A block is inverted by two 2x2 pivots: angle with real price, and voltage with reactive price.
# Another pairing is taken when its determinants are larger by this factor, as in a resistive feeder.
PIVOT_PREFERENCE = 100.0
CACHE_LINE_BYTES = 64
NO_SPILL, NO_BUSES = np.empty(0), np.empty((0, 4))


def empty_blocks(pattern: BlockPattern) -> Floats:
    """Room for the matrix, placed so that no row of a block straddles two cache lines."""
    size = 16 * len(pattern.column)
    room = np.empty(size + CACHE_LINE_BYTES // 8)
    skip = -room.ctypes.data % CACHE_LINE_BYTES // 8
    return room[skip : skip + size]


def factor(pattern: BlockPattern, blocks: Floats) -> int:
    """Factor in place. Returns the count of negative eigenvalues, or -1 if a pivot is singular."""
    return factor_rows(pattern, blocks, 0, len(pattern.start) - 1, 0, NO_SPILL)


def solve(pattern: BlockPattern, blocks: Floats, vector: Floats) -> None:
    """Replace the right side, four numbers for each bus, by the solution."""
    substitute(pattern, blocks, vector, 0, len(vector), NO_BUSES, True, True)


@kernel
def factor_rows(
    pattern: BlockPattern, blocks: Floats, first: int, stop: int, done: int, spill: Floats
) -> int:
    """`done` is the count of products in the rows before the first."""
    start, column, target = pattern
    negatives, kept = 0, len(column) - len(spill) // 16
    for row in range(first, stop):
        pivot, end = int(np.int64(start[row])), int(np.int64(start[row + 1]))
        count = _invert(blocks, pivot)
        if count < 0:
            return -1
        negatives += count
        # From right to left, so that the blocks still to come are those of A.
        for right in range(end - 1, pivot, -1):
            scaled = _scale(blocks, pivot, _rows(blocks, right))
            for left in range(pivot + 1, right + 1):
                at = np.int64(target[np.uint64(done)])
                if at < kept:
                    _add_transposed_product(blocks, at, blocks, left, scaled)
                else:
                    _add_transposed_product(spill, at - kept, blocks, left, scaled)
                done += 1
            store(blocks, 4 * right, scaled[0])
            store(blocks, 4 * right + 1, scaled[1])
            store(blocks, 4 * right + 2, scaled[2])
            store(blocks, 4 * right + 3, scaled[3])
    return negatives


@kernel
def substitute(
    pattern: BlockPattern, blocks: Floats, vector: Floats, first: int, stop: int, spill: Floats,
    forward: bool, backward: bool,
) -> None:  # fmt: skip
    start, column, _ = pattern
    zero, kept = quad(0, 0, 0, 0), len(vector) - len(spill)
    for row in range(first, stop if forward else first):
        factors = vector[row, 0], vector[row, 1], vector[row, 2], vector[row, 3]
        store(vector, row, _combine(zero, factors, _rows(blocks, start[row])))
        for at in range(start[row] + 1, start[row + 1]):
            other = np.int64(column[np.uint64(at)])
            if other < kept:
                store(vector, other, _combine(load(vector, other), factors, _rows(blocks, at)))
            else:
                add_to(spill, other - kept, _combine(zero, factors, _rows(blocks, at)))
    for row in range(stop - 1, first - 1 if backward else stop - 1, -1):
        a = b = c = d = zero
        for at in range(start[row] + 1, start[row + 1]):
            known, u = load(vector, column[np.uint64(at)]), _rows(blocks, at)
            a, b = add_product(a, u[0], known), add_product(b, u[1], known)
            c, d = add_product(c, u[2], known), add_product(d, u[3], known)
        add_to(vector, row, sums(a, b, c, d))


@inlined
def _rows(blocks: Floats, block: int) -> tuple[Any, Any, Any, Any]:
    first = 4 * block
    return load(blocks, first), load(blocks, first + 1), load(blocks, first + 2), load(blocks, first + 3)


@inlined
def _at(blocks: Floats, block: int, row: int, column: int) -> float:
    return blocks[np.uint64(16 * block + 4 * row + column)]


@inlined
def _combine(total: Any, factors: tuple[float, float, float, float], rows: tuple[Any, ...]) -> Any:
    total = add_product(add_product(total, factors[0], rows[0]), factors[1], rows[1])
    return add_product(add_product(total, factors[2], rows[2]), factors[3], rows[3])


@inlined
def _column(blocks: Floats, block: int, k: int) -> tuple[float, float, float, float]:
    return (
        _at(blocks, block, 0, k),
        _at(blocks, block, 1, k),
        _at(blocks, block, 2, k),
        _at(blocks, block, 3, k),
    )


@inlined
def _scale(blocks: Floats, pivot: int, rows: tuple[Any, ...]) -> tuple[Any, Any, Any, Any]:
    """Minus the pivot's inverse times these rows."""
    zero = quad(0, 0, 0, 0)
    negated = (
        add_product(zero, -1.0, rows[0]),
        add_product(zero, -1.0, rows[1]),
        add_product(zero, -1.0, rows[2]),
        add_product(zero, -1.0, rows[3]),
    )
    return (
        _combine(zero, _column(blocks, pivot, 0), negated),
        _combine(zero, _column(blocks, pivot, 1), negated),
        _combine(zero, _column(blocks, pivot, 2), negated),
        _combine(zero, _column(blocks, pivot, 3), negated),
    )


@inlined
def _add_transposed_product(
    sum_: Floats, target: Any, blocks: Floats, left: int, right: tuple[Any, ...]
) -> None:
    for line in range(4):
        at = 4 * target + line
        store(sum_, at, _combine(load(sum_, at), _column(blocks, left, line), right))


@inlined
def _invert(blocks: Floats, block: int) -> int:
    """Invert a symmetric block in place, and count its negative eigenvalues; -1 if it is singular."""
    a00, a01, a02, a03 = (
        _at(blocks, block, 0, 0),
        _at(blocks, block, 0, 1),
        _at(blocks, block, 0, 2),
        _at(blocks, block, 0, 3),
    )
    a11, a12, a13 = _at(blocks, block, 1, 1), _at(blocks, block, 1, 2), _at(blocks, block, 1, 3)
    a22, a23, a33 = _at(blocks, block, 2, 2), _at(blocks, block, 2, 3), _at(blocks, block, 3, 3)
    # These products of two determinants do not depend on how the four unknowns are scaled.
    usual = PIVOT_PREFERENCE * abs((a00 * a22 - a02 * a02) * (a11 * a33 - a13 * a13))
    crossed = abs((a00 * a33 - a03 * a03) * (a11 * a22 - a12 * a12))
    apart = abs((a00 * a11 - a01 * a01) * (a22 * a33 - a23 * a23))
    if usual >= crossed and usual >= apart:
        count, b00, b02, b22, b01, b03, b12, b23, b11, b13, b33 = _by_pairs(
            a00, a02, a22, a01, a03, a12, a23, a11, a13, a33
        )
    elif crossed >= apart:
        count, b00, b03, b33, b01, b02, b13, b23, b11, b12, b22 = _by_pairs(
            a00, a03, a33, a01, a02, a13, a23, a11, a12, a22
        )
    else:
        count, b00, b01, b11, b02, b03, b12, b13, b22, b23, b33 = _by_pairs(
            a00, a01, a11, a02, a03, a12, a13, a22, a23, a33
        )
    store(blocks, 4 * block, quad(b00, b01, b02, b03))
    store(blocks, 4 * block + 1, quad(b01, b11, b12, b13))
    store(blocks, 4 * block + 2, quad(b02, b12, b22, b23))
    store(blocks, 4 * block + 3, quad(b03, b13, b23, b33))
    return count


@inlined
def _by_pairs(
    p0: float,
    p1: float,
    p2: float,
    q0: float,
    q1: float,
    q2: float,
    q3: float,
    r0: float,
    r1: float,
    r2: float,
) -> tuple[int, float, float, float, float, float, float, float, float, float, float]:
    """The count of negative eigenvalues and the inverse of [[P, Q], [Q', R]], in the same layout.

    With M = P^-1 Q and S = R - Q' M, it is [[P^-1 + M S^-1 M', -M S^-1], [., S^-1]].
    """
    det_p = p0 * p2 - p1 * p1
    i0, i1, i2 = p2 / det_p, -p1 / det_p, p0 / det_p
    m0, m1, m2, m3 = i0 * q0 + i1 * q2, i0 * q1 + i1 * q3, i1 * q0 + i2 * q2, i1 * q1 + i2 * q3
    s0, s1, s2 = r0 - q0 * m0 - q2 * m2, r1 - q0 * m1 - q2 * m3, r2 - q1 * m1 - q3 * m3
    det_s = s0 * s2 - s1 * s1
    t0, t1, t2 = s2 / det_s, -s1 / det_s, s0 / det_s
    n0, n1, n2, n3 = m0 * t0 + m1 * t1, m0 * t1 + m1 * t2, m2 * t0 + m3 * t1, m2 * t1 + m3 * t2
    count = (1 if det_p < 0 else 2 * (p0 < 0)) + (1 if det_s < 0 else 2 * (s0 < 0))
    if not 0 < abs(det_p * det_s) < np.inf:
        count = -1
    i0, i1, i2 = i0 + n0 * m0 + n1 * m1, i1 + n0 * m2 + n1 * m3, i2 + n2 * m2 + n3 * m3
    return count, i0, i1, i2, -n0, -n1, -n2, -n3, t0, t1, t2
