"""The power flow equations of each lane, and their Jacobian by theta and e.

With g = 1 + e, and d the change of the angle across a branch, the power that enters its near end is

    S = S0 g^2 + cross0 w        w = g (e_far - e) + g g_far (exp(j d) - 1)

No two large terms cancel in this, however small the impedance. Each bus's `quadratic` has the S0 of its ends.
"""

from typing import Any

from opfcore.jit import inlined, subroutine
from opfcore.linalg.lane_lu import LaneFactors, add_block, clear
from opfcore.linalg.lanes import ALL, LaneArray, Lanes, filled, get, increase, put, signed, where
from opfcore.linalg.ordering import BlockPattern
from opfcore.security.batch.tables import Batch, Origin

MAX_ANGLE_CHANGE = 2.0  # radians across a branch, within which the series below are right to 1e-7


@inlined
def branch_terms(batch: Batch, branch: Any) -> tuple[Lanes, Lanes, Lanes, Lanes, Lanes]:
    """g of both ends, the real part of w at both ends, and its imaginary part at the from end."""
    voltage, near, far = batch.voltage, 2 * signed(branch.from_bus), 2 * signed(branch.to_bus)
    d, e_from, e_to = get(voltage, near) - get(voltage, far), get(voltage, near + 1), get(voltage, far + 1)
    rise = e_to - e_from
    if branch.is_stiff:
        d += across(batch.residue, branch)
        rise += get(batch.residue, far + 1) - get(batch.residue, near + 1)
    g_from, g_to, half = 1 + e_from, 1 + e_to, 0.5 * d
    hh = half * half
    sin_half = half * (1 + hh * (-1 / 6 + hh * (1 / 120 + hh * (-1 / 5040 + hh * (1 / 362880)))))
    cos_half = 1 + hh * (-1 / 2 + hh * (1 / 24 + hh * (-1 / 720 + hh * (1 / 40320 + hh * (-1 / 3628800)))))
    twice = 2 * g_from * g_to * sin_half
    turned = twice * sin_half  # g g_far (1 - cos d)
    return g_from, g_to, g_from * rise - turned, 0 - turned - g_to * rise, twice * cos_half


@inlined
def across(vector: LaneArray, branch: Any) -> Lanes:
    return get(vector, 2 * signed(branch.from_bus)) - get(vector, 2 * signed(branch.to_bus))


@subroutine
def mismatch(origin: Origin, batch: Batch, stepping: int, length: Lanes, whole: bool) -> None:
    """The lanes that are `stepping` first take this share of the step that `vector` has.

    Unless it is `whole`, it leaves out the w of closed branches, and so is right only at the origin.
    """
    vector = batch.vector
    for k, bus in enumerate(origin.terms):
        _step(batch, 2 * k, stepping, length, bus.is_stiff)
        e = _step(batch, 2 * k + 1, stepping, length, bus.is_stiff)
        put(vector, 2 * k, bus.constant.real + e * (bus.linear.real + (2 + e) * bus.quadratic.real))
        put(vector, 2 * k + 1, bus.constant.imag + e * (bus.linear.imag + (2 + e) * bus.quadratic.imag))
    for k, branch in enumerate(origin.branches):
        opened = batch.opened[k]
        if not (whole or opened):
            continue
        g_from, g_to, w_from, w_to, w_imag = branch_terms(batch, branch)
        if opened:
            w_from, w_to, w_imag = where(opened, 0, w_from), where(opened, 0, w_to), where(opened, 0, w_imag)
            zero = filled(vector, 0)
            _add(
                vector, branch.from_bus, origin.flows[k].from_end, where(opened, 0 - g_from * g_from, 0), zero
            )
            _add(vector, branch.to_bus, origin.flows[k].to_end, where(opened, 0 - g_to * g_to, 0), zero)
        _add(vector, branch.from_bus, branch.cross_from, w_from, w_imag)
        _add(vector, branch.to_bus, branch.cross_to, w_to, w_imag * -1)
    for k, unit in enumerate(origin.units):
        if origin.shares or batch.stopped[k]:
            increase(vector, 2 * signed(unit.bus), 0 - get(batch.move, k))
            increase(vector, 2 * signed(unit.bus) + 1, where(batch.stopped[k], filled(vector, unit.q), 0))
    for k in range(len(origin.plants) * origin.switches):
        increase(vector, 2 * signed(origin.plants[k].bus) + 1, 0 - get(batch.limited_q, k))


