"""Finds a true power flow near an unfinished point, for an answer whose budget has ended."""

import numpy as np

from opfcore.opf.newton import tuning
from opfcore.opf.newton.kkt.system import KktSystem
from opfcore.opf.newton.readout import read_out
from opfcore.problem.method import Budget, Solution


def nearest_flow(unfinished: KktSystem, budget: Budget) -> Solution | None:
    """Take least-squares Newton steps on (8) alone, in a system of their own."""
    form, limits = unfinished.form, unfinished.duals.weight
    system = KktSystem(form)
    system.point.va[:], system.point.x[:] = unfinished.point.va, unfinished.point.x
    x, dx, weight = system.point.x[: form.variables], system.step.x[: form.variables], system.duals.weight
    weight[:] = limits.clip(*tuning.POWER_WEIGHTS)
    for part in form.vm, form.devices:
        weight[part] = limits[part].clip(*tuning.VOLTAGE_WEIGHTS)
    weight[form.variables :] = limits[form.variables :].clip(0, tuning.VOLTAGE_WEIGHTS[0])
    # Load that was being served is not shed for the sake of a short step.
    is_shed = x[form.imbalances] > tuning.UNUSED_IMBALANCE
    weight[form.imbalances] = np.where(is_shed, tuning.POWER_WEIGHTS[0], tuning.VOLTAGE_WEIGHTS[1])

    x[:] = x.clip(form.bounds.low, form.bounds.high)
    system.evaluate()
    for _ in range(tuning.MAX_FLOW_STEPS):
        if not tuning.MISMATCH <= system.mismatch < np.inf or not system.factorize(budget, 0.0):
            break
        system.close_flow()
        stopped = np.where(dx > 0, x >= form.bounds.high, x <= form.bounds.low)
        weight[: form.variables][stopped] = tuning.MAX_WEIGHT

    unfinished.evaluate()  # the two share a grid, whose devices follow the point evaluated last
    if not system.mismatch < tuning.MISMATCH:
        return None
    system.point.price[:] = unfinished.point.price
    return read_out(form, system.point, unfinished.multipliers(), converged=False)
