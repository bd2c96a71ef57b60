"""Finds a true power flow near an unfinished point, for an answer whose budget has ended."""

import numpy as np

from opfcore.opf.newton import tuning
from opfcore.opf.newton.kkt.system import System
from opfcore.opf.newton.readout import read_out
from opfcore.problem.method import Budget, Solution

MAX_STEPS = 30
BEING_SHED = 3e-5  # per unit: less is only what the barrier leaves in an unused source
# The range of each quantity's reluctance to move. Within it, the limits' own weights are kept, so
# that what was binding stays near its limit.
POWER_WEIGHTS = 1.0, 1e3
VOLTAGE_WEIGHTS = 1e2, 1e5
BRANCH_WEIGHTS = 0.0, 1e2


def nearest_flow(unfinished: System, budget: Budget) -> Solution | None:
    """Take least-squares Newton steps on (8) alone, in a system of their own."""
    model, limits = unfinished.model, unfinished.pull.weight
    system = System(model)
    system.point.va[:], system.point.x[:] = unfinished.point.va, unfinished.point.x
    x, dx, weight = system.point.x[: model.variables], system.step.x[: model.variables], system.pull.weight
    weight[:] = limits.clip(*POWER_WEIGHTS)
    for part in model.vm, model.devices:
        weight[part] = limits[part].clip(*VOLTAGE_WEIGHTS)
    weight[model.variables :] = limits[model.variables :].clip(*BRANCH_WEIGHTS)
    # Load that was being served is not shed for the sake of a short step.
    weight[model.shed] = np.where(x[model.shed] > BEING_SHED, POWER_WEIGHTS[0], VOLTAGE_WEIGHTS[1])

    x[:] = x.clip(model.bounds.low, model.bounds.high)
    system.evaluate()
    for _ in range(MAX_STEPS):
        if not tuning.MISMATCH <= system.mismatch < np.inf or not system.factorize(budget, 0.0):
            break
        system.advance(system.solve_flow(), 0.0)
        stopped = np.where(dx > 0, x >= model.bounds.high, x <= model.bounds.low)
        weight[: model.variables][stopped] = tuning.STIFFNESS

    unfinished.evaluate()  # the two share a grid, whose devices follow the point evaluated last
    if not system.mismatch < tuning.MISMATCH:
        return None
    system.point.price[:] = unfinished.point.price
    return read_out(model, system.point, unfinished.multipliers(), converged=False)
