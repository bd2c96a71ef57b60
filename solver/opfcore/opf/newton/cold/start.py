"""The point from which a cold solve sets out."""

import numpy as np

from opfcore.arrays import Floats
from opfcore.grid.flat_start import flat_start
from opfcore.opf.newton import tuning
from opfcore.opf.newton.kkt.system import KktSystem
from opfcore.problem.method import Budget

VOLTAGE_TETHER = 1.0  # per unit admittance that draws each voltage to the middle of its range


def place_start(system: KktSystem, budget: Budget) -> None:
    """Share the load among the units, and choose voltages that drive no flow round taps and shifters."""
    form, (va, price, x), variables = system.form, system.point, system.form.variables
    low, high = form.ranges.low[:variables], form.ranges.high[:variables]
    margin = tuning.START_MARGIN * np.minimum(high - low, tuning.OPEN_RANGE)
    low, high = low + margin, high - margin
    x[:] = 0.0
    x[form.vm] = 1.0
    ranged = np.isfinite(high - low)
    x[:variables][ranged] = (low[ranged] + high[ranged]) / 2
    x[form.devices] = form.problem.devices.start
    x[form.real] = _dispatch(system, low[form.real], high[form.real])
    x[form.imbalances] = 0.0
    x[:variables] = x[:variables].clip(low, high)

    budget.factorizations += 1
    weights, targets = np.zeros((2, 2, len(va)))
    weights[0, form.grid.references] = 1.0
    weights[1], targets[1] = VOLTAGE_TETHER * np.where(form.bounds.held[form.vm], 1e6, 1.0), x[form.vm]
    circuit = form.problem.devices.apply(form.problem.circuit, x[form.devices])
    va[:], vm = flat_start(form.order, circuit, weights, targets)
    x[form.vm] = vm.clip(low[form.vm], high[form.vm])
    price[:] = 1.0, 0.0
    price[form.grid.dead] = 0.0
    system.evaluate()


def _dispatch(system: KktSystem, low: Floats, high: Floats) -> Floats:
    """Every unit of an island at the same share of its range, so that together they meet its demand."""
    problem = system.form.problem
    topology, count = problem.topology, len(problem.topology.reference) + 1
    island = topology.island[topology.gen_bus[system.form.owner[system.form.real]]] + 1
    reach = np.abs(problem.demand.real).sum() + tuning.OPEN_RANGE
    low = np.maximum(low, np.minimum(high, 0.0) - reach)
    span = np.minimum(high - low, 2 * reach)
    wanted = np.bincount(topology.island + 1, problem.demand.real, count) - np.bincount(island, low, count)
    share = wanted / np.maximum(np.bincount(island, span, count), np.finfo(float).eps)
    return low + share.clip(0, 1)[island] * span
