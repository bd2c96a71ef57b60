"""Switches a lane's plants between holding a voltage and holding their reactive limit, as `BusTypes` does."""

from opfcore.jit import inlined, subroutine
from opfcore.linalg.lane_lu import LaneFactors
from opfcore.linalg.lanes import signed
from opfcore.powerflow.reactive_limits import MAX_RETURNS
from opfcore.security.batch.sharing import output
from opfcore.security.batch.tables import Batch, Origin


@subroutine
def hold_voltages(origin: Origin, batch: Batch, factors: LaneFactors, lane: int) -> None:
    """Hold each voltage that a plant within its limits regulates, at its setpoint, and free the others."""
    bit = 1 << lane
    for plant in origin.plants:
        for bus in (plant.bus, plant.pilot):
            factors.held[bus, 1] &= ~bit | batch.dead[bus]
    for k, plant in enumerate(origin.plants):
        batch.follows[k] &= ~bit
        if batch.running[k] & bit and not batch.types[lane, k].side:
            pilot, setpoint = _regulated(origin, batch, k, lane)
            factors.held[pilot, 1] |= bit
            batch.voltage[2 * pilot + 1, lane], batch.residue[2 * pilot + 1, lane] = setpoint, 0.0
            batch.follows[k] |= bit * (plant.end_member > plant.first_member and pilot == plant.pilot)


@subroutine
def switch_types(origin: Origin, batch: Batch, lane: int) -> bool:
    """Whether anything changed. `vector` must have the mismatch of a solved flow."""
    islands, types, bit = batch.islands[lane], batch.types[lane], 1 << lane
    for k in range(batch.island_count[lane]):
        islands[k].changes = islands[k].holders = 0
    for k, plant in enumerate(origin.plants):
        if batch.running[k] & bit:
            state, island = types[k], islands[int(batch.island[plant.bus, lane])]
            state.low, state.high = _limits(origin, batch, k, lane)
            if state.side:
                returns = state.returns < MAX_RETURNS and _backs_off(origin, batch, k, lane)
                state.new_side = 0 if returns else state.side
            else:
                needed = batch.vector[2 * signed(plant.bus) + 1, lane]
                above, below = needed - state.high > plant.q_tolerance, state.low - needed > plant.q_tolerance
                state.new_side = 1 if above else -1 if below else 0
            if plant.bus != island.reference:
                island.changes += state.new_side != state.side
                island.holders += state.new_side == 0
    changed = False
    for k, plant in enumerate(origin.plants):
        if batch.running[k] & bit:
            state, island = types[k], islands[int(batch.island[plant.bus, lane])]
            if plant.bus == island.reference:  # it switches last, and not at all if it is the last resort
                waits = island.changes > 0 and state.side == 0
                island.is_pinned |= island.holders == 0 and state.new_side != 0 and not waits
                if waits or island.is_pinned:
                    state.new_side = 0
            q = state.high if state.new_side > 0 else state.low if state.new_side < 0 else 0.0
            changed |= state.new_side != state.side or abs(q - batch.limited_q[k, lane]) > plant.q_tolerance
            state.returns += state.side != 0 and state.new_side == 0
            state.side, batch.limited_q[k, lane] = state.new_side, q
    return changed


@inlined
def _regulated(origin: Origin, batch: Batch, number: int, lane: int) -> tuple[int, float]:
    """The bus whose voltage a plant holds, and its e."""
    plant = origin.plants[number]
    if plant.pilot == plant.bus or batch.island[plant.pilot, lane] == batch.island[plant.bus, lane]:
        return signed(plant.pilot), 0.0
    return signed(plant.bus), plant.own_setpoint


@inlined
def _limits(origin: Origin, batch: Batch, plant: int, lane: int) -> tuple[float, float]:
    least = most = 0.0
    for k in range(origin.plants[plant].first_unit, origin.plants[plant].end_unit):
        unit = origin.units[k]
        if unit.plant >= 0 and not batch.stopped[k] >> lane & 1:
            low, high = unit.q_min, unit.q_max
            for at in range(unit.first_line, unit.end_line):
                line, p = origin.lines[at], min(max(output(origin, batch, k, lane), unit.p_min), unit.p_max)
                room = line.bound - line.slope * p
                low, high = (low, min(high, room)) if line.sign > 0 else (max(low, -room), high)
            least, most = least + min(low, high), most + high
    return least, most


@inlined
def _backs_off(origin: Origin, batch: Batch, number: int, lane: int) -> bool:
    """By the voltage, or by its share while others of its group hold that."""
    plant, state = origin.plants[number], batch.types[lane, number]
    pilot, setpoint = _regulated(origin, batch, number, lane)
    if state.side * (batch.voltage[2 * pilot + 1, lane] - setpoint) > plant.vm_tolerance:
        return True
    given = weight = 0.0
    for k in range(plant.first_member, plant.end_member):
        if batch.follows[k] >> lane & 1 and pilot == plant.pilot:
            member = origin.plants[k]
            given += batch.vector[2 * signed(member.bus) + 1, lane] - member.offset
            weight += member.weight
    limit = state.high if state.side > 0 else state.low
    return (
        weight > 0 and state.side * (limit - plant.offset - plant.weight * given / weight) > plant.q_tolerance
    )
