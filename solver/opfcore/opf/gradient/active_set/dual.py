"""A convex quadratic program, solved in its multipliers y by an active set method.

Each row has the value v = free - M y, with M positive definite. At the solution

    y = 0 between low and high,    0 < y < cap at high,    y = cap above it,    and the same below, negated.

The rows at a limit are the active set W. R'R = M[W, W] is updated as rows come and go, and kept from one
solve to the next, so a solve costs a few triangular solves for each row that changes.
"""

from typing import NamedTuple

import numpy as np

from opfcore.arrays import Floats, Ints
from opfcore.jit import inlined, kernel, warm_up

ROW_TOLERANCE = 1e-8  # per unit: a row that is off by less is left out of the active set
MAX_CHANGES = 20  # of the active set, for each row: only rounding could make it take more


class DualRows(NamedTuple):
    free: Floats
    low: Floats
    high: Floats
    cap: Floats


class ActiveSet(NamedTuple):
    """The matrices may be larger than they need be, so that rows can be added."""

    matrix: Floats  # M
    factor: Floats  # R, upper triangular
    members: Ints  # W, in the order of R
    side: Ints  # of each row: 1 if active at high, -1 at low, else 0
    y: Floats

    @staticmethod
    def empty(room: int) -> "ActiveSet":
        matrix, factor = np.zeros((2, room, room))
        members, side = np.zeros((2, room), np.int64)
        return ActiveSet(matrix, factor, members, side, np.zeros(room))


@kernel
def solve(active: ActiveSet, rows: DualRows, residual: Floats, change: Floats) -> bool:
    """Improve y and the active set in place; False if they do not settle. The last two are work arrays."""
    matrix, factor, members, side, y = active
    size = 0
    for row in range(len(rows.free)):
        size += side[row] != 0
    for k in range(size):
        row = members[k]
        residual[k] = _value(matrix, y, rows, row) - (rows.high[row] if side[row] > 0 else rows.low[row])

    for _ in range(MAX_CHANGES * len(rows.free) + 1):
        for k in range(size):
            change[k] = residual[k]
        _forward(factor, change, size)
        _backward(factor, change, size)
        share, leaving, end = 1.0, -1, 0.0
        for k in range(size):
            row = members[k]
            bound = side[row] * rows.cap[row] if side[row] * change[k] > 0 else 0.0
            if change[k] != 0 and (bound - y[row]) / change[k] < share:
                share, leaving, end = max((bound - y[row]) / change[k], 0.0), k, bound
        for k in range(size):
            y[members[k]] += share * change[k]
            residual[k] *= 1 - share
        if leaving >= 0:
            y[members[leaving]], side[members[leaving]] = end, 0
            _remove(factor, members, residual, leaving, size)
            size -= 1
            continue
        row, sign, off = _worst(matrix, side, y, rows)
        if row < 0:
            return True
        members[size], side[row], residual[size] = row, sign, off
        _append(matrix, factor, members, change, size)
        size += 1
    return False


@inlined
def _dot(a: Floats, b: Floats) -> float:
    total = 0.0
    for k in range(len(a)):
        total += a[k] * b[k]
    return total


@inlined
def _value(matrix: Floats, y: Floats, rows: DualRows, row: int) -> float:
    return rows.free[row] - _dot(matrix[row, : len(rows.free)], y)


@inlined
def _worst(matrix: Floats, side: Ints, y: Floats, rows: DualRows) -> tuple[int, int, float]:
    """The inactive row that is furthest from its condition, its side, and its value less that limit."""
    worst, most = (-1, 0, 0.0), 0.0
    for row in range(len(rows.free)):
        if side[row] == 0:
            value = _value(matrix, y, rows, row)
            sign = 1 if y[row] > 0 or (y[row] == 0 and value > rows.high[row]) else -1
            off = value - (rows.high[row] if sign > 0 else rows.low[row])
            wrong = sign * off if y[row] == 0 else -sign * off
            if wrong > ROW_TOLERANCE and wrong * wrong > most * matrix[row, row]:
                worst, most = (row, sign, off), wrong * wrong / matrix[row, row]
    return worst


@inlined
def _forward(factor: Floats, x: Floats, size: int) -> None:
    """x = R'^-1 x."""
    for k in range(size):
        if x[k] != 0:
            x[k] = known = x[k] / factor[k, k]
            rest, entries = x[k + 1 : size], factor[k, k + 1 : size]
            for j in range(len(rest)):
                rest[j] -= known * entries[j]


@inlined
def _backward(factor: Floats, x: Floats, size: int) -> None:
    """x = R^-1 x."""
    for k in range(size - 1, -1, -1):
        x[k] = (x[k] - _dot(factor[k, k + 1 : size], x[k + 1 : size])) / factor[k, k]


@inlined
def _append(matrix: Floats, factor: Floats, members: Ints, column: Floats, size: int) -> None:
    row = members[size]
    for k in range(size):
        column[k] = matrix[row, members[k]]
    _forward(factor, column, size)
    for k in range(size):
        factor[k, size] = column[k]
    pivot = matrix[row, row] - _dot(column[:size], column)
    factor[size, size] = np.sqrt(max(pivot, 1e-15 * matrix[row, row]))  # rounding could make it negative


@inlined
def _remove(factor: Floats, members: Ints, residual: Floats, place: int, size: int) -> None:
    """Drop a column of R, and make it triangular again by Givens rotations."""
    for k in range(size):
        entries = factor[k, max(place, k - 1) : size]
        for j in range(len(entries) - 1):
            entries[j] = entries[j + 1]
    for k in range(place, size - 1):
        members[k], residual[k] = members[k + 1], residual[k + 1]
        upper, lower = factor[k, k : size - 1], factor[k + 1, k : size - 1]
        length = np.sqrt(upper[0] ** 2 + lower[0] ** 2)
        cosine, sine = upper[0] / length, lower[0] / length
        for j in range(len(upper)):
            upper[j], lower[j] = cosine * upper[j] + sine * lower[j], cosine * lower[j] - sine * upper[j]


@warm_up
def load_kernels() -> None:
    solve(ActiveSet.empty(1), DualRows(*np.ones((4, 1))), np.empty(1), np.empty(1))