@inlined
def _step(batch: Batch, at: int, stepping: int, length: Lanes, is_stiff: bool) -> Lanes:
    old, step = get(batch.voltage, at), where(stepping, length * get(batch.vector, at), 0)
    new = old - step
    put(batch.voltage, at, new)
    if is_stiff:
        increase(batch.residue, at, (old - new) - step)
    return new


@inlined
def _add(vector: LaneArray, bus: int, factor: complex, real: Lanes, imag: Lanes) -> None:
    """factor (real + j imag)"""
    at = 2 * signed(bus)
    put(vector, at, get(vector, at) + factor.real * real - factor.imag * imag)
    put(vector, at + 1, get(vector, at + 1) + factor.imag * real + factor.real * imag)


@subroutine
def assemble(origin: Origin, batch: Batch, pattern: BlockPattern, factors: LaneFactors, whole: bool) -> None:
    """The `whole` Jacobian at the lanes' voltages, or else what their outages change of it at the origin."""
    changed, voltage = factors.changed, batch.voltage
    for k, bus in enumerate(origin.buses):
        has_types = factors.held[k, 0] == ALL * bus.holds_va and factors.held[k, 1] == ALL * bus.holds_vm
        changed[k] = whole or not has_types
    for k, branch in enumerate(origin.branches):
        if batch.opened[k]:
            changed[branch.from_bus] = changed[branch.to_bus] = True
    clear(pattern, factors)
    zero, one = filled(voltage, 0), filled(voltage, 1)
    for k in range(len(origin.terms) * whole):
        terms, twice = origin.terms[k], 2 + 2 * get(voltage, 2 * k + 1)
        by_e = (
            terms.linear.real + twice * terms.quadratic.real,
            terms.linear.imag + twice * terms.quadratic.imag,
        )
        add_block(factors.upper, signed(pattern.start[k]), (zero, by_e[0], zero, by_e[1]))
    for k, branch in enumerate(origin.branches):
        if not (whole or batch.opened[k]):
            continue
        # `present` times the branch's own part is added, and `opened` takes its S0 out of the bus's terms.
        opened, flow = where(batch.opened[k], one, 0), origin.flows[k]
        g_from, g_to, present, real, imag = one, one, 0 - opened, 0 - opened, zero
        if whole:
            g_from, g_to, w_from, _, imag = branch_terms(batch, branch)
            present, real = 1 - opened, where(batch.opened[k], 0, w_from + g_from * g_from)
            imag = where(batch.opened[k], 0, imag)
        for near, far, cross, power, g, g_far, turn in (
            (branch.from_bus, branch.to_bus, branch.cross_from, flow.from_end, g_from, g_to, imag),
            (branch.to_bus, branch.from_bus, branch.cross_to, flow.to_end, g_to, g_from, 0 - imag),
        ):
            p, q = cross.real * real - cross.imag * turn, cross.imag * real + cross.real * turn
            p_by_e = p / g - 2 * g * (present * cross.real + opened * power.real)
            q_by_e = q / g - 2 * g * (present * cross.imag + opened * power.imag)
            add_block(factors.upper, signed(pattern.start[near]), (0 - q, p_by_e, p, q_by_e))
            blocks = factors.upper if near < far else factors.lower
            add_block(blocks, signed(flow.slot), (q, p / g_far, 0 - p, q / g_far))
