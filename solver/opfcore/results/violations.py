"""Names the limits that a solution exceeds, and those that bind it."""

from collections.abc import Iterator

import numpy as np

from opfcore.arrays import Floats, Ints
from opfcore.model import limits
from opfcore.model.limits import POWER, TRANSFER, Element, FlowValues, LimitKind, SoftLimit
from opfcore.model.network import BusKind
from opfcore.problem.method import Solution
from opfcore.problem.problem import Problem
from opfcore.results.parts import BindingLimit, Violation
from opfcore.results.result import Result

# Per unit or radians. A barrier leaves a limit with a small price a little short of its value.
BINDING_DISTANCE = 1e-3


def _known_as(problem: Problem, element: Element, number: int) -> tuple[Element, int]:
    """A converter that is not among the case's generators goes by its bus."""
    if element == "gen" and number > len(problem.case.gens):
        return "bus", int(problem.network.gens.bus[number - 1])
    return element, number


def beyond_capacity(problem: Problem, p: Floats) -> Iterator[Violation]:
    """A power flow takes the schedule as it is, and leaves the rest to the slack."""
    gens, base = problem.network.gens, problem.network.base_mva
    low, high = gens.p_min_mw / base, gens.p_max_mw / base
    beyond = np.maximum(p - high, low - p) > POWER.tolerance(low, high)
    if gens.zip_shares is not None:  # its bounds are on its setting, not on what the voltage makes of that
        beyond &= (gens.zip_shares.p_current == 0) & (gens.zip_shares.p_impedance == 0)
    for row in np.flatnonzero(beyond & problem.topology.live_gen).tolist():
        is_high = bool(p[row] > high[row])
        limit = float((gens.p_max_mw if is_high else gens.p_min_mw)[row])
        yield Violation(POWER.sides[is_high], "gen", row + 1, float(p[row] * base), limit, POWER.unit, 0.0)


def exceeded(problem: Problem, kind: SoftLimit, p: Floats, flow: FlowValues) -> Iterator[Violation]:
    network, factor = problem.network, kind.fixed_factor(problem.settings)
    low, high = problem.limits_at(kind, p)
    by_end = kind.value(flow).reshape(kind.ends, -1)
    excess = np.maximum(by_end - high, low - by_end).clip(0) * problem.topology.live(kind.element)
    worst, size = excess.max(axis=0), np.nan_to_num(high) if kind.is_relative else 1.0
    paid = factor * (excess**2).sum(axis=0) if factor else problem.prices.limits[kind].penalty(worst, size)
    ids, scale = kind.ids(network), kind.scale(network.base_mva)
    rows = np.flatnonzero(worst > kind.tolerance(low, high))
    values = by_end[excess[:, rows].argmax(axis=0), rows]
    is_high, names = values > high[rows], kind.sides
    limits = np.where(is_high, high[rows], low[rows])
    columns = is_high, ids[rows], values * scale, limits * scale, paid[rows] * problem.objective.unit
    for side, number, value, limit, penalty in zip(*(column.tolist() for column in columns), strict=True):
        yield Violation(
            names[side], *_known_as(problem, kind.element, number), value, limit, kind.unit, penalty
        )


def unbalanced(problem: Problem, solution: Solution) -> Iterator[Violation]:
    """Load that is shed or cut off from every unit, and generation that nothing can take."""
    buses, base, live = problem.network.buses, problem.network.base_mva, problem.topology.live_bus
    price, worth = problem.prices.unserved, problem.objective.unit

    def named(kind: str, amount: Floats, unit: str, paid: Floats) -> Iterator[Violation]:
        rows = np.flatnonzero(amount)
        columns = buses.id[rows].tolist(), amount[rows].tolist(), (paid[rows] * worth).tolist()
        return (
            Violation(kind, "bus", bus, value, 0.0, unit, cost)
            for bus, value, cost in zip(*columns, strict=True)
        )

    if solution.unserved is not None or not live.all():
        shed = np.zeros(len(buses), complex) if solution.unserved is None else solution.unserved
        # A bus that its file marks as isolated is out of service, and its load with it.
        load_mw = buses.p_load_mw.clip(0)
        power_mw = np.where(live | (buses.kind == BusKind.ISOLATED), shed.real * base, load_mw)
        yield from named("load_unserved", power_mw, "MW", price.penalty(power_mw / base, load_mw / base))
        reactive = np.abs(shed.imag) * (shed.real == 0)
        yield from named("load_unserved", reactive * base, "MVAr", reactive * price.highest)
    if solution.surplus is not None:
        yield from named("generation_surplus", solution.surplus * base, "MW", np.zeros(len(buses)))


def given_way(result: Result) -> list[Violation]:
    """The violations that a price decides: not a fixed penalty's, a surplus, or load that is cut off."""
    problem = result._problem
    fixed = [
        name for kind in limits.SOFT_LIMITS if kind.fixed_factor(problem.settings) for name in kind.sides
    ]
    dead = set(problem.network.buses.id[~problem.topology.live_bus].tolist()) if result.violations else ()
    priced = (each for each in result.violations if each.kind not in (*fixed, "generation_surplus"))
    return [each for each in priced if each.element != "bus" or each.element_id not in dead]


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
            found.append(
                BindingLimit(names[side], *_known_as(problem, kind.element, number), at, kind.unit, saving)
            )

    for soft in limits.SOFT_LIMITS:
        value = soft.value(flow).reshape(soft.ends, -1).max(axis=0)
        low, high = problem.range(soft)
        if problem.capability and soft is limits.REACTIVE:
            low, high = problem.capability.narrow(low, high, solution.p)
        add(soft, slice(None), value, low, high, prices[soft])
    if (links := problem.dc_links) and solution.dc_p is not None and TRANSFER in prices:
        add(TRANSFER, slice(None), solution.dc_p, links.low, links.high, prices[TRANSFER])
    add(POWER, slice(None), solution.p, controls.p_min, controls.p_max, prices[POWER])
    for number, kind in enumerate(limits.DEVICE_LIMITS):
        columns = devices.row, solution.devices, devices.low, devices.high, prices[kind]
        add(kind, *(column[devices.kind == number] for column in columns))
    return tuple(found)
