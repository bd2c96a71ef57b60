"""Decides when limits that could not all hold are worth trying again.

A try costs as much as tens of ticks, and one that succeeds at the very edge is undone by the next.
"""

import numpy as np

from opfcore.model.limits import POWER, VOLTAGE
from opfcore.opf.newton import tuning
from opfcore.problem.method import Solution
from opfcore.problem.problem import Problem


class Infeasibility:
    """What a failed try has shown. `least` is its optimum, if it had one, with the least `excess_cost`.

    Its prices give a feasibility cut (Benders 1962). On a convex problem, the least excess cost is at least

        excess_cost + price' (change of demand) - multiplier' (change of the controls' bounds)
    """

    def __init__(self, problem: Problem, least: Solution | None, excess_cost: float) -> None:
        self._problem, self._least, self._excess_cost = problem, least, excess_cost
        prices = least.limit_prices() if least else None
        self._multipliers = np.concatenate([prices[POWER], prices[VOLTAGE]]) if prices else np.empty(0)
        self._penalty: float | None = None  # of the priced answer then
        self._ticks_inside = 0

    def may_have_ended(self, problem: Problem, penalty: float) -> bool:
        """To be asked once for each problem, with the penalty of its priced answer."""
        then = self._problem
        if then.limits is not problem.limits or then.devices is not problem.devices:
            return True
        if then.dc_links is not problem.dc_links:
            return True
        self._penalty = penalty if self._penalty is None else self._penalty
        has_fallen = penalty <= tuning.PENALTY_FALL * self._penalty
        if self._least:
            estimate, scale = self._cut(problem, self._least)
            is_inside, is_well_inside = has_fallen or estimate < 0, estimate < -tuning.EDGE_MARGIN * scale
        else:
            is_inside = is_well_inside = has_fallen and problem is not then
        self._ticks_inside = self._ticks_inside + 1 if is_inside else 0
        return is_well_inside or self._ticks_inside > tuning.EDGE_TICKS

    def _cut(self, problem: Problem, least: Solution) -> tuple[float, float]:
        """Its value, and how much that would change with the whole demand."""
        then, price = self._problem, least.price_p - 1j * least.price_q
        before, after = (price * then.demand).real, (price * problem.demand).real
        old, new = (
            np.where(self._multipliers > 0, np.append(c.p_max, c.vm_max), np.append(c.p_min, c.vm_min))
            for c in (then.controls, problem.controls)
        )
        moved = old != new
        relief = self._multipliers[moved] @ (new[moved] - old[moved])
        return float(self._excess_cost + after.sum() - before.sum() - relief), float(np.abs(before).sum())


def costs_more_than_any_dispatch(problem: Problem, priced: Solution, penalty: float) -> bool:
    """Then the limits cannot hold, since a dispatch that held them would have been the priced optimum."""
    objective, controls = problem.objective, problem.controls
    if objective.user or not objective.q_curves.is_zero or problem.settings.penalty.mode == "fixed":
        return False
    if (
        problem.move_weight
        or problem.coupling
        or problem.damping
        or not np.isfinite(controls.p_max - controls.p_min).all()
    ):
        return False
    curves = objective.p_curves
    most = np.maximum(curves.value(controls.p_min), curves.value(controls.p_max)) - curves.value(priced.p)
    return bool(penalty > most @ problem.topology.live_gen)
