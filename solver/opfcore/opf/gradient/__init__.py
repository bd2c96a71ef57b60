"""The paper's reduced gradient method, with its seven ways to take a step."""

from opfcore.errors import SettingsError
from opfcore.opf.gradient.active_set.method import CURVATURES, ActiveSetDescent
from opfcore.opf.gradient.descent import Descent
from opfcore.opf.gradient.steps import STEP_METHODS
from opfcore.opf.gradient.steps.fixed_hessian import MAX_CONTROLS
from opfcore.problem.method import Method
from opfcore.problem.problem import Problem
from opfcore.sensitivity.space import Space


def make_method(name: str, problem: Problem) -> Method:
    """Any method but `newton`, for this problem and those that follow from it."""
    count = Space(problem).movable.sum() if name in CURVATURES else 0
    if name == "fixed-hessian" and count > MAX_CONTROLS:
        raise SettingsError(
            f"fixed-hessian keeps a dense matrix and takes at most {MAX_CONTROLS} controls, "
            f"but {problem.network.name} has {count}: choose newton or quasi-newton"
        )
    if name in CURVATURES and count <= MAX_CONTROLS and problem.settings.penalty.mode != "fixed":
        return ActiveSetDescent(name)
    return Descent(STEP_METHODS[name])
