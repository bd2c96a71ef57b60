"""Finds a flow with no earlier one to start from."""

from collections.abc import Iterator

import numpy as np

from opfcore.arrays import Floats
from opfcore.grid.flat_start import flat_start
from opfcore.powerflow.equations import Equations
from opfcore.powerflow.iteration import SolvedFlow, Specified, solve_flow
from opfcore.powerflow.jacobian import Jacobian

IMPLAUSIBLE_ANGLE = np.pi / 3  # across a pi section: a start with more has ignored a phase shift
HELD_WEIGHT = 1e12  # per unit admittance: far above that of any branch
COLLAPSED_VOLTAGE = 0.5  # per unit: a flow with less may be the low-voltage twin of the real one


def first_flow(
    jacobian: Jacobian, equations: Equations, schedule: Specified, vm: Floats, va: Floats
) -> SolvedFlow | None:
    """Try the given voltages, and those that drive no circulating flow, the likelier first."""
    best = None
    for start in _starts(jacobian, equations, np.where(vm > 0, vm, 1.0), va):
        jacobian.factored_at = None
        flow = solve_flow(jacobian, equations, schedule, *start)
        if flow and (best is None or flow.state.vm.min() > best.state.vm.min()):
            best = flow
        if best and best.state.vm.min() > COLLAPSED_VOLTAGE:
            break
    return best


def _starts(
    jacobian: Jacobian, equations: Equations, vm: Floats, va: Floats
) -> Iterator[tuple[Floats, Floats]]:
    graph, circuit = equations.graph, equations.circuit
    across = (va[graph.near] - va[graph.far])[: graph.branch_count] - circuit.shift
    plausible = bool(np.all((np.cos(across) > np.cos(IMPLAUSIBLE_ANGLE)) | (circuit.series == 0)))
    if plausible:
        yield vm, va
    order, held = jacobian.pattern.order, np.array([jacobian.holds_va, jacobian.holds_vm])
    given = np.array([va, vm])
    fitted = flat_start(order, circuit, HELD_WEIGHT * held[:, order.bus_row], given[:, order.bus_row])
    angles, magnitudes = np.where(held, given, np.take(fitted, order.bus_place, axis=1))
    yield magnitudes, angles
    if not plausible:
        yield vm, va
