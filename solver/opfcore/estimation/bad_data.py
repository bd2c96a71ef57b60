"""Finds gross errors by the largest normalized residual.

With y a measurement's weighted residual and d the variance of y, the measurement differs by y / d from what
all the others say, and that gap has the variance 1 / d. The normalized residual is y / sqrt(d).

Wrong impedances widen the gaps too. So each is allowed a further standard deviation, that which an error of
the share kappa in every impedance would cause. kappa is estimated from the bulk of the residuals, and is zero
if noise explains them.
"""

from collections.abc import Iterator
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from opfcore.arrays import Bools, Floats, Ints
from opfcore.estimation.least_squares import LeastSquares
from opfcore.estimation.model_error import spread_of_gaps
from opfcore.estimation.readings import PointTable
from opfcore.estimation.summation import Points

FALSE_ALARMS = 1e-3  # the chance that a scan of sound readings has one dropped
LEAST_REDUNDANCY = 1e-6  # d times the variance; less is rounding
MOST_AT_ONCE = 32  # errors taken out of one linearization
LINEAR_RANGE = 0.1  # of the largest error: a smaller one may be the curvature of that one
TIE, TIE_SHARE = 9.0, 0.02  # squared normalized residuals that differ by less, or this share, tell nothing

# Noise alone puts 0.3% of the normalized residuals beyond WIDE.
WIDE, WIDE_SHARE, LEAST_WIDE = 3.0, 0.01, 4
FEW, GROSS = 12, 1.5  # errors, each of so many thresholds, are not taken for a wrong model
MODEL_ERRORS = 0.0025 * 2 ** np.arange(0, 6, 0.5)  # the values that kappa may take
# A slight error is sought if no residual is beyond so many thresholds. It must lower the deviance so much.
SLIGHT_ERRORS, MARGINAL, EVIDENCE = MODEL_ERRORS[:6], 2.5, 8.0
TAIL = 2.0  # the gaps that wrong impedances cause have a long tail: kappa is this times what fits their bulk


class Culprit(NamedTuple):
    point: int
    is_ambiguous: bool  # an error in another reading would explain the residuals as well


