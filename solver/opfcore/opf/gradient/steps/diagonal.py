"""Methods that take each control's own curvature and neglect interaction (section VI, methods 1 and 4)."""

import numpy as np

from opfcore.arrays import Floats
from opfcore.opf.gradient.point import Point
from opfcore.opf.gradient.reduced import ReducedProblem
from opfcore.opf.gradient.search import backtrack, fit_parabola
from opfcore.opf.gradient.steps.steepest import FIRST_LENGTH

EXPLORATION = 1e-4  # the displacement of (24) in scaled controls: small, yet far above a flow's tolerance


def _own_curvatures(before: Point, after: Point) -> Floats:
    """The change in each gradient component over the change in its control (24, 26)."""
    moved = after.x - before.x
    change = after.smooth_gradient - before.smooth_gradient
    return np.divide(change, moved, out=np.zeros(len(moved)), where=moved != 0)


class Diagonal:
    """The second-order step of (25). It can fail where controls interact, as the paper found."""

    def cycle(self, problem: ReducedProblem, point: Point) -> Point | None:
        trial = problem.move(point, EXPLORATION * np.sign(point.downhill))
        if trial is None:
            return None
        curvature = _own_curvatures(point, problem.linearize(trial, point.prices))
        step = np.divide(point.downhill, curvature, out=np.zeros(len(curvature)), where=curvature > 0)
        move = backtrack(problem, point, step) if step.any() else None
        return move.point if move else None


class Mixed:
    """The optimum gradient move, but (25) for each control whose gradient has just changed its sign."""

    def __init__(self) -> None:
        self.length = FIRST_LENGTH
        self.last: Point | None = None

    def cycle(self, problem: ReducedProblem, point: Point) -> Point | None:
        step = self.length * point.downhill
        if self.last is not None:
            curvature = _own_curvatures(self.last, point)
            near = (self.last.gradient * point.gradient < 0) & (curvature > 0)
            np.divide(point.downhill, curvature, out=step, where=near)
        self.last = point
        if move := fit_parabola(problem, point, step, 1.0):
            self.length *= move.length
        return move.point if move else None
