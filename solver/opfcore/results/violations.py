"""Names the limits that a solution exceeds, and those that bind it."""

from collections.abc import Iterator

import numpy as np

from opfcore.arrays import Floats, Ints
from opfcore.model import limits
from opfcore.model.limits import LIMIT_TOLERANCE, POWER, FlowValues, LimitKind, SoftLimit
from opfcore.model.network import BusKind
from opfcore.problem.method import Solution
from opfcore.problem.problem import Problem
from opfcore.results.result import BindingLimit, Violation

# Per unit or radians. A barrier leaves a limit with a small price a little short of its value.
BINDING_DISTANCE = 1e-3


def exceeded(problem: Problem, kind: SoftLimit, flow: FlowValues, prices: Floats) -> Iterator[Violation]:
    network, factor = problem.network, kind.fixed_factor(problem.settings)
    low, high = kind.per_unit_bounds(network, problem.settings)
    by_end = kind.value(flow).reshape(kind.ends, -1)
    excess = np.maximum(by_end - high, low - by_end).clip(0) * problem.topology.live(kind.element)
    paid = factor * (excess**2).sum(axis=0) if factor else np.abs(prices) * excess.max(axis=0)
    ids, scale = kind.ids(network), kind.scale(network.base_mva)
    for row in np.flatnonzero(excess.max(axis=0) > LIMIT_TOLERANCE):
        value = by_end[excess[:, row].argmax(), row]
        is_high = bool(value > high[row])
        yield Violation(
            kind=kind.sides[is_high],
            element=kind.element,
            element_id=int(ids[row]),
            value=float(value * scale),
            limit=float((high if is_high else low)[row] * scale),
            unit=kind.unit,
            penalty=float(paid[row] * problem.objective.unit),
        )


def unbalanced(problem: Problem, solution: Solution) -> Iterator[Violation]:
    """Load that is shed or cut off from every unit, and generation that nothing can take."""
    buses, base, live = problem.network.buses, problem.network.base_mva, problem.topology.live_bus
    if solution.unserved is None and live.all():
        return
    shed = np.zeros(len(buses)) if solution.unserved is None else solution.unserved.real
    # A bus that its file marks as isolated is out of service, and its load with it.
    cut_off = ~live & (buses.kind != BusKind.ISOLATED) & (buses.p_load_mw > 0)
    power_mw = np.where(cut_off, buses.p_load_mw, shed * base)
    paid = np.abs(power_mw) / base * solution.shed_price * problem.objective.unit
    for row in np.flatnonzero(power_mw):
        kind = "load_unserved" if power_mw[row] > 0 else "generation_surplus"
        yield Violation(
            kind, "bus", int(buses.id[row]), abs(float(power_mw[row])), 0.0, "MW", float(paid[row])
        )
    if solution.unserved is not None:
        for row in np.flatnonzero((shed == 0) & (solution.unserved.imag != 0)):
            size = abs(float(solution.unserved[row].imag))
            penalty = size * abs(float(solution.price_q[row])) * problem.objective.unit
            yield Violation("load_unserved", "bus", int(buses.id[row]), size * base, 0.0, "MVAr", penalty)


def binding(problem: Problem, solution: Solution, flow: FlowValues) -> tuple[BindingLimit, ...]:
    network, controls, devices = problem.network, problem.controls, problem.devices
    prices, found = solution.limit_prices(), []

    def add(
        kind: LimitKind, rows: Ints | slice, value: Floats, low: Floats, high: Floats, price: Floats
    ) -> None:
        is_high, scale, names = price > 0, kind.scale(network.base_mva), kind.sides
        limit = np.where(is_high, high, low)
        room = np.where(is_high, limit - value, value - limit)
        binds = (room < BINDING_DISTANCE) & (price != 0) & (low < high)
        worth = np.abs(price) * problem.objective.unit / scale
        columns = is_high, kind.ids(network)[rows], limit * scale, worth
        for side, number, at, saving in zip(*(column[binds].tolist() for column in columns), strict=True):
            found.append(BindingLimit(names[side], kind.element, number, at, kind.unit, saving))

    for soft in limits.SOFT_LIMITS:
        value = soft.value(flow).reshape(soft.ends, -1).max(axis=0)
        add(soft, slice(None), value, *problem.range(soft), prices[soft])
    add(POWER, slice(None), solution.p, controls.p_min, controls.p_max, prices[POWER])
    for number, kind in enumerate(limits.DEVICE_LIMITS):
        columns = devices.row, solution.devices, devices.low, devices.high, prices[kind]
        add(kind, *(column[devices.kind == number] for column in columns))
    return tuple(found)
