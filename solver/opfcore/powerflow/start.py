"""Finds a flow with no earlier one to start from."""

from collections.abc import Iterator

import numpy as np
from scipy.sparse import csr_array, diags_array
from scipy.sparse.linalg import spsolve

from opfcore.arrays import Bools, Floats
from opfcore.powerflow.equations import Equations
from opfcore.powerflow.iteration import Outcome, Schedule, solve_flow
from opfcore.powerflow.jacobian import Jacobian

IMPLAUSIBLE_ANGLE = np.pi / 3  # across a pi section: a start with more has ignored a phase shift
COLLAPSED_VOLTAGE = 0.5  # per unit: a flow with less may be the low-voltage twin of the real one


def first_flow(
    jacobian: Jacobian, equations: Equations, schedule: Schedule, vm: Floats, va: Floats
) -> Outcome:
    """Try the given voltages, and those that drive no circulating flow, the likelier first."""
    best, iterations = None, 0
    for start in _starts(jacobian, equations, np.where(vm > 0, vm, 1.0), va):
        jacobian.factored_at = None
        flow, spent = solve_flow(jacobian, equations, schedule, *start)
        iterations += spent
        if flow and (best is None or flow.state.vm.min() > best.state.vm.min()):
            best = flow
        if best and best.state.vm.min() > COLLAPSED_VOLTAGE:
            break
    return Outcome(best, iterations)


def _starts(
    jacobian: Jacobian, equations: Equations, vm: Floats, va: Floats
) -> Iterator[tuple[Floats, Floats]]:
    wiring, circuit = equations.wiring, equations.circuit
    across = (va[wiring.near] - va[wiring.far])[: wiring.branch_count] - circuit.shift
    plausible = bool(np.all((np.cos(across) > np.cos(IMPLAUSIBLE_ANGLE)) | (circuit.series == 0)))
    if plausible:
        yield vm, va
    level = np.exp(_fit(equations, np.log(circuit.tap), np.log(vm), jacobian.holds_vm))
    yield np.where(jacobian.holds_vm, vm, level), _fit(equations, circuit.shift, va, jacobian.holds_va)
    if not plausible:
        yield vm, va


def _fit(equations: Equations, drop: Floats, values: Floats, held: Bools) -> Floats:
    """Bus values whose fall along each branch is nearest to `drop`, weighted by its admittance."""
    wiring, count = equations.wiring, equations.wiring.branch_count
    sign, branch = np.repeat([1.0, -1.0], count), np.tile(np.arange(count), 2)
    incidence = csr_array((sign, (branch, wiring.near)), shape=(count, wiring.bus_count))
    weighted = incidence.T @ diags_array(np.abs(equations.circuit.series))
    # An island with no held bus has its level from this faint pull towards the given values.
    pull = 1e-9
    matrix = diags_array(1.0 * ~held) @ (weighted @ incidence) + diags_array(np.where(held, 1.0, pull))
    fitted = spsolve(matrix.tocsc(), np.where(held, values, weighted @ drop + pull * values))
    return np.where(held, values, fitted)
