"""Shares each island's real power among its pool, and each group's reactive power among its plants."""

from opfcore.jit import inlined, subroutine
from opfcore.linalg.lanes import LANES, Lanes, absolute, filled, get, greatest, increase, put, signed, where
from opfcore.powerflow.iteration import LEAST_GAIN
from opfcore.security.batch.tables import Batch, Origin

POOL_TOLERANCE = 2e-6  # share of the power to be placed: what rounding leaves of a sum in single precision
MAX_POOL_STEPS = 40  # each takes at least one unit to its bound; five are usual


@subroutine
def share_reactive(origin: Origin, batch: Batch) -> None:
    """A pilot's voltage is held as if by a unit there. What it lacks is put in at its group's plants.

    Most of that arrives at the pilot with the next step, and the rest is put in again.
    """
    plants, vector = origin.plants, batch.vector
    for first, leader in enumerate(plants):
        if leader.first_member != first or leader.end_member == first:
            continue
        total, weight = get(vector, 2 * signed(leader.pilot) + 1), filled(vector, 0)
        for k in range(first, leader.end_member):
            needed = get(vector, 2 * signed(plants[k].bus) + 1) * (1.0 * (plants[k].bus != leader.pilot))
            total += where(batch.follows[k], needed - plants[k].offset, 0)
            weight += where(batch.follows[k], filled(vector, plants[k].weight), 0)
        for k in range(first, leader.end_member):
            part = plants[k].offset + plants[k].weight * total / weight
            increase(vector, 2 * signed(plants[k].bus) + 1, where(batch.follows[k], 0 - part, 0))


@subroutine
def share_real(origin: Origin, batch: Batch, lanes: int, by_newton: bool) -> None:
    """Move the pools to leave nothing to the references, by the batch's or the origin's loss factors."""
    vector, count = batch.vector, 0
    for k in range(len(origin.units) * by_newton):
        put(batch.gain, k, greatest(get(batch.loss_factors, 2 * signed(origin.units[k].bus)), LEAST_GAIN))
    for lane in range(LANES):
        count = max(count, batch.island_count[lane])
    for island in range(count):
        total = filled(vector, 0)
        for k, bus in enumerate(origin.terms):
            of_p = get(batch.loss_factors, 2 * k) if by_newton else filled(vector, bus.loss_factor.real)
            of_q = get(batch.loss_factors, 2 * k + 1) if by_newton else filled(vector, bus.loss_factor.imag)
            worth = of_p * get(vector, 2 * k) + of_q * get(vector, 2 * k + 1)
            total += where(get(batch.island, k) == island, worth, 0)
        for k, unit in enumerate(origin.units):
            if unit.weight:
                total += where(_in_pool(origin, batch, k, island), get(batch.gain, k) * get(batch.move, k), 0)
        rises = total > 0
        level, spent = _level(origin, batch, island, absolute(total), rises, lanes)
        batch.spent[island] = batch.spent[island] & ~lanes | spent
        for k, unit in enumerate(origin.units):
            if unit.weight:
                wanted, old = unit.weight * level, get(batch.move, k)
                move = where(
                    rises, where(wanted < unit.up, wanted, unit.up), greatest(0 - wanted, -unit.down)
                )
                move = where(_in_pool(origin, batch, k, island) & lanes, move, old)
                put(batch.move, k, move)
                increase(vector, 2 * signed(unit.bus), old - move)


@inlined
def _in_pool(origin: Origin, batch: Batch, unit: int, island: int) -> int:
    return (get(batch.island, origin.units[unit].bus) == island) & ~signed(batch.stopped[unit])


@inlined
def _level(
    origin: Origin, batch: Batch, island: int, total: Lanes, rises: int, lanes: int
) -> tuple[Lanes, int]:
    """Solve sum(gain min(weight level, room)) = total; and give the lanes that have too little room.

    The sum is concave, so Newton's method from zero never overshoots.
    """
    level = zero = filled(batch.move, 0)
    spent = 0
    for _ in range(MAX_POOL_STEPS):
        placed = slope = zero
        for k, unit in enumerate(origin.units):
            if unit.weight:
                pooled, wanted = _in_pool(origin, batch, k, island), unit.weight * level
                room = where(rises, zero + unit.up, unit.down)
                has_room = wanted < room
                placed += where(pooled, get(batch.gain, k) * where(has_room, wanted, room), 0)
                slope += where(pooled & has_room, get(batch.gain, k) * unit.weight, 0)
        lanes &= total - placed > POOL_TOLERANCE * total
        spent |= lanes & (slope == 0)
        lanes &= ~spent
        if not lanes:
            break
        level += where(lanes, (total - placed) / slope, 0)
    return level, spent


@inlined
def output(origin: Origin, batch: Batch, unit: int, lane: int) -> float:
    """A unit's real power. `vector` must have the mismatch."""
    bus, p = origin.units[unit].bus, origin.units[unit].target + batch.move[unit, lane]
    if batch.balances[unit] >> lane & 1 and (
        not origin.shares or batch.spent[int(batch.island[bus, lane])] >> lane & 1
    ):
        p += batch.vector[2 * signed(bus), lane]
    return p
