"""Reads the findings from solved lanes."""

import numpy as np

from opfcore.arrays import Ints
from opfcore.jit import inlined, subroutine
from opfcore.linalg.lanes import LANES, Lanes, absolute, filled, get, greatest, in_lane, signed, where
from opfcore.powerflow.start import COLLAPSED_VOLTAGE
from opfcore.security.batch.equations import MAX_ANGLE_CHANGE, across, branch_terms
from opfcore.security.batch.sharing import output
from opfcore.security.batch.tables import Batch, Job, Origin
from opfcore.security.findings import LOST_GEN, LOST_LOAD, VM_MAX, VM_MIN, WORST_BRANCH, WORST_LOADING


@subroutine
def screen(origin: Origin, batch: Batch, job: Job, outages: Ints, lanes: int, count: int) -> int:
    """Add to the job's `count` entries, and give the new count. `vector` must have the mismatch.

    A lane whose flow is implausible does not count as solved, and its entries are to be dropped.
    """
    voltage = batch.voltage
    worst = widest = highest = filled(voltage, 0)
    worst_branch, lowest = worst - 1, worst + np.inf
    for k, branch in enumerate(origin.branches):
        flow, (g_from, g_to, w_from, w_to, w_imag) = origin.flows[k], branch_terms(batch, branch)
        near = _squared(flow.from_end, g_from * g_from, branch.cross_from, w_from, w_imag)
        far = _squared(flow.to_end, g_to * g_to, branch.cross_to, w_to, w_imag * -1)
        if origin.on_current:
            vm_from, vm_to = g_from * origin.buses[branch.from_bus].vm, g_to * origin.buses[branch.to_bus].vm
            near, far = near / (vm_from * vm_from), far / (vm_to * vm_to)
        absent = batch.opened[k] | batch.dead[branch.from_bus]
        squared = where(absent, 0, greatest(near, far))
        widest = greatest(where(absent, 0, absolute(across(voltage, branch))), widest)
        share = squared * flow.weight
        worst_branch, worst = where(share > worst, flow.row, worst_branch), greatest(share, worst)
        listed = (squared > flow.listed) & lanes
        if listed:
            for lane in range(LANES):
                if listed >> lane & 1:
                    count = _enter(job, count, outages[lane], signed(flow.row), in_lane(squared, lane) ** 0.5)
    for k, bus in enumerate(origin.buses):
        live, vm = ~signed(batch.dead[k]), bus.vm + bus.vm * get(voltage, 2 * k + 1)
        lowest, highest = where(live & (vm < lowest), vm, lowest), where(live & (vm > highest), vm, highest)
        listed = ((vm < bus.vm_low) | (vm > bus.vm_high)) & live & lanes
        if listed:
            for lane in range(LANES):
                if listed >> lane & 1:
                    count = _enter(
                        job, count, outages[lane], origin.first_bus + bus.row, 1.0 * in_lane(vm, lane)
                    )
    lanes &= (widest < MAX_ANGLE_CHANGE) & (lowest > COLLAPSED_VOLTAGE) & (highest > 0)
    for lane in range(LANES):
        if lanes >> lane & 1:
            figures, job.done[outages[lane]] = job.figures[outages[lane]], True
            figures[WORST_LOADING] = np.sqrt(in_lane(worst, lane))
            figures[WORST_BRANCH] = in_lane(worst_branch, lane)
            figures[VM_MIN], figures[VM_MAX] = in_lane(lowest, lane), in_lane(highest, lane)
            if origin.shares or batch.island_count[lane] > 1:
                count = _balance(origin, batch, job, outages[lane], lane, count)
    return count


@inlined
def mark_unsolved(job: Job, outage: int) -> None:
    figures, job.done[outage] = job.figures[outage], True
    figures[WORST_LOADING] = figures[VM_MIN] = figures[VM_MAX] = np.nan
    figures[WORST_BRANCH] = -1


@inlined
def _squared(power: complex, gg: Lanes, cross: complex, real: Lanes, imag: Lanes) -> Lanes:
    p = power.real * gg + cross.real * real - cross.imag * imag
    q = power.imag * gg + cross.imag * real + cross.real * imag
    return p * p + q * q


@inlined
def _enter(job: Job, count: int, outage: int, place: int, value: float) -> int:
    job.outage[count], job.place[count], job.value[count] = outage, place, value
    return count + 1


@inlined
def _balance(origin: Origin, batch: Batch, job: Job, outage: int, lane: int, count: int) -> int:
    """What islands that are cut off lose, as in `FullFlows`; elsewhere, a slack unit beyond its bounds."""
    islands, figures = batch.islands[lane], job.figures[outage]
    for k, unit in enumerate(origin.units):
        if not batch.stopped[k] >> lane & 1:
            island, p = islands[int(batch.island[unit.bus, lane])], output(origin, batch, k, lane)
            if island.is_cut_off:
                island.before += unit.before
                island.now += p
                island.capacity += unit.capacity
            elif batch.balances[k] >> lane & 1 and (p < unit.p_low or p > unit.p_high):
                count = _enter(job, count, outage, origin.first_gen + unit.row, p)
    for k in range(batch.island_count[lane]):
        figures[LOST_LOAD] += max(islands[k].now - max(islands[k].capacity, islands[k].before), 0.0)
        figures[LOST_GEN] += max(islands[k].before - islands[k].now, 0.0)
    return count
