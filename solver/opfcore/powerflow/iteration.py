"""Newton's iteration (6), which goes on with old factors for as long as they serve."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from opfcore.arrays import Complexes, Floats
from opfcore.powerflow.equations import Equations, State
from opfcore.powerflow.jacobian import Jacobian, SingularError
from opfcore.powerflow.sharing import Fleet, Pool, rebalance

TOLERANCE = 1e-9  # per unit at any bus: so small that a line search can tell near points apart
ROUNDING_FLOOR = 2e-7  # per unit: accepted when a whole Newton step gains nothing, as with tiny impedances
CONTRACTION = 0.1  # old factors are kept while each repeat solution cuts the mismatch to this share
MAX_ITERATIONS = 40  # most are repeat solutions; Newton's method itself needs under ten
MAX_RISES = 3  # whole Newton steps that raise the mismatch, before the flow is given up
MAX_VOLTAGE_STEP = 0.4  # of dV/V in one iteration: a longer one may cross to the low-voltage solution
MAX_ANGLE_STEP = 1.0  # radians across a branch in one iteration, for the same reason
LEAST_GAIN = 0.05  # a loss factor below this comes from a point far from any solution


class Specified(NamedTuple):
    """What is given at the buses. With `pools`, their units take the balance in the slack's stead."""

    demand: Complexes
    fleet: Fleet
    p: Floats
    q: Floats
    pools: Sequence[Pool] = ()
    reserves: Sequence[Pool] = ()  # each holds its island's pool, and further units


class SolvedFlow(NamedTuple):
    state: State
    p: Floats
    # What each bus lacks: real power where the angle is held, reactive power where units hold a
    # voltage, and elsewhere only the mismatch that the tolerance leaves.
    mismatch: Complexes


def solve_flow(
    jacobian: Jacobian,
    equations: Equations,
    schedule: Specified,
    vm: Floats,
    va: Floats,
    tolerance: float = TOLERANCE,
) -> SolvedFlow | None:
    """Iterate from these voltages, which must have the held ones right."""
    fleet, free_p, free_q = schedule.fleet, ~jacobian.holds_va, ~jacobian.holds_alone
    counted = np.column_stack([free_p, free_q]).ravel()

    def mismatch_at(state: State, p: Floats) -> SolvedFlow:
        return SolvedFlow(state, p, state.leaving + schedule.demand - fleet.supply(p, schedule.q))

    flow = mismatch_at(equations.at(vm, va), schedule.p)
    before, last_size, was_fresh, rises, moved = flow, np.inf, False, 0, np.inf if schedule.pools else 0.0
    for _ in range(MAX_ITERATIONS):
        size = float(np.abs(jacobian.unshared(flow.mismatch).view(float) * counted).max())
        # The reference's own balance counts while the units are still moving to meet it.
        if moved > tolerance:
            size = max(size, min(moved, float(np.abs(flow.mismatch.real[fleet.reference]).max(initial=0))))
        if size < tolerance or (was_fresh and last_size / 2 < size < ROUNDING_FLOOR):
            return flow
        jacobian.iterations += 1
        if not size < last_size:
            rises += was_fresh
            if rises > MAX_RISES:
                break
            if not was_fresh:
                flow, size = before, last_size
        try:
            was_fresh = jacobian.factored_at is None or size > CONTRACTION * last_size
            if was_fresh:
                jacobian.factor(flow.state)
        except SingularError:
            break
        before, last_size = flow, size
        p = _balanced(jacobian, schedule, flow) if schedule.pools else flow.p
        mismatch = jacobian.unshared((flow if p is flow.p else mismatch_at(flow.state, p)).mismatch)
        step = _shortened(jacobian, equations, jacobian.voltage_part(jacobian.solve(-mismatch)))
        moved = float(np.abs(p - flow.p).sum())
        flow = mismatch_at(equations.at(flow.state.vm * (1 + step.real), flow.state.va + step.imag), p)
    return None


def _balanced(jacobian: Jacobian, schedule: Specified, flow: SolvedFlow) -> Floats:
    """The outputs that leave nothing to the slack, to first order."""
    factors, fleet = jacobian.loss_factors, schedule.fleet
    needed = fleet.by_island((factors.conj() * jacobian.unshared(flow.mismatch)).real)
    gain = np.maximum(fleet.worth(factors), LEAST_GAIN)
    return rebalance(flow.p, gain, needed, schedule.pools, schedule.reserves)


def _shortened(jacobian: Jacobian, equations: Equations, step: Complexes) -> Complexes:
    if np.abs(step.view(float)).max() < min(MAX_VOLTAGE_STEP, MAX_ANGLE_STEP / 2):
        return step
    graph, live = jacobian.pattern, equations.circuit.series != 0
    across = (step.imag[graph.near] - step.imag[graph.far])[: graph.branch_count] * live
    excess = max(np.abs(step.real).max() / MAX_VOLTAGE_STEP, np.abs(across).max(initial=0) / MAX_ANGLE_STEP)
    return step / max(float(excess), 1.0)
