"""The second-order step (23), with a reduced Hessian (53) that is computed once and kept (section VII).

A penalty adds 2 s a a' while its limit is passed, where a is that quantity's row of the sensitivity
matrix. Each such row is also computed once, when it is first needed.
"""

from collections.abc import Iterator
from functools import partial

import numpy as np
from scipy.linalg import cho_factor, cho_solve, eigh

from opfcore.arrays import Bools, Floats, Ints
from opfcore.opf.gradient.point import Point
from opfcore.opf.gradient.reduced import ReducedProblem
from opfcore.opf.gradient.search import fit_parabola
from opfcore.opf.gradient.steps.faces import step_among_bounds
from opfcore.sensitivity.linearization import Weights

MAX_CONTROLS = 4000  # the matrix is dense: this many take 128 MB
BLOCK_ENTRIES = 2**16  # of the vectors in one repeat solution: more would not stay in the cache
LEAST_CURVATURE = 1e-3  # in scaled controls: a flatter direction would ask for a step beyond all bounds
MISFIT = 2.0  # a step that had to be stretched or shortened by more than this shows a Hessian out of date
MAX_MISFITS = 10  # more such steps than good ones, before it is computed again


class FixedHessian:
    def __init__(self) -> None:
        self.controls: Ints = np.empty(0, np.int64)
        self.hessian = self.slack = np.empty((0, 0))
        self.rows: dict[int, Floats] = {}
        self.misfits = 0

    def cycle(self, problem: ReducedProblem, point: Point) -> Point | None:
        if point.free.sum() > point.free[self.controls].sum() or self.misfits > MAX_MISFITS:
            self._compute(problem, point)
        matrix = self.hessian + self._penalty_part(problem, point)
        step = step_among_bounds(problem, point, partial(self._solve, problem, point, matrix))
        move = fit_parabola(problem, point, step if step @ point.gradient < 0 else point.downhill, 1.0)
        if move is None:
            return None
        self.misfits = max(self.misfits - 1, 0) if 1 / MISFIT < move.length < MISFIT else self.misfits + 1
        return move.point

    def _compute(self, problem: ReducedProblem, point: Point) -> None:
        self.controls, self.rows, self.misfits = np.flatnonzero(problem.space.movable), {}, 0
        columns, slack = [], []
        for steps in unit_blocks(self.controls, len(point.x)):
            columns.append(problem.curvature(point, steps, penalized=False)[:, self.controls])
            slack.append(point.linear.tangent(steps * problem.scale).slack)
        # Away from the minimum the Hessian need not be positive definite, and (23) might lead uphill.
        eigenvalues, vectors = eigh(np.vstack(columns), check_finite=False)
        self.hessian = (vectors * np.maximum(np.abs(eigenvalues), LEAST_CURVATURE)) @ vectors.T
        self.slack = np.vstack(slack)

    def _penalty_part(self, problem: ReducedProblem, point: Point) -> Floats:
        curvature = problem.penalties.curvature(point.limit_prices)
        passed = np.flatnonzero(curvature).tolist()
        new = np.array([quantity for quantity in passed if quantity not in self.rows], dtype=np.int64)
        for weights in unit_blocks(new, len(curvature)):
            rows = (point.linear.gradient(Weights(weights)) * problem.scale)[:, self.controls]
            self.rows.update(zip(weights.argmax(axis=1).tolist(), rows, strict=True))
        rows = np.array([self.rows[quantity] for quantity in passed]).reshape(len(passed), len(self.controls))
        return (rows.T * curvature[passed]) @ rows

    def _solve(self, problem: ReducedProblem, point: Point, matrix: Floats, free: Bools) -> Floats:
        """Equation (23) in the free controls, such that the slack is asked for nothing."""
        places, step = np.flatnonzero(free[self.controls]), np.zeros(len(free))
        if not len(places):
            return step
        islands = np.unique(problem.space.fleet.island[free[problem.space.p]])
        slack = self.slack[np.ix_(places, islands)]
        factors = cho_factor(matrix[np.ix_(places, places)], check_finite=False)
        plain = cho_solve(factors, -point.gradient[self.controls[places]], check_finite=False)
        if len(islands):
            response = cho_solve(factors, slack, check_finite=False)
            plain -= response @ np.linalg.solve(slack.T @ response, slack.T @ plain)
        step[self.controls[places]] = plain
        return step


def unit_blocks(places: Ints, size: int) -> Iterator[Floats]:
    """The unit vectors of these places, a block at a time."""
    block = max(BLOCK_ENTRIES // size, 1)
    for first in range(0, len(places), block):
        yield (places[first : first + block, None] == np.arange(size)).astype(float)
