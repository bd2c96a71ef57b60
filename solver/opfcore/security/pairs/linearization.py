"""Makes the rows of pairs at one optimum, from a full power flow of each of their outages."""

from collections.abc import Iterator, Sequence
from itertools import groupby

import numpy as np

from opfcore.arrays import Floats
from opfcore.powerflow.jacobian import SingularError
from opfcore.powerflow.power_flow import PowerFlow
from opfcore.problem.control_vector import controls_of
from opfcore.security.emergency_limits import RATING_TOLERANCE, EmergencyLimits
from opfcore.security.full_flow import FlowStart
from opfcore.security.pairs.rows import Pair, Row, RowKind, Rows
from opfcore.security.pairs.selection import NEAR
from opfcore.security.pairs.slopes import pair_slopes
from opfcore.security.pairs.survey import Survey, excesses

GIVING_WAY = 0.95  # of its price: a rating with such a multiplier is about to give way

Starts = dict[int, FlowStart]  # by outage


class Linearizer:
    """It begins each flow from `starts`, and leaves its own there for the next."""

    def __init__(self, survey: Survey, starts: Starts) -> None:
        problem, solution = survey.problem, survey.solution
        self._survey, self._starts, self._problem, self._solution = survey, starts, problem, solution
        self._rating, self.u = EmergencyLimits.of(problem).rating, controls_of(problem, solution)
        self._multipliers: dict[int, float] = {}
        if problem.coupling and solution.coupling_price is not None:
            keys, prices = problem.coupling.key.tolist(), solution.coupling_price.tolist()
            self._multipliers = dict(zip(keys, prices, strict=True))

    def multiplier(self, row: Row) -> float:
        """Zero if the optimum was found without it."""
        return self._multipliers.get(row.key, 0.0)

    def rows(self, pairs: Sequence[Pair], old: Rows) -> Rows:
        """An outage with no power flow gives none."""
        found, starts = Rows(), self._starts.copy()
        self._starts.clear()
        for outage, group in groupby(sorted(pairs), lambda pair: pair.outage):
            own = {pair: old.get(pair, []) for pair in group}
            rows = self._of_outage(outage, own, start := starts.get(outage))
            found |= rows if not start or self._agree(rows) else self._of_outage(outage, own, None)
        return found

    def _agree(self, rows: Rows) -> bool:
        """With the analysis. A flow from other bus types may end at another solution."""
        near, own = self._survey.near, excesses(self._problem, self.u, rows)
        return bool(rows) and all(
            abs(near[pair].share - share) < RATING_TOLERANCE if pair in near else share < -NEAR
            for pair, (share, _) in own.items()
        )

    def _of_outage(self, outage: int, old: Rows, start: FlowStart | None) -> Rows:
        flow, solved = self._survey.flows_of(outage).solve(self._survey.outages[outage], start)
        if solved is None:
            return {}
        self._starts[outage], loading = FlowStart(solved, flow.types.side), _loading(flow)
        try:
            return dict(self._rows_at(flow, {pair: self._places(pair, loading, old[pair]) for pair in old}))
        except SingularError:
            return {}

    def _places(self, pair: Pair, loading: Floats, old: list[Row]) -> list[int]:
        """The more loaded end is the first. Two that are level keep their order, and so their multipliers."""
        if not pair.is_flow:
            return [pair.element]
        heavier = max(pair.element, pair.element + len(self._rating), key=loading.__getitem__)
        places = [*dict.fromkeys([*(row.place for row in old), heavier])]
        return places[::-1] if loading[heavier] > (1 + RATING_TOLERANCE) * loading[places[0]] else places

    def _rows_at(self, flow: PowerFlow, places: dict[Pair, list[int]]) -> Iterator[tuple[Pair, list[Row]]]:
        is_flow = np.array([pair.is_flow for pair, own in places.items() for _ in own])
        found = pair_slopes(flow, self._solution, is_flow, np.concatenate([*places.values()]))
        slopes = zip(found.value.tolist(), found.by_control, found.by_load.astype(np.float32), strict=True)
        for pair, own in places.items():
            kind, point = RowKind(pair.is_flow), (self.u, self._problem.load)
            rows = [Row(pair.outage, kind, place, *next(slopes), *point) for place in own]
            if len(rows) > 1 and self._gives_way(pair, rows):
                rows[1] = rows[1].less(rows[0])
            yield pair, rows

    def _gives_way(self, pair: Pair, rows: list[Row]) -> bool:
        if abs(rows[0].value) > (1 + 2 * RATING_TOLERANCE) * self._rating[pair.element]:
            return True
        return bool(sum(map(self.multiplier, rows)) > GIVING_WAY * self._problem.prices.post_outage.rises[0])


def _loading(flow: PowerFlow) -> Floats:
    """At each end of each branch."""
    assert flow.flow
    state = flow.flow.state
    rated_vm = state.vm[flow.pattern.near] if flow.problem.settings.ratings == "current" else 1.0
    return np.abs(state.entering) / rated_vm
