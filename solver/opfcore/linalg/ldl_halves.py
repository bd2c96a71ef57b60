"""The factorization and solve of `ldl.py` on two threads, one for each half of the elimination tree.

Both halves add to the top, so the second sums its share apart. The result is the same on one core.
"""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import TypeVar

import numpy as np

from opfcore.arrays import Floats
from opfcore.linalg.ldl import NO_BUSES, NO_SPILL, factor_rows, substitute
from opfcore.linalg.ordering import BlockPattern

Value = TypeVar("Value")


class TwoThreads:
    def __init__(self, pattern: BlockPattern, middle: int, top: int) -> None:
        size = np.diff(pattern.start).astype(np.int64)
        self._middle, self._top, self._end = middle, top, len(size)
        self._products_before = [int(size[:row] @ (size[:row] - 1)) // 2 for row in (middle, top)]
        self._top_blocks = 16 * int(size[top:].sum())

    def factor(self, pattern: BlockPattern, blocks: Floats) -> int:
        rows, spill = partial(factor_rows, pattern, blocks), np.zeros(self._top_blocks)
        counts = _at_once(
            partial(rows, 0, self._middle, 0, NO_SPILL),
            partial(rows, self._middle, self._top, self._products_before[0], spill),
        )
        blocks[len(blocks) - len(spill) :] += spill
        counts.append(rows(self._top, self._end, self._products_before[1], NO_SPILL))
        return sum(counts) if min(counts) >= 0 else -1

    def solve(self, pattern: BlockPattern, blocks: Floats, vector: Floats) -> None:
        rows, spill = partial(substitute, pattern, blocks, vector), np.zeros((self._end - self._top, 4))
        one, other = partial(rows, 0, self._middle, NO_BUSES), partial(rows, self._middle, self._top, spill)
        _at_once(partial(one, True, False), partial(other, True, False))
        vector[self._top :] += spill
        rows(self._top, self._end, NO_BUSES, True, True)
        _at_once(partial(one, False, True), partial(other, False, True))


def _at_once(one: Callable[[], Value], other: Callable[[], Value]) -> list[Value]:
    """No thread outlives the call, so a process may fork at any time between two."""
    with ThreadPoolExecutor(1, "opfcore") as pool:
        later = pool.submit(other)
        return [one(), later.result()]
