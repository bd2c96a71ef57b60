"""Keeps the rows of the watched pairs fresh, as the optimum and the loads move."""

from collections.abc import Iterable, Sequence
from itertools import chain
from typing import NamedTuple

import numpy as np

from opfcore.errors import InputError
from opfcore.problem.problem import Problem
from opfcore.results.result import Result
from opfcore.results.security import SecurityResult
from opfcore.security.emergency_limits import RATING_TOLERANCE
from opfcore.security.outages import Outage
from opfcore.security.pairs.damping import AdaptiveDamping
from opfcore.security.pairs.linearization import Linearizer, Starts
from opfcore.security.pairs.rows import Pair, RowKind, Rows
from opfcore.security.pairs.selection import NEAR, Selection
from opfcore.security.pairs.survey import Excess, Survey, excesses
from opfcore.security.pairs.watched_pairs import WatchedPairs

SETTLED = 2e-5  # of cost plus penalties: rows that misjudge less, and damping that costs less, are kept
# Where reactive limits put corners in the flows, rounds gain little and never agree so well. So after some
# under the same conditions, each widens that tolerance.
PATIENCE, LOOSENING, MOST_LOOSENINGS = 4, 1.3, 20
# A limit has slipped if its old rows have it below the first of these, and the new above the second. A row
# holds to less than the first, and the analysis names more than the second.
HELD, SLIPPED = 0.5 * RATING_TOLERANCE, 0.7 * RATING_TOLERANCE


class _Misfit(NamedTuple):
    """How the old rows differ from the new ones, at the point of the new."""

    curvature: float  # |sum of multiplier * error|: the second-order term that the rows lack
    penalty: float  # the error of their penalties
    has_slipped: bool


class Watch:
    """Chooses at most `most` pairs of an outage and a limit for `Tracker.watch`, and linearizes them.

    Each refresh is one round of successive linearization. It belongs to one thread at a time, which need not
    be the tracker's, and what it gives depends only on the refreshes so far.
    """

    def __init__(self, outages: Sequence[Outage], most: int = 50) -> None:
        if most < 1:
            raise InputError(f"most is {most}, but a watch needs room for 1 pair or more")
        self.outages, self._selection = tuple(outages), Selection(most)
        self.found: SecurityResult | None = None  # by the last refresh
        self._merit = 0.0  # cost plus penalties then
        self._rows: Rows = {}
        self._made: WatchedPairs | None = None
        self._damping: AdaptiveDamping | None = None
        self._starts: Starts = {}
        self._conditions = b"", b""  # what is in service, and the loads
        self._rounds = 0  # under those

    def refresh(self, result: Result, rows: Iterable[int] | None = None) -> WatchedPairs:
        """Analyse these rows of `outages`, or all, and the watched ones; and linearize at this result.

        While the last answer's rows are still right, it is that same object again.
        """
        problem, solution = result._problem, result._solution
        if solution is None or result.status == "solved":
            raise InputError("pairs are watched at an optimizer's result, and at one that has not failed")
        chosen = None if rows is None else sorted({*map(int, rows), *(pair.outage for pair in self._rows)})
        has_switched, survey = self._notice_changes(problem), Survey(problem, solution, self.outages, chosen)
        point, near, self.found = Linearizer(survey, self._starts), survey.near, survey.found
        predicted = excesses(problem, point.u, self._rows)
        watched = {pair: max(old.share, near.get(pair, old).share) for pair, old in predicted.items()}
        pairs = self._selection.choose(watched, {pair: near[pair].share for pair in near.keys() - watched})
        due = [pair for pair in pairs if has_switched or watched.get(pair, 0.0) > -NEAR]
        fresh, kept = point.rows(due, self._rows), {} if has_switched else self._rows
        now = {pair: own for pair in pairs if (own := fresh.get(pair) or kept.get(pair))}

        actual, unit = excesses(problem, point.u, fresh), problem.objective.unit
        penalties = sum(each.penalty for each in (near | actual).values())
        self._merit = (result.objective + sum(each.penalty for each in result.violations)) / unit + penalties
        is_same = _keys(now) == _keys(self._rows)
        if self._damping and kept:
            misfit = self._misfit(problem, point, fresh, predicted, actual)
            size = abs(result.objective) / unit + penalties
            is_same = not self._adapt(self._damping, point, misfit, size, is_same)
        else:
            self._damping, is_same = AdaptiveDamping(problem, point.u, penalties), is_same and not now
        if self._made is None or not is_same:
            self._rows, self._rounds = now, self._rounds + 1
            self._made = WatchedPairs._of(problem, [*now.values()], self.outages, self._damping.terms)
        return self._made

    def _adapt(
        self, damping: AdaptiveDamping, point: Linearizer, misfit: _Misfit, size: float, has_same_rows: bool
    ) -> bool:
        """Centre the damping anew, unless the old rows will do; whether it has."""
        tolerance = SETTLED * size * LOOSENING ** np.clip(self._rounds - PATIENCE, 0, MOST_LOOSENINGS)
        is_optimum = max(misfit.curvature, damping.cost(point.u)) <= tolerance
        is_exact = misfit.penalty <= tolerance and not misfit.has_slipped
        if is_optimum and is_exact and has_same_rows:
            return False
        if is_optimum and not is_exact and self._rounds:
            damping.tighten(point.u, misfit.curvature)
        else:
            damping.adapt(point.u, misfit.curvature, SETTLED * size, self._rounds)
        if not self._rounds:  # the loads are moving
            flows = (row for row in chain(*self._rows.values()) if row.kind == RowKind.FLOW)
            damping.keep_steady(sum(map(point.multiplier, flows)))
        return True

    def _notice_changes(self, problem: Problem) -> bool:
        """Whether something has switched."""
        if self._made is not None:
            self._made._check(problem)
        before, live = self._conditions, problem.topology
        self._conditions = live.live_branch.tobytes() + live.live_gen.tobytes(), problem.load.tobytes()
        if self._conditions != before:
            self._rounds = 0
        if has_switched := self._conditions[0] != before[0]:
            self._starts.clear()
        return has_switched

    def _misfit(
        self,
        problem: Problem,
        point: Linearizer,
        fresh: Rows,
        predicted: dict[Pair, Excess],
        actual: dict[Pair, Excess],
    ) -> _Misfit:
        at, both = (point.u, problem.load), [pair for pair in fresh if pair in predicted]
        sizes = {row.key: row.size(*at) for pair in both for row in fresh[pair]}
        old = [row for pair in both for row in self._rows[pair] if row.key in sizes]
        return _Misfit(
            abs(sum(point.multiplier(row) * (sizes[row.key] - row.size(*at)) for row in old)),
            sum(abs(actual[pair].penalty - predicted[pair].penalty) for pair in both),
            any(predicted[pair].share < HELD and actual[pair].share > SLIPPED for pair in both),
        )


def _keys(rows: Rows) -> set[int]:
    return {row.key for row in chain(*rows.values())}
