"""The quadratic program of a step d:  minimize g'd + d'Hd / 2  with  low <= values + C d <= high.

It keeps H^-1, the rows of C, M = C H^-1 C' and the active set, so another g or other values cost little.
"""

import numpy as np
from scipy.linalg import blas, cholesky

from opfcore.arrays import Bools, Floats, Ints
from opfcore.opf.gradient.active_set import dual

# Of M's diagonal. Rows may depend on each other, as those of parallel branches do; this keeps M definite.
REGULARIZATION = 1e-11
LEAST_DIAGONAL = 1e-14  # for a row that no control moves
SPARE_ROWS = 64


class QuadraticProgram:
    """The first rows of C are `scale` times the unit vectors of `places`; the others are dense."""

    def __init__(self, inverse: Floats, places: Ints, scale: Floats) -> None:
        self.inverse, self._places, self._scale = np.ascontiguousarray(inverse), places, scale
        self.count, self._dense = len(places), np.empty((0, len(inverse)))
        self._active = dual.ActiveSet.empty(self.count + SPARE_ROWS)
        self._regularization = np.empty(0)
        self._store(0, inverse[np.ix_(places, places)] * np.outer(scale, scale))

    @property
    def y(self) -> Floats:
        return self._active.y[: self.count]

    @property
    def side(self) -> Ints:
        return self._active.side[: self.count]

    def times(self, d: Floats) -> Floats:
        """C d, where d may have a leading axis."""
        return np.concatenate([d[..., self._places] * self._scale, d @ self._dense.T], axis=-1)

    def transposed_times(self, y: Floats) -> Floats:
        first = len(self._places)
        return y[first:] @ self._dense + np.bincount(self._places, y[:first] * self._scale, len(self.inverse))

    def add_rows(self, rows: Floats) -> None:
        first, self._dense = self.count, np.vstack([self._dense, rows])
        self.count += len(rows)
        if (more := self.count - len(self._active.y)) > 0:
            self._active = dual.ActiveSet._make(np.pad(part, (0, more + SPARE_ROWS)) for part in self._active)
        self._store(first, self.times(rows @ self.inverse))

    def update_inverse(self, a: Floats, b: Floats) -> None:
        """H^-1 += a b' + b a'."""
        pair, spare = np.array([a, b]), len(self._active.y) - self.count
        _add_symmetric(self.inverse, pair)
        _add_symmetric(self._active.matrix, np.pad(self.times(pair), ((0, 0), (0, spare))))
        self.start_from(self.y.copy(), self.side != 0)

    def start_from(self, y: Floats, is_active: Bools) -> None:
        """Take these multipliers as the next solve's first guess."""
        matrix, factor, members, _, _ = self._active
        chosen = np.flatnonzero(is_active & (y != 0))
        # A row is cheaper to remove the later it stands, and those with small multipliers leave first.
        chosen = chosen[np.argsort(-np.abs(y[chosen]) * np.sqrt(matrix[chosen, chosen]), kind="stable")]
        self.y[:], self.side[:], members[: len(chosen)] = y, 0, chosen
        self.side[chosen] = np.sign(y[chosen])
        block = matrix.take(chosen, axis=0).take(chosen, axis=1)
        if size := len(chosen):
            factor[:size, :size] = cholesky(block.T, lower=True, overwrite_a=True, check_finite=False).T

    def solve(self, gradient: Floats, values: Floats, low: Floats, high: Floats, cap: Floats) -> Floats:
        """The step. A row gives way where its multiplier would pass `cap`."""
        y, side = self.y, self.side
        sign = np.where(side != 0, side, y)
        if (gone := np.isinf(np.where(sign > 0, high, low)) & (sign != 0)).any():  # a limit was lifted
            self.start_from(y * ~gone, side != 0)
        y[:] = np.where((side == 0) & (y != 0), np.copysign(cap, y), y.clip(-cap, cap))
        # The regularization is centred on the last multipliers, so it vanishes as they settle.
        free = values - self.times(self._inverse_times(gradient)) + self._regularization * y
        if not dual.solve(self._active, dual.DualRows(free, low, high, cap), *np.empty((2, self.count))):
            raise np.linalg.LinAlgError
        return -self._inverse_times(gradient + self.transposed_times(y))

    def _inverse_times(self, vector: Floats) -> Floats:
        """The time goes into reading the matrix, and this reads half."""
        return np.asarray(blas.dsymv(1.0, self.inverse.T, vector)) if len(vector) else vector

    def _store(self, first: int, rows: Floats) -> None:
        """The rows of M from `first` on."""
        matrix, new = self._active.matrix, np.arange(first, self.count)
        matrix[first : self.count, : self.count], matrix[: self.count, first : self.count] = rows, rows.T
        added = REGULARIZATION * matrix[new, new] + LEAST_DIAGONAL
        matrix[new, new] += added
        self._regularization = np.concatenate([self._regularization, added])


def _add_symmetric(matrix: Floats, pair: Floats) -> None:
    """matrix += a b' + b a', in place. BLAS wants the columns contiguous, as the transpose has them."""
    blas.dgemm(1.0, pair.T, pair[::-1], beta=1.0, c=matrix.T, overwrite_c=True)
