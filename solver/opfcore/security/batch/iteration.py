"""Iterates batches of outages to their power flows.

The chord method keeps the Jacobian at the origin's voltages, with each lane's own branches and bus types,
so only a few rows are factored anew. Newton's method factors the whole Jacobian at each step.
Only if that keeps wandering, far from any solution, has an outage no power flow. A doubtful one is left.
"""

import numpy as np

from opfcore.arrays import Ints
from opfcore.jit import inlined, kernel
from opfcore.linalg.lane_lu import LaneFactors, SharedFactors, refactor, solve, solve_multipliers
from opfcore.linalg.lanes import LANES, Lanes, absolute, filled, flush_denormals, get, greatest, signed, where
from opfcore.powerflow.iteration import MAX_ANGLE_STEP, MAX_VOLTAGE_STEP
from opfcore.security.batch.equations import across, assemble, mismatch
from opfcore.security.batch.islands import reset, take_out
from opfcore.security.batch.reactive_limits import hold_voltages, switch_types
from opfcore.security.batch.screening import mark_unsolved, screen
from opfcore.security.batch.sharing import share_reactive, share_real
from opfcore.security.batch.tables import Batch, Job, Origin

# A step leaves an error of size * c / (1 - c), where c is its size over the last one's, taken within these:
LEAST_CONTRACTION, MOST_CONTRACTION = 0.1, 0.7
MAX_CHORD_STEPS, MAX_NEWTON_STEPS = 14, 40  # between two switchings of bus types
# Steps that are longer than the last. After more than the first, a solution may be a stray one, and is not
# taken. After more than the second, which is more than a full flow allows, Newton's method has found none.
TRUSTED_RISES, MAX_RISES = 1, 5
FAR_STEP = 0.01  # radians, or share of a voltage: no step of a lane that has no solution was shorter
MAX_SWITCHINGS = 30


@kernel
def solve_outages(
    origin: Origin, shared: SharedFactors, batch: Batch, factors: LaneFactors, job: Job, outages: Ints,
    by_newton: bool,
) -> tuple[int, int]:  # fmt: skip
    """Go on while the job has room for all that a batch may list. Returns the outages done, and the entries.

    For Newton's method the shared factors must be zeros.
    """
    did_flush, done, count = flush_denormals(True), signed(0), signed(0)
    most = LANES * (len(origin.branches) + len(origin.buses) + len(origin.units))
    while done < len(outages) and count + most <= len(job.value):
        own, lanes = outages[done : done + LANES], signed(0)
        reset(origin, batch, factors)
        for lane, outage in enumerate(own):
            if take_out(origin, batch, factors, job, outage, lane):
                lanes |= 1 << lane
                if job.unit_start[outage] < job.unit_start[outage + 1] or batch.island_count[lane] > 1:
                    hold_voltages(origin, batch, factors, lane)
        lanes, unsolved = _iterate(origin, shared, batch, factors, lanes, by_newton)
        for lane, outage in enumerate(own):
            if unsolved >> lane & 1:
                mark_unsolved(job, outage)
        done, count = done + len(own), screen(origin, batch, job, own, lanes, count)
    flush_denormals(did_flush)
    return done, count


@inlined
def _iterate(
    origin: Origin, shared: SharedFactors, batch: Batch, factors: LaneFactors, lanes: int, by_newton: bool
) -> tuple[int, int]:
    """The lanes that converge, and those with no solution. They wait for each other to switch types."""
    zero = filled(batch.vector, 0)
    length, last, rises = zero + 1, zero, zero
    unsettled = pending = lanes
    stepping = steps = switchings = unsolved = doubtful = signed(0)
    needs_balance = origin.switches or origin.shares
    for count in batch.island_count:
        needs_balance |= count > len(origin.islands)
    while True:
        has_moved = steps + switchings > 0 or origin.has_groups
        mismatch(origin, batch, stepping, length, has_moved and (pending != 0 or needs_balance))
        if not pending:
            for island in range(len(origin.islands) * origin.has_dc_ties * origin.shares):
                lanes &= ~signed(batch.spent[island])
            for lane in range(LANES * origin.switches):
                if (lanes & unsettled) >> lane & 1 and switch_types(origin, batch, lane):
                    hold_voltages(origin, batch, factors, signed(lane))
                    pending |= 1 << lane
            if not pending or switchings == MAX_SWITCHINGS:
                return lanes & ~pending, unsolved
            unsettled, switchings, last, rises = pending, switchings + 1, zero, zero
            stepping = steps = doubtful = 0
            continue
        if by_newton or not steps:
            assemble(origin, batch, shared.pattern, factors, by_newton)
            refactor(shared, factors)
        share_reactive(origin, batch)
        if origin.shares:
            if by_newton:
                solve_multipliers(shared.pattern, factors, batch.loss_factors)
            share_real(origin, batch, pending, by_newton)
        size = solve(shared, factors, batch.vector, origin.weights)
        longest, is_finite = _longest(origin, batch)
        size = greatest(size, longest / origin.step_tolerance)
        if by_newton:
            length = _shortened(origin, batch)
        contraction = greatest(LEAST_CONTRACTION, size / last)
        contraction = where(contraction < MOST_CONTRACTION, contraction, MOST_CONTRACTION)
        rises += where((size > last) * (steps > 0), zero + 1, 0)
        stepping, steps, last = pending, steps + 1, size
        converged = pending & (size * contraction < 1 - contraction) & is_finite
        failed = converged & (rises > TRUSTED_RISES)
        pending &= ~converged
        doubtful |= (longest < FAR_STEP) | ~is_finite
        if by_newton and not (origin.has_groups or origin.has_dc_ties):  # else it is not the whole Jacobian
            unsolved |= pending & (rises > MAX_RISES) & ~doubtful
        failed |= pending & (~is_finite | (rises > (MAX_RISES if by_newton else TRUSTED_RISES)))
        if steps == (MAX_NEWTON_STEPS if by_newton else MAX_CHORD_STEPS):
            failed |= pending
        pending, lanes = pending & ~failed, lanes & ~failed


@inlined
def _longest(origin: Origin, batch: Batch) -> tuple[Lanes, int]:
    """The step's largest entry, and the lanes in which all of it is finite."""
    longest = total = filled(batch.vector, 0)
    for k in range(len(origin.buses)):
        angle, voltage = absolute(get(batch.vector, 2 * k)), absolute(get(batch.vector, 2 * k + 1))
        longest, total = greatest(greatest(angle, voltage), longest), total + (angle + voltage)
    return longest, total < np.inf


@inlined
def _shortened(origin: Origin, batch: Batch) -> Lanes:
    """The share of the step that a full power flow would take."""
    excess = filled(batch.vector, 1)
    for k in range(len(origin.buses)):
        change = get(batch.vector, 2 * k + 1) / (1 + get(batch.voltage, 2 * k + 1))
        excess = greatest(absolute(change) * (1 / MAX_VOLTAGE_STEP), excess)
    for k, branch in enumerate(origin.branches):
        angle = where(batch.opened[k], 0, absolute(across(batch.vector, branch)))
        excess = greatest(angle * (1 / MAX_ANGLE_STEP), excess)
    return 1 / excess