class _Remainder:
    """The residuals, as measurements are taken out of one linearization, each by an update of rank one."""

    def __init__(self, problem: LeastSquares, y: Floats, d: Floats, least_d: Floats) -> None:
        self._problem, self.y, self.d, self._least_d = problem, y.copy(), d.copy(), least_d
        self._columns, self.count = np.empty((MOST_AT_ONCE, len(y))), 0

    def squares(self) -> Floats:
        return self.y * self.y / self.d

    def take_out(self, at: int) -> bool:
        """False if rounding has taken over."""
        unit, columns, d = np.zeros(len(self.y)), self._columns[: self.count], self.d[at]
        unit[at] = 1.0
        column = self._problem.response(unit) - columns[:, at] @ columns
        if not abs(column[at] / d - 1) < 0.5:  # the two should be equal
            return False
        self._columns[self.count] = column / np.sqrt(d)
        self.y -= column * (self.y[at] / d)
        np.maximum(self.d - self._columns[self.count] ** 2, self._least_d, out=self.d)
        self.d[at] = np.inf
        self.count += 1
        return True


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
        self._most_culprits = MOST_AT_ONCE
        self._growth: Floats | float = 1.0
        self._allow_for_model(np.flatnonzero(tested))

    def squares(self, y: Floats) -> Floats:
        """Of the normalized residuals, in squared thresholds."""
        return y * y * self._scale * self._growth

    def misfit(self, y: Floats, allowance: Floats) -> float:
        """Their sum under another allowance, with none counted beyond the threshold."""
        squares = y * y / self._d / (1 + allowance * np.minimum(self._d, 1e300))
        return float(np.minimum(squares / self.threshold**2, 1.0).sum())

    def follow_variances(self) -> float:
        """The largest factor by which one has changed. A rise lowers its d by no more than its factor."""
        with np.errstate(invalid="ignore"):
            ratio = self._problem.variance / self._weighed
        self._growth = np.fmax(ratio, 1.0)
        return float(max(np.fmax.reduce(ratio), 1 / np.fmin.reduce(ratio)))

    def culprits(self, y: Floats, readings: PointTable, points: Points) -> Iterator[Culprit]:
        """One after another, each taken out of the residuals."""
        rest, first = _Remainder(self._problem, y, self._d, self._least), 0.0
        while rest.count < self._most_culprits:
            y, d, squares = rest.y, rest.d, rest.squares()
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
            if not rest.take_out(at):
                yield Culprit(point, True)
                return
            explained = rivals[y[rivals] ** 2 / d[rivals] < self.threshold**2]
            yield Culprit(point, sum(row in explained for _, row, _ in suspects) > 1)

    def _allow_for_model(self, rows: Ints) -> None:
        y, d = self._problem.y[rows], self._d[rows]
        squares, most = y * y / d, max(LEAST_WIDE, WIDE_SHARE * len(rows))
        if squares.max(initial=0) < self.threshold**2:
            return
        is_wide = np.count_nonzero(wide := squares > WIDE**2) > most
        if is_wide and not (few := self._few_errors(rows)):
            spread = spread_of_gaps(self._problem, self._d)
            with np.errstate(divide="ignore"):
                needed = np.sqrt((squares[wide] / WIDE**2 - 1) / d[wide]) / spread[rows[wide]]
            self._allow(np.sort(needed)[-int(most) - 1], spread, rows)
        elif squares.max() < (MARGINAL * self.threshold) ** 2:
            self._allow_for_slight_error(rows)
        elif is_wide:
            self._most_culprits = few  # the next test may find the model wrong as well

    def _allow_for_slight_error(self, rows: Ints) -> None:
        """One that widens few residuals. It is the likeliest for those that the suspects leave."""
        rest = _Remainder(self._problem, self._problem.y, self._d, self._least)
        while (squares := rest.squares()).max() > self.threshold**2 and rest.count < FEW:
            if not rest.take_out(int(squares.argmax())):
                return
        spread, left = spread_of_gaps(self._problem, self._d), rows[rest.d[rows] < np.inf]
        widening = 1 + np.outer(SLIGHT_ERRORS**2, rest.d[left] * spread[left] ** 2)
        deviance = (squares[left] / widening + np.log(widening)).sum(axis=1)
        if deviance.min() < squares[left].sum() - EVIDENCE:
            self._allow(SLIGHT_ERRORS[deviance.argmin()], spread, rows)

    def _allow(self, bulk: float, spread: Floats, rows: Ints) -> None:
        step = min(int(np.searchsorted(MODEL_ERRORS, TAIL * bulk)), len(MODEL_ERRORS) - 1)
        self.model_error = float(MODEL_ERRORS[step])
        self.allowance = (self.model_error * spread) ** 2
        self._scale[rows] /= 1 + self.allowance[rows] * self._d[rows]

    def _few_errors(self, rows: Ints) -> int:
        """How many gross errors leave only noise, or 0. Wrong impedances leave errors of every size."""
        problem = self._problem
        objective = float(problem.y[rows] ** 2 @ problem.variance[rows])
        of_noise = len(rows) + TIE_SHARE * objective  # with room for the curvature of large errors
        rest = _Remainder(problem, problem.y, self._d, self._least)
        while objective >= of_noise:
            top = (squares := rest.squares())[at := int(squares.argmax())]
            is_hopeless = objective - (FEW - rest.count) * top >= of_noise
            if is_hopeless or top < (GROSS * self.threshold) ** 2 or not rest.take_out(at):
                return 0
            objective -= top
        return max(rest.count, 1)


def threshold_for(count: int) -> float:
    return -NormalDist().inv_cdf(FALSE_ALARMS / (2 * max(count, 1)))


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
