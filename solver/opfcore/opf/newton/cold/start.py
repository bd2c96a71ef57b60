"""The point from which a cold solve sets out."""

import numpy as np

from opfcore.arrays import Floats
from opfcore.jit import kernel
from opfcore.linalg import ldl
from opfcore.linalg.simd import add_to, quad, store
from opfcore.opf.newton import tuning
from opfcore.opf.newton.kkt.system import KktSystem
from opfcore.opf.newton.layout import GridArrays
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
    x[form.shed] = 0.0
    x[:variables] = x[:variables].clip(low, high)
    system.evaluate()  # puts the devices' values into the grid

    budget.factorizations += 1
    blocks, solved = system.factors.blocks, system.step.bus
    _fit_ratios(form.grid, x, form.bounds.held, blocks, solved)
    ldl.factor(form.order.pattern, blocks)
    ldl.solve(form.order.pattern, blocks, solved)
    va[:] = solved[:, 0]
    x[form.vm] = np.exp(solved[:, 1]).clip(low[form.vm], high[form.vm])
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


@kernel
def _fit_ratios(grid: GridArrays, x: Floats, held: np.ndarray, blocks: Floats, right: Floats) -> None:
    """Normal equations that fit angle differences to shifts, and log voltages to taps, by admittance."""
    blocks[:] = 0.0
    for bus in range(len(right)):
        pull_to_middle = VOLTAGE_TETHER * (1e6 if held[bus] else 1.0)
        for line in range(4):
            blocks[16 * grid.diagonal[bus] + 5 * line] = (1e-9, pull_to_middle, 1.0, 1.0)[line]
        store(right, bus, quad(0, pull_to_middle * np.log(x[bus]), 0, 0))
    for k in range(len(grid.slot)):
        f, t, weight = (
            grid.ends[k, 0],
            grid.ends[k, 1],
            abs(grid.admittance[k, 0]) + abs(grid.admittance[k, 1]),
        )
        for block, signed in (
            (grid.diagonal[f], weight),
            (grid.diagonal[t], weight),
            (grid.slot[k], -weight),
        ):
            blocks[16 * block] += signed
            blocks[16 * block + 5] += signed
        if grid.setting[k, 0] != 1 or grid.setting[k, 1] != 0:
            turn, rise = weight * grid.setting[k, 1], -weight * np.log(grid.setting[k, 0])
            add_to(right, f, quad(turn, rise, 0, 0))
            add_to(right, t, quad(-turn, -rise, 0, 0))
    for bus in grid.references:
        blocks[16 * grid.diagonal[bus]] += 1.0
