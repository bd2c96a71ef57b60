"""Finds the pairs that are near their limits at one optimum, and how far beyond them each is."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from msgspec import structs

from opfcore.arrays import Floats
from opfcore.problem.method import Solution
from opfcore.problem.problem import Problem
from opfcore.results.security import ExcessKind, SecurityResult
from opfcore.security.analyser import Analyser
from opfcore.security.emergency_limits import RATING_TOLERANCE, VM_PER_SHARE
from opfcore.security.full_flow import FullFlows
from opfcore.security.outages import Outage
from opfcore.security.pairs.rows import Pair, Rows, pair_size, row_limits, row_prices
from opfcore.security.pairs.selection import FAR


class Excess(NamedTuple):
    share: float  # as in `selection.py`
    penalty: float


class Survey:
    """An outage with no power flow is taken without reactive limits. Its relief often brings one back."""

    def __init__(
        self, problem: Problem, solution: Solution, outages: Sequence[Outage], rows: list[int] | None
    ) -> None:
        self.problem, self.solution, self.outages = problem, solution, outages
        self._analyser = self._relaxed = Analyser._at(problem, solution, outages, FAR)
        self.found = SecurityResult.joined(self._analyser.sweep(rows))
        self.near, settings = _near(problem, self.found), problem.settings
        self._unsolved = self.found.rows[self.found.outages.status == "unsolved"]
        if len(self._unsolved) and settings.security.q_limits:
            settings = structs.replace(settings, security=structs.replace(settings.security, q_limits=False))
            self._relaxed = Analyser._at(replace(problem, settings=settings), solution, outages, FAR)
            self.near |= _near(problem, SecurityResult.joined(self._relaxed.sweep(self._unsolved)))

    def flows_of(self, outage: int) -> FullFlows:
        return (self._relaxed if outage in self._unsolved else self._analyser)._solver.flows


def excesses(problem: Problem, u: Floats, rows: Rows) -> dict[Pair, Excess]:
    """By their rows."""
    low, high, price = row_limits(problem, np.array([own[0].key for own in rows.values()], dtype=np.int64))
    sizes = np.array([pair_size(own, u, problem.load) for own in rows.values()])
    excess, is_flow = np.maximum(sizes - high, low - sizes), np.array([pair.is_flow for pair in rows], bool)
    share = excess / np.where(is_flow & (high < np.inf), high, VM_PER_SHARE)
    return dict(zip(rows, map(Excess, share.tolist(), (price * excess.clip(0)).tolist()), strict=True))


def _near(problem: Problem, found: SecurityResult) -> dict[Pair, Excess]:
    """By the analysis; but for those whose violation stood before the outage, and has not grown."""
    listed = found._excesses.take(found._excesses.kind != ExcessKind.POWER)
    is_flow = listed.kind == ExcessKind.OVERLOAD
    excess = (listed.value - listed.limit) * np.where(listed.is_high, 1, -1)
    share = excess / np.where(is_flow, listed.limit, VM_PER_SHARE)
    penalty = row_prices(problem, is_flow) * excess * listed.violated
    counts = listed.violated | (share <= RATING_TOLERANCE)
    pairs = map(Pair, *(column[counts].tolist() for column in (listed.outage, is_flow, listed.element)))
    return dict(zip(pairs, map(Excess, share[counts].tolist(), penalty[counts].tolist()), strict=True))
