"""One cycle: plan a step within the limits, solve its power flow, and correct it until the limits hold."""

from typing import NamedTuple

import numpy as np

from opfcore.opf.gradient.active_set.curvature import Curvature
from opfcore.opf.gradient.active_set.multipliers import Multipliers
from opfcore.opf.gradient.active_set.step_model import Aim, PlannedStep, StepModel
from opfcore.opf.gradient.point import Point, Trial
from opfcore.opf.gradient.reduced import ReducedProblem

MAX_EXCESS = 5e-4  # per unit or radians: no cycle that begins within this ends beyond it
MAX_TRIALS = 12
SHORTENING = 4.0  # of a step that failed
LEAST_RELIEF = 1 / 32  # if not even this share of the excess can be removed, the limits cannot hold
LEAST_KEPT_LENGTH = 1 / 64  # that the next cycle begins with
POOR_FALL, GOOD_FALL = 0.2, 0.5  # of what the model expected: the next step is halved, or doubled
MAX_FLOWS = 8  # for one step: the first, and one after each correction
SLOW_FLOWS = 5  # a step that took so many shows that the rows are out of date
IDLE_FLOWS = 3  # the same between ticks, when new rows delay no answer
LEAST_CONTRACTION = 0.7  # corrections end when they leave more than this share of the excess


class LimitsCannotHold(Exception):
    """No move near this point lessens the excess over all of them."""


class _Outcome(NamedTuple):
    trial: Trial
    plan: PlannedStep
    excess: float  # the worst
    fall: float  # of the Lagrangian, which counts what it costs to return to the limits


class LimitedStep:
    """Keeps the step's model, and the length that served last."""

    def __init__(self, curvature: Curvature) -> None:
        self.curvature, self.age = curvature, 0  # cycles since the last optimum or new matrix
        self._model: StepModel | None = None
        self._length, self._most_flows = 1.0, 0  # that a step has taken on these rows

    def plan(self, reduced: ReducedProblem[Multipliers], point: Point, tolerance: float) -> PlannedStep:
        model = self._model
        if model is None or not model.has_controls(reduced):
            model = self._renew(reduced, point)
        elif not model.has_rows(reduced):
            model = self._renew(reduced, point, model)
        return model.plan(reduced, point, Aim(self._length), tolerance / self.curvature.doubt)

    def cycle(self, reduced: ReducedProblem[Multipliers], point: Point, plan: PlannedStep) -> Point | None:
        """Move to a lower point within the limits, or to one nearer to them; None if none is found."""
        model, limits = self._model, reduced.penalties
        assert model is not None
        is_old = self.age >= self.curvature.lifetime
        if is_old or self._most_flows >= SLOW_FLOWS:
            model = self._renew(reduced, point, None if is_old else model)
            plan = model.plan(reduced, point, plan.aim)
        self.age += 1
        excess = limits.excess(point.h).max()
        for attempt in range(MAX_TRIALS):
            aim, outcome = plan.aim, self._follow(model, reduced, point, plan)
            if outcome and (
                (outcome.fall > 0 and outcome.excess <= max(MAX_EXCESS, excess))
                or (outcome.excess <= (1 - aim.relief / 2) * excess and not limits.hold(point.h))
            ):
                return self._accept(model, reduced, point, outcome)
            has_overshot = outcome and outcome.excess <= MAX_EXCESS and not attempt
            if model.made_at is not point.flow.state and not has_overshot:
                model = self._renew(reduced, point, model)
            elif plan.is_feasible:
                aim = Aim(aim.length / SHORTENING, aim.relief / (2 if attempt and excess > MAX_EXCESS else 1))
            elif aim.relief > LEAST_RELIEF:
                aim = Aim(aim.length, aim.relief / 2)
            else:
                raise LimitsCannotHold
            plan = model.plan(reduced, point, aim)
        return None

    def refresh(self, reduced: ReducedProblem[Multipliers], point: Point) -> None:
        """Factor at this point, and make the rows anew if the last steps have needed corrections."""
        point.linear.make_exact()
        if self._model and self._most_flows >= IDLE_FLOWS:
            self._renew(reduced, point, self._model)

    def _follow(
        self, model: StepModel, reduced: ReducedProblem[Multipliers], point: Point, plan: PlannedStep
    ) -> _Outcome | None:
        """The power flow after the step, corrected on the same rows for what they did not foresee."""
        limits, state = reduced.penalties, point.flow.state
        allowed = (1 - plan.aim.relief) * limits.excess(point.h)
        start = state.vm * np.exp(plan.voltage.real), state.va + plan.voltage.imag
        best, least = None, np.inf
        for flows in range(1, MAX_FLOWS + 1):
            trial = reduced.move_holding(point, plan.step, plan.held, *start) if plan.is_feasible else None
            if trial is None:
                break
            self._most_flows = max(self._most_flows, flows)
            excess = limits.excess(trial.h)
            off = excess - allowed
            if off.max() < least:
                fall = point.objective - trial.objective + plan.prices @ (point.h - trial.h)[limits.index]
                best = _Outcome(trial, plan, float(excess.max()), float(fall))
            # The first correction may bring in limits that had no row, so it is not judged.
            if (off <= limits.tolerance).all() or (flows > 2 and off.max() > LEAST_CONTRACTION * least):
                break
            least, start = min(least, off.max()), (trial.flow.state.vm, trial.flow.state.va)
            plan = model.corrected(reduced, point, plan.aim, trial)
        return best

    def _accept(
        self, model: StepModel, reduced: ReducedProblem[Multipliers], point: Point, outcome: _Outcome
    ) -> Point:
        plan, fall = outcome.plan, outcome.fall
        factor = 2.0 if fall > GOOD_FALL * plan.fall else 1.0 if fall > POOR_FALL * plan.fall else 0.5
        self._length = float(np.clip(plan.aim.length * factor, LEAST_KEPT_LENGTH, 1))
        reduced.penalties.estimate = plan.prices
        after = reduced.linearize(outcome.trial, point.prices)
        self.curvature.learn(model, plan, point, after)
        return after

    def _renew(
        self, reduced: ReducedProblem[Multipliers], point: Point, kept: StepModel | None = None
    ) -> StepModel:
        """New rows at this point, with new curvature unless that of a model is `kept`."""
        if kept:
            controls, inverse = kept.controls, kept.program.inverse
        else:
            controls = np.flatnonzero(reduced.space.movable)
            inverse, self.age = self.curvature.inverse(reduced, point, controls), 0
        self._model, self._most_flows = StepModel(reduced, point, controls, inverse), 0
        return self._model
