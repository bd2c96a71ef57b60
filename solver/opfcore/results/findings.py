"""Names the limits that a solution exceeds, and those that bind it."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from opfcore.arrays import Floats, Ints
from opfcore.grid.devices import DeviceKind
from opfcore.model.network import BusKind
from opfcore.problem.method import LIMIT_TOLERANCE, LimitPrices, Solution
from opfcore.problem.problem import Limits, Problem
from opfcore.results.result import BindingLimit, Element, Violation

# Per unit or radians. A barrier leaves a limit with a small price a little short of its value.
BINDING_DISTANCE = 1e-3
DEGREES = 180 / np.pi


class _Quantity(NamedTuple):
    """One kind of limited quantity for all elements, in per unit."""

    name: str
    element: Element
    ids: Ints
    value: Floats
    low: Floats
    high: Floats
    price: Floats
    unit: str
    scale: float  # from per unit to `unit`

    def kind(self, is_high: bool) -> str:
        return (
            self.name if self.name in ("overload", "angle") else f"{self.name}_{'high' if is_high else 'low'}"
        )


def exceeded(problem: Problem, solution: Solution, flows: Floats, limits: Limits) -> Iterator[Violation]:
    penalty = problem.settings.penalty
    for quantity in _dependent(problem, solution, flows, limits, solution.limit_prices()):
        factor = getattr(penalty, quantity.name) if penalty.mode == "fixed" else None
        excess = np.maximum(quantity.value - quantity.high, quantity.low - quantity.value)
        for row in np.flatnonzero(excess > LIMIT_TOLERANCE):
            is_high = quantity.value[row] > quantity.high[row]
            paid = factor * excess[row] ** 2 if factor else abs(quantity.price[row]) * excess[row]
            if factor and quantity.name == "overload":  # each end pays
                paid += (
                    factor * max(np.hypot(*flows[:, row].reshape(2, 2).T).min() - quantity.high[row], 0) ** 2
                )
            yield Violation(
                kind=quantity.kind(is_high),
                element=quantity.element,
                element_id=int(quantity.ids[row]),
                value=float(quantity.value[row] * quantity.scale),
                limit=float((quantity.high if is_high else quantity.low)[row] * quantity.scale),
                unit=quantity.unit,
                penalty=float(paid * problem.objective.unit),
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


def binding(problem: Problem, solution: Solution, flows: Floats) -> tuple[BindingLimit, ...]:
    prices, controls, soft = solution.limit_prices(), problem.controls, problem.limits
    limits = Limits(
        vm_min=np.maximum(soft.vm_min, controls.vm_min),
        vm_max=np.minimum(soft.vm_max, controls.vm_max),
        q_min=np.maximum(soft.q_min, controls.q_min),
        q_max=np.minimum(soft.q_max, controls.q_max),
        rate=soft.rate,
        angle_min=soft.angle_min,
        angle_max=soft.angle_max,
    )
    found: list[BindingLimit] = []
    for quantity in (
        *_dependent(problem, solution, flows, limits, prices),
        *_controls(problem, solution, prices),
    ):
        is_high = quantity.price > 0
        limit = np.where(is_high, quantity.high, quantity.low)
        room = np.where(is_high, limit - quantity.value, quantity.value - limit)
        rows = np.flatnonzero(
            (room < BINDING_DISTANCE) & (quantity.price != 0) & (quantity.low < quantity.high)
        )
        price = np.abs(quantity.price[rows]) * problem.objective.unit / quantity.scale
        columns = is_high[rows], quantity.ids[rows], limit[rows] * quantity.scale, price
        kinds = quantity.kind(False), quantity.kind(True)
        found += [
            BindingLimit(kinds[high], quantity.element, number, value, quantity.unit, worth)
            for high, number, value, worth in zip(*(column.tolist() for column in columns), strict=True)
        ]
    return tuple(found)


def _dependent(
    problem: Problem, solution: Solution, flows: Floats, limits: Limits, prices: LimitPrices
) -> tuple[_Quantity, ...]:
    network, topology, base = problem.network, problem.topology, problem.network.base_mva
    buses, gens, branches = network.buses.id, np.arange(len(network.gens)) + 1, np.arange(flows.shape[1]) + 1
    loading = np.sqrt(np.maximum(flows[0] ** 2 + flows[1] ** 2, flows[2] ** 2 + flows[3] ** 2))
    no_floor = np.full(len(loading), -np.inf)
    angle = solution.va[topology.from_bus] - solution.va[topology.to_bus]
    return (
        _Quantity("voltage", "bus", buses, solution.vm, limits.vm_min, limits.vm_max, prices.vm, "pu", 1.0),
        _Quantity("reactive", "gen", gens, solution.q, limits.q_min, limits.q_max, prices.q, "MVAr", base),
        _Quantity("overload", "branch", branches, loading, no_floor, limits.rate, prices.rate, "MVA", base),
        _Quantity(
            "angle",
            "branch",
            branches,
            angle,
            limits.angle_min,
            limits.angle_max,
            prices.angle,
            "deg",
            DEGREES,
        ),
    )


def _controls(problem: Problem, solution: Solution, prices: LimitPrices) -> Iterator[_Quantity]:
    controls, devices, base = problem.controls, problem.devices, problem.network.base_mva
    gens = np.arange(len(solution.p)) + 1
    yield _Quantity("power", "gen", gens, solution.p, controls.p_min, controls.p_max, prices.p, "MW", base)
    for kind, name, unit, scale in (
        (DeviceKind.TAP, "tap", "pu", 1.0),
        (DeviceKind.SHIFTER, "shift", "deg", DEGREES),
        (DeviceKind.SHUNT, "shunt", "MVAr", base),
    ):
        these = devices.kind == kind
        rows, on_bus = devices.row[these], kind == DeviceKind.SHUNT
        ids = problem.network.buses.id[rows] if on_bus else rows + 1
        value, low, high, price = (
            column[these] for column in (solution.devices, devices.low, devices.high, prices.device)
        )
        yield _Quantity(name, "bus" if on_bus else "branch", ids, value, low, high, price, unit, scale)
