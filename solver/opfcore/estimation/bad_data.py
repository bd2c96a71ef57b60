"""Finds gross errors by the largest normalized residual.

With y a measurement's weighted residual and d the variance of y, the measurement differs by y / d from what
all the others say, and that gap has the variance 1 / d. The normalized residual is y / sqrt(d).

Wrong impedances widen the gaps too. So each is allowed a further standard deviation, kappa times the largest
flow beside it. kappa is estimated from the bulk of the residuals, and is zero if noise explains them.
"""

from collections.abc import Iterator
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from opfcore.arrays import Bools, Floats, Ints
from opfcore.estimation.least_squares import LeastSquares
from opfcore.estimation.readings import PointTable
from opfcore.estimation.summation import Points

FALSE_ALARMS = 1e-3  # the chance that a scan of sound readings has one dropped
LEAST_REDUNDANCY = 1e-6  # d times the variance; less is rounding
MOST_AT_ONCE = 32  # errors taken out of one linearization
LINEAR_RANGE = 0.1  # of the largest error: a smaller one may be the curvature of that one
TIE, TIE_SHARE = 9.0, 0.02  # squared normalized residuals that differ by less, or this share, tell nothing

# Noise alone puts 0.3% of the normalized residuals beyond WIDE.
WIDE, WIDE_SHARE, LEAST_WIDE = 3.0, 0.01, 4
MODEL_ERRORS = 0.0025 * 2 ** np.arange(0, 4.5, 0.5)  # the values that kappa may take
TAIL = 2.0  # the gaps that wrong impedances cause have a long tail: kappa is this times what fits their bulk
VOLTAGE_DROP_PU = 0.1  # what kappa is a share of, for a voltage


class Culprit(NamedTuple):
    point: int
    is_ambiguous: bool  # an error in another reading would explain the residuals as well


class ResidualTest:
    """Made at one linearization. It serves later scans while the meters and the state are much the same."""

    def __init__(self, problem: LeastSquares, tested: Bools, sigma_pu: float) -> None:
        self._problem, self._weighed = problem, problem.variance.copy()
        self.threshold = threshold_for(int(np.count_nonzero(tested)))
        d, self.of_estimates = problem.variances()
        self._least = LEAST_REDUNDANCY / np.maximum(problem.variance, LEAST_REDUNDANCY * sigma_pu**2)
        self._d = np.where(tested, np.maximum(d, self._least), np.inf)
        self._scale = self.threshold**-2 / self._d
        self.model_error, self.allowance = 0.0, np.zeros(len(d))
        self._allow_for_model(np.flatnonzero(tested))

    def squares(self, y: Floats) -> Floats:
        """Of the normalized residuals, in squared thresholds."""
        return y * y * self._scale

    def misfit(self, y: Floats, allowance: Floats) -> float:
        """Their sum under another allowance, with none counted beyond the threshold."""
        squares = y * y / self._d / (1 + allowance * np.minimum(self._d, 1e300))
        return float(np.minimum(squares / self.threshold**2, 1.0).sum())

    def drift(self) -> float:
        """The largest factor by which a measurement's variance has changed."""
        with np.errstate(invalid="ignore"):
            ratio = self._problem.variance / self._weighed
        return float(max(np.fmax.reduce(ratio), 1 / np.fmin.reduce(ratio)))

    def culprits(self, y: Floats, readings: PointTable, points: Points) -> Iterator[Culprit]:
        """One after another, each taken out of the residuals by an update of rank one. It spends the test."""
        y, d, first, columns = y.copy(), self._d, 0.0, np.empty((MOST_AT_ONCE, len(y)))
        for count in range(MOST_AT_ONCE):
            squares = y * y / d
            squares[squares <= self.threshold**2 * (1 + self.allowance * np.minimum(d, 1e300))] = 0.0
            top = float(squares.max())
            if top <= LINEAR_RANGE**2 * (first := first or top):
                return
            window = max(TIE, TIE_SHARE * top)
            rivals = np.flatnonzero(squares > max(top - window, 0.0))
            rivals = rivals[np.argsort(-squares[rivals])[:MOST_AT_ONCE]]
            suspects = [
                (squares[at] + window * _likeness(readings, points, point, y[at] / d[at], d[at]), at, point)
                for at in rivals.tolist()
                for point in _parts(points, at)
            ]
            _, at, point = max(suspects)
            unit = np.zeros(len(y))
            unit[at] = 1.0
            column = self._problem.response(unit) - columns[:count, at] @ columns[:count]
            if not abs(column[at] / d[at] - 1) < 0.5:  # the two should be equal: rounding has taken over
                yield Culprit(point, True)
                return
            columns[count] = column / np.sqrt(d[at])
            y -= column * (y[at] / d[at])
            d = np.maximum(d - columns[count] ** 2, self._least)
            d[at] = np.inf
            explained = rivals[y[rivals] ** 2 / d[rivals] < self.threshold**2]
            yield Culprit(point, sum(row in explained for _, row, _ in suspects) > 1)

    def _allow_for_model(self, rows: Ints) -> None:
        y, d = self._problem.y[rows], self._d[rows]
        squares, most = y * y / d, max(LEAST_WIDE, WIDE_SHARE * len(rows))
        if np.count_nonzero(wide := squares > WIDE**2) <= most or squares.max() < self.threshold**2:
            return
        # If the largest error explains all the rest, the model is not at fault.
        objective = float(y @ (y * self._problem.variance[rows]))
        if objective - squares.max() < len(rows) + TIE_SHARE * objective:
            return
        flows = _flows_beside(self._problem)
        with np.errstate(divide="ignore"):
            needed = np.sqrt((squares[wide] / WIDE**2 - 1) / d[wide]) / flows[rows[wide]]
        bulk = TAIL * np.sort(needed)[-int(most) - 1]
        self.model_error = float(
            MODEL_ERRORS[min(np.searchsorted(MODEL_ERRORS, bulk), len(MODEL_ERRORS) - 1)]
        )
        self.allowance = (self.model_error * flows) ** 2
        self._scale[rows] /= 1 + self.allowance[rows] * d


