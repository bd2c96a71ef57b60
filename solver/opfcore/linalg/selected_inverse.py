"""The blocks of a factored matrix's inverse that lie on the factors' pattern (Takahashi's recurrence).

With A = U' D U and N = I - U, the inverse Z follows from the last row up:

    Z_ij = sum over k > i of N_ik Z_kj        Z_ii = D_i^-1 + sum over k > i of N_ik Z_ik'
"""

import numpy as np

from opfcore.arrays import Floats
from opfcore.jit import inlined, kernel
from opfcore.linalg.ordering import BlockPattern
from opfcore.linalg.simd import add_product, load, quad, store


@kernel
def invert(pattern: BlockPattern, factors: Floats, inverse: Floats) -> None:
    """`factors` are those of `ldl.factor`; `inverse` has the same layout."""
    start, _, target = pattern
    remaining, zero = len(target), quad(0, 0, 0, 0)
    for row in range(len(start) - 2, -1, -1):
        pivot, end = int(np.int64(start[row])), int(np.int64(start[row + 1]))
        for line in range(4 * pivot, 4 * end):
            store(inverse, line, load(factors, line) if line < 4 * pivot + 4 else zero)
        # The factorization's products, in reverse: each landed on the block that joins two neighbours.
        for right in range(pivot + 1, end):
            for left in range(right, pivot, -1):
                remaining -= 1
                known = int(np.int64(target[np.uint64(remaining)]))
                _add_product(inverse, right, factors, left, known, 4, 1)
                if left != right:
                    _add_product(inverse, left, factors, right, known, 1, 4)
        for other in range(pivot + 1, end):
            _add_product(inverse, pivot, factors, other, other, 1, 4)


@inlined
def _add_product(
    inverse: Floats, to: int, factors: Floats, left: int, right: int, down: int, across: int
) -> None:
    """Z[to] += N[left] Z[right]. The strides within Z[right] are 4 and 1, or 1 and 4 for its transpose."""
    rows = (
        _line(inverse, 16 * right, across),
        _line(inverse, 16 * right + down, across),
        _line(inverse, 16 * right + 2 * down, across),
        _line(inverse, 16 * right + 3 * down, across),
    )
    for line in range(4):
        total = load(inverse, 4 * to + line)
        for k in range(4):
            total = add_product(total, factors[np.uint64(16 * left + 4 * line + k)], rows[k])
        store(inverse, 4 * to + line, total)


@inlined
def _line(blocks: Floats, first: int, stride: int) -> object:
    at, step = np.uint64(first), np.uint64(stride)
    return quad(blocks[at], blocks[at + step], blocks[at + step + step], blocks[at + step + step + step])
