"""Step 6 of the algorithm: ways to choose the next controls, behind one interface."""

from typing import Protocol

from opfcore.opf.gradient.point import Point
from opfcore.opf.gradient.reduced import ReducedProblem
from opfcore.opf.gradient.steps.diagonal import Diagonal, Mixed
from opfcore.opf.gradient.steps.fixed_hessian import FixedHessian
from opfcore.opf.gradient.steps.quasi_newton import QuasiNewton
from opfcore.opf.gradient.steps.steepest import Gradient, OptimumGradient, Partan


class StepMethod(Protocol):
    """It is made anew when the scales change or it is stuck, and otherwise keeps its memory."""

    def cycle(self, problem: ReducedProblem, point: Point) -> Point | None:
        """Move to a lower point; None if none is found."""
        ...


STEP_METHODS: dict[str, type[StepMethod]] = {
    "gradient": Gradient,
    "optimum-gradient": OptimumGradient,
    "partan": Partan,
    "diagonal": Diagonal,
    "mixed": Mixed,
    "quasi-newton": QuasiNewton,
    "fixed-hessian": FixedHessian,
}
