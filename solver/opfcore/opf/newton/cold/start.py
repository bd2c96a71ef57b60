"""The point from which a cold solve sets out."""

import numpy as np

from opfcore.arrays import Floats
from opfcore.grid.flat_start import flat_start
from opfcore.opf.newton import tuning
from opfcore.opf.newton.formulation.formulation import Formulation
from opfcore.opf.newton.kkt.system import KktSystem
from opfcore.problem.method import Budget

VOLTAGE_TETHER = 1.0  # per unit admittance that draws each voltage to the middle of its range


def place_start(system: KktSystem, budget: Budget) -> None:
    """Share the load among the units, and choose voltages that drive no flow round taps and shifters."""
    form, (va, price, x), variables = system.form, system.point, system.form.variables
    low, high = _credible_ranges(form)
    margin = tuning.START_MARGIN * np.minimum(high - low, tuning.OPEN_RANGE)
    low, high = low + margin, high - margin
    x[:] = 0.0
    x[form.vm] = 1.0
    ranged = np.isfinite(high - low)
    x[:variables][ranged] = (low[ranged] + high[ranged]) / 2
    x[form.devices] = form.problem.devices.start
    if lines := form.pieces.lines:
        x[form.taken] = form.pieces.anchor.dc_p.clip(low[form.taken], high[form.taken])
        x[form.delivered] = lines.delivered(x[form.taken])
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


def _credible_ranges(form: Formulation) -> tuple[Floats, Floats]:
    """The variables' ranges. Files write 9999 for no limit, and the middle of that is no place to start."""
    low, high = form.ranges.low[: form.variables].copy(), form.ranges.high[: form.variables].copy()
    (least, most), (floor, ceiling) = tuning.ABSURD_VOLTAGES, tuning.USUAL_VOLTAGES
    vm_min, vm_max, width = low[form.vm], high[form.vm], (ceiling - floor) / 2
    no_floor, no_ceiling = vm_min < least, vm_max > most
    vm_min[no_floor] = np.maximum(vm_min, np.minimum(floor, vm_max - width))[no_floor]
    vm_max[no_ceiling] = np.minimum(vm_max, np.maximum(ceiling, vm_min + width))[no_ceiling]
    reach = min(tuning.ABSURD_REACTIVE, np.abs(form.problem.demand).sum() + tuning.OPEN_RANGE)
    q_min, q_max = low[form.reactive], high[form.reactive]
    q_min[(q_min < -reach) & (q_max > -reach / 2)] = -np.inf
    q_max[(q_max > reach) & (q_min < reach / 2)] = np.inf
    return low, high


def _dispatch(system: KktSystem, low: Floats, high: Floats) -> Floats:
    """Every unit of an island at the same share of its range, so that together they meet its demand."""
    problem = system.form.problem
    topology, count = problem.topology, len(problem.topology.reference) + 1
    island = topology.island[topology.gen_bus[system.form.owner[system.form.real]]] + 1
    demand = problem.demand_at(system.point.x[system.form.taken] if system.form.pieces.lines else None)
    reach = np.abs(demand.real).sum() + tuning.OPEN_RANGE
    low = np.maximum(low, np.minimum(high, 0.0) - reach)
    span = np.minimum(high - low, 2 * reach)
    wanted = np.bincount(topology.island + 1, demand.real, count) - np.bincount(island, low, count)
    share = wanted / np.maximum(np.bincount(island, span, count), np.finfo(float).eps)
    return low + share.clip(0, 1)[island] * span
