"""Methods that go down the gradient (section VI, methods 2 and 3)."""

from opfcore.arrays import Floats
from opfcore.opf.gradient.point import Point
from opfcore.opf.gradient.reduced import ReducedProblem
from opfcore.opf.gradient.search import backtrack, fit_parabola

FIRST_LENGTH = 1.0  # the factor c that is right when the scaling is
GROWTH = 1.2  # of a factor found by trial after each success, so that one bad cycle does not slow all others


class Gradient:
    """A move of c times the gradient (14). Too high a factor, if the user sets it, oscillates."""

    def __init__(self) -> None:
        self.length = FIRST_LENGTH

    def cycle(self, problem: ReducedProblem, point: Point) -> Point | None:
        if given := problem.problem.settings.step.length:
            trial = problem.move(point, given * point.downhill)
            return problem.linearize(trial, point.prices) if trial else None
        if move := backtrack(problem, point, point.downhill, self.length):
            self.length = move.length * GROWTH
        return move.point if move else None


class OptimumGradient:
    """A move to the lowest point along the gradient, by one of three parabolas."""

    def __init__(self) -> None:
        self.length = FIRST_LENGTH

    def cycle(self, problem: ReducedProblem, point: Point) -> Point | None:
        direction, parabola = point.downhill, problem.problem.settings.step.parabola
        curvature = 0.0
        if parabola == "theoretical":  # (52): the Lagrangian, with the dependent variables held
            curvature = float(direction @ problem.curvature(point, direction, respond=False))
        elif parabola == "closed-form":  # (59): the reduced Hessian
            whole = problem.balanced(point, direction)
            curvature = float(whole @ problem.curvature(point, whole))
        if curvature > 0:
            move = backtrack(problem, point, direction, float(direction @ direction) / curvature)
        else:
            move = fit_parabola(problem, point, direction, self.length)
        if move:
            self.length = move.length
        return move.point if move else None


class Partan:
    """Steepest descent Partan: after each gradient move, a tangent move from the point two turns back."""

    def __init__(self) -> None:
        self.steepest = OptimumGradient()
        self.corners: list[Floats] = []  # where the last two gradient moves began
        self.tangent_length = 0.5

    def cycle(self, problem: ReducedProblem, point: Point) -> Point | None:
        if len(self.corners) == 2:
            tangent = problem.on_face(point.x - self.corners.pop(0), point.free)
            if tangent @ point.gradient < 0 and (
                move := fit_parabola(problem, point, tangent, self.tangent_length)
            ):
                self.tangent_length = move.length
                return move.point
        self.corners.append(point.x)
        return self.steepest.cycle(problem, point)
