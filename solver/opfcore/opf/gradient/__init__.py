"""The paper's reduced gradient method, with its seven ways to take a step."""

from opfcore.errors import SettingsError
from opfcore.opf.gradient.descent import Descent
from opfcore.opf.gradient.steps import STEP_METHODS
from opfcore.opf.gradient.steps.fixed_hessian import MAX_CONTROLS
from opfcore.problem.method import Method
from opfcore.problem.problem import Problem
from opfcore.sensitivity.space import Space


def make_method(name: str, problem: Problem) -> Method:
    """Any method but `newton`, for this problem and those that follow from it."""
    if name == "fixed-hessian" and (count := Space(problem).movable.sum()) > MAX_CONTROLS:
        raise SettingsError(
            f"fixed-hessian keeps a dense matrix and takes at most {MAX_CONTROLS} controls, "
            f"but {problem.network.name} has {count}: choose newton or quasi-newton"
        )
    return Descent(STEP_METHODS[name])