def threshold_for(count: int) -> float:
    return -NormalDist().inv_cdf(FALSE_ALARMS / (2 * max(count, 1)))


def _flows_beside(problem: LeastSquares) -> Floats:
    """For each measurement, the largest flow at its bus, or at either end of its branch."""
    ends, count, h = problem.ports.ends, len(problem.state), problem.h.reshape(-1, 4)
    at_bus, flow = np.zeros(count), np.hypot(h[count:, 0], h[count:, 1])
    np.maximum.at(at_bus, ends.ravel(), flow.repeat(2))
    beside = np.concatenate([at_bus, at_bus[ends].max(axis=1) * (problem.ports.branch[:, 1] != 0)]).repeat(4)
    beside[1 : 4 * count : 4] = VOLTAGE_DROP_PU
    return beside


def _parts(points: Points, measurement: int) -> list[int]:
    """Its readings. Where nothing is injected, it is the load that the case lacks."""
    parts = np.flatnonzero((points.row == measurement) & (points.coefficient != 0))
    read = parts[~np.isnan(points.value[parts])]
    return (read if len(read) else parts[:1]).tolist()


def _likeness(readings: PointTable, points: Points, point: int, gap: float, d: float) -> float:
    """From -1 to 1: whether the correction brings the reading back to its last value.

    A wrong sign and an exact zero are common faults, and count too.
    """
    value, prior, coefficient = (
        np.nan_to_num(points.value[point]),
        points.prior[point],
        points.coefficient[point],
    )
    corrected, spread = value - gap / coefficient, d**-0.5 / abs(coefficient)
    is_dead = points.value[point] == 0
    turned = 0.5 if is_dead or abs(corrected + value) < 3 * spread < abs(value) / 2 else 0.0
    if not readings.is_warm and point >= readings.injections.stop:
        return turned
    doubt = readings.doubt(point)
    nearer = (
        np.log(np.hypot(doubt, value - prior) / np.hypot(doubt, corrected - prior)) if doubt < np.inf else 0
    )
    return float(turned + np.clip(nearer, -2, 2) / 4)
