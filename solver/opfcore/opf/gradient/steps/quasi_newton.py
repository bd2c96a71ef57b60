"""The Hessian built up from the moves made (section VII and the paper's reference 26), in limited memory.

With the last moves as the rows of S and the gradient's changes as those of Y, the BFGS matrix is

    B = theta I - W' K^-1 W      W = [Y; theta S]      K = [-D, L'; L, theta S S']

where D is the diagonal of S Y' and L its part below (Byrd, Nocedal and Schnabel, 1994). The step (23)
in the controls that are free then needs only a system of the size of K.
"""

from collections import deque

import numpy as np

from opfcore.arrays import Bools, Floats
from opfcore.opf.gradient.point import Point
from opfcore.opf.gradient.reduced import ReducedProblem
from opfcore.opf.gradient.search import backtrack
from opfcore.opf.gradient.steps.faces import step_among_bounds

MEMORY = 30  # moves; more still helps with many penalties, but then costs more than the power flow
LEAST_ALIGNMENT = 1e-8  # the cosine between a move and its change of gradient, below which it is not learned


class QuasiNewton:
    def __init__(self) -> None:
        self.moves: deque[Floats] = deque(maxlen=MEMORY)
        self.changes: deque[Floats] = deque(maxlen=MEMORY)
        self.theta = 1.0

    def cycle(self, problem: ReducedProblem, point: Point) -> Point | None:
        move = backtrack(problem, point, self._step(problem, point))
        if move is None:
            return None
        moved, change = move.point.x - point.x, move.point.smooth_gradient - point.smooth_gradient
        felt = problem.on_face(change, moved != 0)
        curvature = float(moved @ change)
        if curvature > LEAST_ALIGNMENT * np.linalg.norm(moved) * np.linalg.norm(felt) > 0:
            self.moves.append(moved)
            self.changes.append(change * problem.space.movable)
            self.theta = max(float(felt @ felt) / curvature, curvature / float(moved @ moved))
        return move.point

    def _step(self, problem: ReducedProblem, point: Point) -> Floats:
        if not self.moves:
            return point.downhill
        s, y, theta = np.array(self.moves), np.array(self.changes), self.theta
        products = s @ y.T
        lower = np.tril(products, -1)
        k = np.block([[-np.diag(products.diagonal()), lower.T], [lower, theta * s @ s.T]])

        def on(free: Bools) -> Floats:
            w, downhill = (
                problem.on_face(np.vstack([y, theta * s]), free),
                problem.on_face(-point.gradient, free),
            )
            return (downhill + np.linalg.solve(theta * k - w @ w.T, w @ downhill) @ w) / theta

        try:
            step = step_among_bounds(problem, point, on)
        except np.linalg.LinAlgError:
            return point.downhill / theta
        return step if step @ point.gradient < 0 else point.downhill / theta
