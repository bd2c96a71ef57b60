"""Keeps the rows of the watched pairs fresh, as the optimum and the loads move."""

from collections.abc import Iterable, Sequence
from itertools import chain
from typing import NamedTuple

import numpy as np

from opfcore.arrays import Floats
from opfcore.errors import InputError
from opfcore.problem.problem import Problem
from opfcore.results.result import Result
from opfcore.results.security import ExcessKind, SecurityResult
from opfcore.security.analyser import Analyser
from opfcore.security.emergency_limits import RATING_TOLERANCE, VM_PER_SHARE
from opfcore.security.outages import Outage
from opfcore.security.pairs.damping import AdaptiveDamping
from opfcore.security.pairs.linearization import Linearizer, Rows
from opfcore.security.pairs.rows import Pair, pair_size, row_limits, row_prices
from opfcore.security.pairs.selection import FAR, NEAR, Selection
from opfcore.security.pairs.watched_pairs import WatchedPairs

SETTLED = 2e-5  # of cost plus penalties: rows that misjudge less, and damping that costs less, are kept
# A limit has slipped if its old rows have it below the first of these, and the new above the second. A row
# holds to less than the first, and the analysis names more than the second.
HELD, SLIPPED = 0.5 * RATING_TOLERANCE, 0.7 * RATING_TOLERANCE


class _Excess(NamedTuple):
    share: float  # as in `selection.py`
    penalty: float


class _Misfit(NamedTuple):
    """How the old rows differ from the new ones, at the point of the new."""

    curvature: float  # the sum of multiplier * error: the second-order term that the rows lack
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
        self._in_service = b""

    def refresh(self, result: Result, rows: Iterable[int] | None = None) -> WatchedPairs:
        """Analyse these rows of `outages`, or all, and the watched ones; and linearize at this result.

        While the last answer's rows are still right, it is that same object again.
        """
        problem, solution = result._problem, result._solution
        if solution is None or result.status == "solved":
            raise InputError("pairs are watched at an optimizer's result, and at one that has not failed")
        analyser = Analyser._at(problem, solution, self.outages, FAR)
        chosen = None if rows is None else sorted({*map(int, rows), *(pair.outage for pair in self._rows)})
        self.found = SecurityResult.joined(analyser.sweep(chosen))

        point, near = Linearizer(analyser, problem, solution), _near(problem, self.found)
        has_switched = self._notice_switching(problem)
        predicted = _excesses(problem, point.u, self._rows)
        watched = {pair: max(old.share, near.get(pair, old).share) for pair, old in predicted.items()}
        pairs = self._selection.choose(watched, {pair: near[pair].share for pair in near.keys() - watched})
        due = [pair for pair in pairs if has_switched or watched.get(pair, 0.0) > -NEAR]
        fresh = point.rows(due, self._rows)
        now = {pair: own for pair in pairs if (own := fresh.get(pair) or self._rows.get(pair))}

        actual = _excesses(problem, point.u, fresh)
        after_outages, unit = sum(each.penalty for each in (near | actual).values()), problem.objective.unit
        self._merit = (
            result.objective + sum(each.penalty for each in result.violations)
        ) / unit + after_outages
        tolerance = SETTLED * (abs(result.objective) / unit + after_outages)
        misfit = self._misfit(problem, point, fresh, predicted, actual)
        if has_switched or not self._damping:
            self._damping, self._made = AdaptiveDamping(point.u), None
        error = max(abs(misfit.curvature), misfit.penalty, self._damping.cost(point.u))
        if self._made is None or _keys(now) != _keys(self._rows) or misfit.has_slipped or error > tolerance:
            curvature = abs(misfit.curvature)
            self._damping.centre_on(problem, point.u, curvature if curvature > tolerance else 0.0)
            self._rows = now
            self._made = WatchedPairs._of(problem, [*now.values()], self.outages, self._damping.terms)
        return self._made

    def _notice_switching(self, problem: Problem) -> bool:
        topology = problem.topology
        before, self._in_service = (
            self._in_service,
            topology.live_branch.tobytes() + topology.live_gen.tobytes(),
        )
        return before != self._in_service

    def _misfit(
        self,
        problem: Problem,
        point: Linearizer,
        fresh: Rows,
        predicted: dict[Pair, _Excess],
        actual: dict[Pair, _Excess],
    ) -> _Misfit:
        at, both = (point.u, problem.load), [pair for pair in fresh if pair in predicted]
        sizes = {row.key: row.size(*at) for pair in both for row in fresh[pair]}
        old = [row for pair in both for row in self._rows[pair] if row.key in sizes]
        return _Misfit(
            sum(point.multiplier(row) * (sizes[row.key] - row.size(*at)) for row in old),
            sum(abs(actual[pair].penalty - predicted[pair].penalty) for pair in both),
            any(predicted[pair].share < HELD and actual[pair].share > SLIPPED for pair in both),
        )


def _keys(rows: Rows) -> set[int]:
    return {row.key for row in chain(*rows.values())}


def _excesses(problem: Problem, u: Floats, rows: Rows) -> dict[Pair, _Excess]:
    """By their rows."""
    low, high, price = row_limits(problem, np.array([own[0].key for own in rows.values()], dtype=np.int64))
    sizes = np.array([pair_size(own, u, problem.load) for own in rows.values()])
    excess, is_flow = (
        np.maximum(sizes - high, low - sizes),
        np.array([pair.is_flow for pair in rows], dtype=bool),
    )
    share = excess / np.where(is_flow & (high < np.inf), high, VM_PER_SHARE)
    return dict(zip(rows, map(_Excess, share.tolist(), (price * excess.clip(0)).tolist()), strict=True))


def _near(problem: Problem, found: SecurityResult) -> dict[Pair, _Excess]:
    """By the analysis; but for those whose violation stood before the outage, and has not grown."""
    listed = found._excesses.take(found._excesses.kind != ExcessKind.POWER)
    is_flow = listed.kind == ExcessKind.OVERLOAD
    excess = (listed.value - listed.limit) * np.where(listed.is_high, 1, -1)
    share = excess / np.where(is_flow, listed.limit, VM_PER_SHARE)
    penalty = row_prices(problem, is_flow) * excess * listed.violated
    counts = listed.violated | (share <= RATING_TOLERANCE)
    pairs = map(Pair, *(column[counts].tolist() for column in (listed.outage, is_flow, listed.element)))
    return dict(zip(pairs, map(_Excess, share[counts].tolist(), penalty[counts].tolist()), strict=True))
