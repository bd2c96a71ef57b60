"""Takes an outage's elements out of a lane, and finds the islands that it leaves, as `Topology` does."""

import numpy as np

from opfcore.arrays import Floats
from opfcore.jit import inlined, subroutine
from opfcore.linalg.lane_lu import LaneFactors
from opfcore.linalg.lanes import ALL, LANES, put
from opfcore.security.batch.tables import SPECIAL, Batch, Job, Origin
from opfcore.security.findings import LOST_GEN, LOST_LOAD


@subroutine
def reset(origin: Origin, batch: Batch, factors: LaneFactors) -> None:
    """Put every lane at the origin."""
    for k, bus in enumerate(origin.buses):
        put(batch.voltage, 2 * k, 0)
        put(batch.voltage, 2 * k + 1, 0)
        if origin.terms[k].is_stiff:
            put(batch.residue, 2 * k, 0)
            put(batch.residue, 2 * k + 1, 0)
        put(batch.island, k, bus.island)
        batch.dead[k] = ALL * (bus.island < 0)
        factors.held[k, 0], factors.held[k, 1] = ALL * bus.holds_va, ALL * bus.holds_vm
    for k in range(len(origin.branches)):
        batch.opened[k] = 0
    for k, unit in enumerate(origin.units):
        put(batch.move, k, unit.move)
        put(batch.gain, k, unit.gain)
        batch.stopped[k], batch.balances[k] = 0, ALL * unit.balances
    for k, plant in enumerate(origin.plants):
        put(batch.limited_q, k, 0)
        batch.running[k], batch.follows[k] = ALL, ALL * (plant.end_member > plant.first_member)
    for lane in range(LANES):
        batch.island_count[lane] = len(origin.islands)
        for k in range(len(origin.islands)):
            batch.islands[lane, k] = origin.islands[k]
        for k in range(len(origin.plants) * origin.switches):
            batch.types[lane, k].side = batch.types[lane, k].returns = 0


@subroutine
def take_out(origin: Origin, batch: Batch, factors: LaneFactors, job: Job, outage: int, lane: int) -> bool:
    """Sets the outage's lost load and generation, as far as they are dead. False if a lane cannot do it."""
    bit, lost = 1 << lane, job.figures[outage]
    lost[LOST_LOAD] = lost[LOST_GEN] = 0.0
    for at in range(job.branch_start[outage], job.branch_start[outage + 1]):
        branch = job.branches[at]
        if branch == SPECIAL:
            return False
        if branch >= 0 and not batch.opened[branch] & bit:
            batch.opened[branch] |= bit
            if not _split(origin, batch, branch, lane):
                return False
    for at in range(job.unit_start[outage], job.unit_start[outage + 1]):
        unit = job.units[at]
        if unit == SPECIAL:
            return False
        if unit >= 0:
            _stop(origin, batch, unit, lane, lost)
    if batch.island_count[lane] == len(origin.islands):
        return True
    if not _choose_references(origin, batch, factors, lane):
        return False
    _switch_off_dead(origin, batch, factors, lane, lost)
    return True


@inlined
def _split(origin: Origin, batch: Batch, branch: int, lane: int) -> bool:
    """Search from both ends in turn until they meet. If one search ends first, its buses are a new island."""
    queues, seen, ends = batch.queues, batch.seen, origin.branches[branch]
    queues[0, 0], queues[1, 0] = ends.from_bus, ends.to_bus
    seen[ends.from_bus], seen[ends.to_bus] = 1, 2
    side, met, done, count, other_done, other_count = 0, False, 0, 1, 0, 1
    while done < count and not met:
        bus = origin.buses[queues[side, done]]
        for at in range(bus.first_link, bus.end_link):
            link = origin.links[at]
            if not batch.opened[link.branch] >> lane & 1:
                met |= seen[link.bus] == 2 - side
                if not seen[link.bus]:
                    seen[link.bus], queues[side, count] = 1 + side, link.bus
                    count += 1
        side, done, count, other_done, other_count = 1 - side, other_done, other_count, done + 1, count
    for k in range(count):
        seen[queues[side, k]] = 0
    for k in range(other_count):
        seen[queues[1 - side, k]] = 0
    if met:
        return True
    number, islands = batch.island_count[lane], batch.islands[lane]
    if number == len(islands):
        return False
    old = int(batch.island[queues[side, 0], lane])
    islands[number] = islands[old]
    islands[number].size = count
    islands[old].size -= count
    batch.island_count[lane] += 1
    is_plain = True
    for k in range(count):
        batch.island[queues[side, k], lane] = number
        is_plain &= not origin.buses[queues[side, k]].is_special
    return is_plain


