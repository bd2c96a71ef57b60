"""A solution's controls, in the order of `coupling.py`."""

import numpy as np

from opfcore.arrays import Floats
from opfcore.problem.method import Solution
from opfcore.problem.problem import Problem


def controls_of(problem: Problem, solution: Solution) -> Floats:
    links = problem.dc_links
    transfers = () if not links else links.schedule if solution.dc_p is None else solution.dc_p
    return np.concatenate([solution.p, solution.q, solution.vm, solution.devices, transfers])


def coupling_penalty(problem: Problem, solution: Solution) -> float:
    """What the coupling rows that give way pay, in the objective's units."""
    rows = problem.coupling
    return float(rows.price @ rows.excess(controls_of(problem, solution)).clip(0)) if rows else 0.0
