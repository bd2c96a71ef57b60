"""Cost curves of units, one at a time as a file gives them and together as arrays."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.polynomial.polynomial import polyder

from opfcore.arrays import Floats, Ints


@dataclass(frozen=True, slots=True)
class Polynomial:
    """c0 + c1 p + c2 p^2 + ..., in $/h with p in MW or MVAr. The constant comes first."""

    coefficients: tuple[float, ...]


@dataclass(frozen=True, slots=True)
class PiecewiseLinear:
    """A convex curve through (MW or MVAr, $/h) points; its end segments go on beyond them."""

    points: tuple[tuple[float, float], ...]

    def corners(self) -> list[tuple[float, float]]:
        """The lower convex hull of the points, which drops the dents that rounding makes."""
        hull: list[tuple[float, float]] = []
        for x, y in self.points:
            while len(hull) > 1:
                (x0, y0), (x1, y1) = hull[-2:]
                if (y1 - y0) * (x - x1) < (y - y1) * (x1 - x0):
                    break
                hull.pop()
            hull.append((x, y))
        return hull


Cost = Polynomial | PiecewiseLinear


def is_zero(curve: Cost) -> bool:
    return not any(curve.coefficients if isinstance(curve, Polynomial) else (y for _, y in curve.points))


@dataclass(frozen=True, eq=False)
class CostTable:
    """The curves of all units against per unit output: a polynomial each, plus its kinks.

    cost_i(x) = sum_k coefficients[i, k] x^k + sum over i's kinks of rise * max(0, x - at)
    """

    coefficients: Floats  # at least three columns
    kink_unit: Ints  # rising; the kinks of one unit are in order of position
    kink_at: Floats
    kink_rise: Floats

    @classmethod
    def of(cls, curves: Sequence[Cost] | None, count: int, base_mva: float) -> "CostTable":
        rows: list[Sequence[float]] = [()] * count
        kinks: list[tuple[int, float, float]] = []
        for unit, curve in enumerate(curves or ()):
            if isinstance(curve, Polynomial):
                rows[unit] = curve.coefficients
                continue
            x, y = np.array(curve.corners()).T
            slopes = np.diff(y) / np.diff(x)
            rows[unit] = (y[0] - slopes[0] * x[0], slopes[0])
            kinks += [(unit, at, rise) for at, rise in zip(x[1:-1], np.diff(slopes), strict=True)]
        width = max(3, *map(len, rows)) if rows else 3
        padded = np.array([(*row, *(0.0,) * (width - len(row))) for row in rows], dtype=float)
        units, at, rise = np.array(kinks, dtype=float).reshape(-1, 3).T
        coefficients = padded.reshape(count, width) * base_mva ** np.arange(width, dtype=float)
        return cls(coefficients, units.astype(np.int64), at / base_mva, rise * base_mva)

    @classmethod
    def linear(cls, slopes: Floats) -> "CostTable":
        coefficients = np.zeros((len(slopes), 3))
        coefficients[:, 1] = slopes
        return cls(coefficients, np.empty(0, np.int64), np.empty(0), np.empty(0))

    def with_slopes(self, slopes: Floats) -> "CostTable":
        """Straight lines, except where NaN. Kinks stay with no rise, so a solver keeps its variables."""
        is_line = ~np.isnan(slopes)
        coefficients = np.where(is_line[:, None], 0.0, self.coefficients)
        coefficients[is_line, 1] = slopes[is_line]
        return replace(self, coefficients=coefficients, kink_rise=self.kink_rise * ~is_line[self.kink_unit])

    @cached_property
    def is_zero(self) -> bool:
        return not (self.coefficients.any() or len(self.kink_unit))

    def value(self, x: Floats) -> Floats:
        total = self._derivative(x, 0)
        if len(self.kink_unit):
            np.add.at(total, self.kink_unit, self.kink_rise * np.maximum(x[self.kink_unit] - self.kink_at, 0))
        return total

    def slope(self, x: Floats) -> Floats:
        """The derivative; at a kink, the one from below."""
        total = self._derivative(x, 1)
        np.add.at(total, self.kink_unit, self.kink_rise * (x[self.kink_unit] > self.kink_at))
        return total

    def curvature(self, x: Floats) -> Floats:
        return self._derivative(x, 2)

    @cached_property
    def _columns(self) -> list[Floats]:
        """The coefficients of the polynomials and of their two derivatives, a row for each power."""
        return [np.array(polyder(self.coefficients.T, order), dtype=float, order="C") for order in range(3)]

    def _derivative(self, x: Floats, order: int) -> Floats:
        columns = self._columns[order]
        total = columns[-1].copy()
        for column in columns[-2::-1]:
            total = total * x + column
        return total