@inlined
def _stop(origin: Origin, batch: Batch, number: int, lane: int, lost: Floats) -> None:
    unit, bit = origin.units[number], 1 << lane
    if batch.stopped[number] & bit:
        return
    batch.stopped[number] |= bit
    batch.move[number, lane] = -unit.target
    lost[LOST_LOAD] += unit.lost_load
    lost[LOST_GEN] += unit.lost_gen
    if unit.plant >= 0:
        plant = origin.plants[unit.plant]
        batch.running[unit.plant] &= ~bit
        for k in range(plant.first_unit, plant.end_unit):
            if origin.units[k].plant >= 0:
                batch.running[unit.plant] |= bit & ~batch.stopped[k]


@inlined
def _choose_references(origin: Origin, batch: Batch, factors: LaneFactors, lane: int) -> bool:
    """As `Topology` does. False if one of them holds no voltage."""
    islands, units, bit = batch.islands[lane], origin.units, 1 << lane
    for k in range(batch.island_count[lane]):
        islands[k].reference, islands[k].rank = -1, -np.inf
    capacity, first, is_plant = 0.0, -1, False
    for k, unit in enumerate(units):
        if not batch.stopped[k] & bit:
            is_plant |= unit.plant >= 0
            if unit.forms_grid:
                capacity, first = capacity + unit.p_max, k if first < 0 else first
        if k + 1 < len(units) and units[k + 1].bus == unit.bus:
            continue
        if first >= 0:
            island, row = islands[int(batch.island[unit.bus, lane])], origin.buses[unit.bus].row
            rank = np.inf if unit.is_declared else min(capacity, 1e300)
            if rank > island.rank or (rank == island.rank and row < island.first_row):
                island.reference, island.rank, island.first_row = unit.bus, rank, row
                island.balancing_unit = first if is_plant else -1
        capacity, first, is_plant = 0.0, -1, False
    for k in range(batch.island_count[lane]):
        if islands[k].reference >= 0:
            if islands[k].balancing_unit < 0:
                return False
            factors.held[islands[k].reference, 0] |= bit
            batch.balances[islands[k].balancing_unit] |= bit
    return True


@inlined
def _switch_off_dead(origin: Origin, batch: Batch, factors: LaneFactors, lane: int, lost: Floats) -> None:
    """And mark each live island that is not the largest part of its old one."""
    islands, bit, count = batch.islands[lane], 1 << lane, batch.island_count[lane]
    for k in range(count):
        islands[k].first_row = len(origin.buses)
    for k, bus in enumerate(origin.buses):
        if bus.island >= 0:
            island = islands[int(batch.island[k, lane])]
            if bus.row < island.first_row:
                island.first_row = bus.row
            if island.reference < 0:
                batch.dead[k] |= bit
                factors.held[k, 0] |= bit
                factors.held[k, 1] |= bit
                lost[LOST_LOAD] += bus.lost_load
                lost[LOST_GEN] += bus.lost_gen
    for k, unit in enumerate(origin.units):
        if batch.dead[unit.bus] & bit:
            _stop(origin, batch, k, lane, lost)
    for k in range(count):
        for other in range(count):
            one, rival = islands[k], islands[other]
            is_larger = rival.size > one.size or (rival.size == one.size and rival.first_row < one.first_row)
            one.is_cut_off |= is_larger and rival.origin == one.origin and rival.reference >= 0
