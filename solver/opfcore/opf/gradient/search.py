"""How far to go along a direction (appendix III). Every search ends lower than it began, or gives None."""

from typing import NamedTuple

import numpy as np

from opfcore.arrays import Floats
from opfcore.opf.gradient.point import Point, Trial
from opfcore.opf.gradient.reduced import ReducedProblem

MAX_TRIALS = 12  # each shortens the move up to tenfold
SUFFICIENT = 1e-4  # the share of the fall that the gradient promises, which a move must achieve
LONGEST, SHORTEST = 8.0, 0.1  # times the exploratory move: a parabola is not trusted further
NEAR_ENOUGH = 0.15  # an exploratory move this near to the vertex has 98% of its gain, and is kept


class Move(NamedTuple):
    point: Point
    length: float  # the factor c of (50)


def fit_parabola(problem: ReducedProblem, point: Point, direction: Floats, length: float) -> Move | None:
    """Make an exploratory move, then go to the lowest point of the parabola through it (50, 51)."""
    for _ in range(MAX_TRIALS):
        trial = problem.move(point, length * direction)
        vertex = _vertex(point, trial)
        if trial and _is_lower(point, trial):
            if abs(vertex - 1) > NEAR_ENOUGH:
                final = problem.move(point, vertex * length * direction)
                if final and final.value < trial.value:
                    trial, length = final, vertex * length
            return Move(problem.linearize(trial, point.prices), length)
        length *= min(vertex, 0.5)
    return None


def backtrack(problem: ReducedProblem, point: Point, direction: Floats, length: float = 1.0) -> Move | None:
    """Take the move as it is, and shorten it only if it does not lead down."""
    for _ in range(MAX_TRIALS):
        trial = problem.move(point, length * direction)
        if trial and _is_lower(point, trial):
            return Move(problem.linearize(trial, point.prices), length)
        length *= min(_vertex(point, trial), 0.5)
    return None


def _predicted_fall(point: Point, trial: Trial) -> float:
    """The fall by the gradient (51), for the move that was really made after projection."""
    return float(point.gradient @ (point.x - trial.x))


def _is_lower(point: Point, trial: Trial) -> bool:
    return point.value - trial.value > SUFFICIENT * max(_predicted_fall(point, trial), 0)


def _vertex(point: Point, trial: Trial | None) -> float:
    """Where the parabola is lowest, as a multiple of the move to the trial."""
    if trial is None or (predicted := _predicted_fall(point, trial)) <= 0:
        return SHORTEST
    curvature = trial.value - point.value + predicted
    return float(np.clip(predicted / (2 * curvature), SHORTEST, LONGEST)) if curvature > 0 else LONGEST
