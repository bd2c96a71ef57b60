"""Finds a branch whose reported state is wrong, by fitting the readings with it the other way.

Such a branch makes several sound readings look bad at once, and seldom its own. So the suspects come from the
residuals before any reading is dropped.
"""

from collections.abc import Collection

import numpy as np

from opfcore.arrays import Floats
from opfcore.errors import InputError
from opfcore.estimation.energized import Energized, is_closed, switched
from opfcore.estimation.fit import Fit
from opfcore.estimation.readings import PointTable

MOST_TRIALS = 6  # for one wrong breaker; each is a whole estimate
NO_FLOW = 4.0  # standard deviations, within which a reading is zero
LEAST_EVIDENCE = 0.25  # a squared residual at a suspect, in squared thresholds
RETRIAL = 4.0  # a branch that was cleared is tried again when the evidence has grown by this factor


class BreakerSearch:
    def __init__(self, readings: PointTable) -> None:
        self._readings = readings
        self._cleared: dict[int, float] = {}  # by row, with the evidence then

    def better(self, fit: Fit, corrected: Collection[int]) -> tuple[int, Fit] | None:
        """The row of the branch whose other state fits the readings best, and that fit, if it is better.

        One that was `corrected` before is tried again while any reading is bad: it may be the cause.
        """
        doubted = list(corrected) if fit.bad or fit.reason else []
        if fit.first_squares is None and not doubted:
            return None
        is_clean = not (fit.bad or fit.reason or (fit.test and fit.test.model_error))
        suspects = {} if is_clean or fit.first_squares is None else self._suspects(fit, fit.first_squares)
        self._cleared = {row: evidence for row, evidence in self._cleared.items() if row in suspects}
        network, best, most = fit.grid.network, None, 0.0
        most_bad = np.inf if fit.reason else len(fit.bad) + 1
        for row in list(dict.fromkeys([*doubted, *suspects]))[:MOST_TRIALS]:
            if row not in doubted and suspects[row] < RETRIAL * self._cleared.get(row, 0.0):
                continue
            try:
                other = switched(network, network, {row: not is_closed(network)[row]})
                trial = Fit(Energized.of(other, fit.grid), self._readings, fit)
            except InputError:  # its data were never meant for service
                continue
            if not trial.scan(most_bad) or (gain := _gain(fit, trial)) <= 0:
                self._cleared[row] = suspects.get(row, 0.0)
            elif gain > most:
                best, most = (row, trial), gain
        return best

    def _suspects(self, fit: Fit, squares: Floats) -> dict[int, float]:
        """First those whose own meters contradict their state, then those that have none."""
        order, count, readings = fit.grid.order, len(fit.problem.state), self._readings
        squares = squares.reshape(-1, 4).max(axis=1)
        own, at_bus = squares[count:], squares[:count].copy()
        np.maximum.at(at_bus, order.ends.ravel(), own.repeat(2))
        evidence = (own + np.sqrt(at_bus[order.ends].prod(axis=1)))[order.branch_place]
        parts = [readings.part["branch", quantity] for quantity in ("p_from_mw", "p_to_mw")]
        size = np.array([np.abs(readings.value[part]) / readings.sigma[part] for part in parts])
        is_idle, carries = (size <= NO_FLOW).any(axis=0), (size > NO_FLOW).any(axis=0)
        is_contradicted = np.where(is_closed(fit.grid.network), is_idle & ~carries, carries)
        is_suspect = (evidence > LEAST_EVIDENCE) & (is_contradicted | ~(is_idle | carries))
        if len(fit.bad) == 1 and fit.test and not fit.test.model_error:
            # One bad reading is the simpler explanation, unless it is the branch's own.
            is_suspect &= order.branch_place + count == fit.points.row[min(fit.bad)] // 4
        rows = np.flatnonzero(is_suspect)
        rows = rows[np.argsort(-evidence[rows] * np.where(is_contradicted[rows], RETRIAL, 1))]
        return dict(zip(rows.tolist(), evidence[rows].tolist(), strict=True))


def _gain(fit: Fit, trial: Fit) -> float:
    """In squared thresholds. A dropped reading counts as one, and so does the wrong breaker."""
    if trial.test is None:
        return 0.0
    if fit.reason or fit.test is None:
        return 1 / (1 + len(trial.bad))
    strict = min(fit.test, trial.test, key=lambda test: test.model_error)
    before = len(fit.bad) + fit.test.misfit(fit.problem.y, strict.allowance)
    after = len(trial.bad) + trial.test.misfit(trial.problem.y, strict.allowance)
    return before - after - (2 if strict.model_error else 1)
