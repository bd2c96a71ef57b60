"""The range of every quantity in a formulation, and what it costs to leave it."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from opfcore.arrays import Floats, Ints
from opfcore.model.limits import ANGLE, INTERFACE, LIMIT_TOLERANCE, OVERLOAD, REACTIVE, VOLTAGE, Range
from opfcore.opf.newton import tuning
from opfcore.opf.newton.formulation.imbalance import last_resort_price
from opfcore.opf.newton.formulation.inequalities import QuantityRanges
from opfcore.opf.newton.formulation.regime import at_buses
from opfcore.opf.newton.formulation.transfers import curtailment_price, feeds_surplus
from opfcore.problem.coupling import CouplingRows

if TYPE_CHECKING:
    from opfcore.opf.newton.formulation.formulation import Formulation


def quantity_ranges(form: "Formulation") -> QuantityRanges:
    problem, table, buses, branches = form.problem, form.table, form.order.bus_row, form.order.branch_row
    devices, live = problem.devices, problem.topology.live_bus
    soft_vm = (live & ~problem.controls.regulated) | form.regime.free_voltages(problem)
    limits = zip(
        soft_vm,
        VOLTAGE.per_unit_bounds(problem.network, problem.settings),
        problem.range(VOLTAGE),
        strict=True,
    )
    vm_min, vm_max = (np.where(live, np.where(*sides), 1.0)[buses] for sides in limits)
    angle_min, angle_max = (limit[branches] for limit in problem.limits[ANGLE])
    flow_max, no_floor = problem.limits[OVERLOAD][1][branches] / 2, np.full(2 * len(branches), -np.inf)
    link_min, link_max = (form.links.low, form.links.high) if form.links else np.empty((2, 0))
    coupling_min, coupling_max = _coupling_range(problem.coupling)
    low = np.concatenate(
        [
            vm_min,
            table.low,
            devices.low,
            angle_min,
            no_floor,
            link_min,
            problem.limits[INTERFACE][0],
            coupling_min,
        ]
    )
    high = np.concatenate(
        [
            vm_max,
            table.high,
            devices.high,
            angle_max,
            flow_max,
            flow_max,
            link_max,
            problem.limits[INTERFACE][1],
            coupling_max,
        ]
    )
    soft = np.ones((2, form.quantities), dtype=bool)
    soft[:, form.vm] = soft_vm[:, buses]
    soft[:, form.powers], soft[:, form.devices] = (table.soft_low, table.soft_high), False
    cap, inverse_penalty = np.zeros((2, form.quantities))
    for kind, part in (*form.limited.items(), (REACTIVE, form.linked)):
        factor = kind.fixed_factor(problem.settings)
        cap[part] = kind.cap * form.penalty_scale
        inverse_penalty[part] = form.price_scale / (2 * factor) if factor else 0.0
    if form.regime.priced:
        # A reactive limit holds at any stated price. So does a rating, for the flow less its priced overload.
        dearest = max(last_resort_price(problem), problem.prices.limits[VOLTAGE].highest)
        cap[form.reactive] = cap[form.linked] = cap[form.flows] = (
            tuning.LAST_RESORT * dearest / form.price_scale
        )
        for kind in VOLTAGE, ANGLE, INTERFACE:
            cap[form.limited[kind]] = problem.prices.limits[kind].rises[0] / form.price_scale
        for part, units in _reactive_limits(form):
            is_unholdable = np.isin(units, list(form.regime.unholdable))
            cap[part][is_unholdable] = problem.prices.limits[REACTIVE].highest / form.price_scale
    if rows := problem.coupling:
        cap[form.coupling_rows] = rows.price / form.price_scale
        if form.regime.priced and problem.settings.penalty.mode != "priced":
            # The voltages of a weak area all pull one way, so their rows share one price.
            sharing = np.where(rows.is_circle, 1, np.count_nonzero(~rows.is_circle))
            cap[form.coupling_rows] *= tuning.YIELDING_ROWS / sharing
    gain = np.ones(form.quantities)
    gain[form.flows] = np.tile(np.abs(problem.circuit.series[branches]).clip(1.0, tuning.MAX_ADMITTANCE), 2)
    return QuantityRanges(low, high, soft[0], soft[1], cap, inverse_penalty, gain, _strictness(form))


def _coupling_range(rows: CouplingRows | None) -> Range:
    return (
        (rows.low, np.where(rows.is_circle, rows.high / 2, rows.high)) if rows else (np.empty(0), np.empty(0))
    )


def _reactive_limits(form: "Formulation") -> Iterator[tuple[slice, Ints]]:
    """The parts of x that have a unit's reactive limits, each with those units."""
    yield form.reactive, form.owner[form.reactive]
    if curves := form.problem.capability:
        yield slice(form.linked.start, form.linked.start + len(curves.gen)), curves.gen


def _strictness(form: "Formulation") -> Floats:
    problem, tolerance = form.problem, np.full(form.quantities, LIMIT_TOLERANCE)
    tolerance[form.flows] = np.tile(OVERLOAD.tolerance(*problem.limits[OVERLOAD])[form.order.branch_row], 2)
    if rows := problem.coupling:
        tolerance[form.coupling_rows][rows.is_circle] = tuning.ROW_TOLERANCE * rows.high[rows.is_circle]
    tolerance[form.interfaces] = INTERFACE.tolerance(*problem.limits[INTERFACE])
    of_units = REACTIVE.tolerance(*problem.limits_at(REACTIVE, problem.controls.p_max))
    for part, units in _reactive_limits(form):
        tolerance[part] = of_units[units]
    return LIMIT_TOLERANCE / tolerance


def price_steps(form: "Formulation") -> Iterator[QuantityRanges]:
    """Each further step of a price is one more soft limit, whose cap is the price's rise."""
    if not form.regime.priced:
        return
    problem, ranges, prices, scale = form.problem, form.ranges, form.problem.prices, form.price_scale
    soft_low = np.where(ranges.soft_low & (ranges.inverse_penalty == 0), ranges.low, -np.inf)
    soft_high = np.where(ranges.soft_high & (ranges.inverse_penalty == 0), ranges.high, np.inf)
    for kind in VOLTAGE, ANGLE, INTERFACE:
        part = form.limited[kind]
        for start, rise in prices.limits[kind].further():
            yield ranges.only(part, soft_low[part] - start, soft_high[part] + start, rise / scale)
    if not OVERLOAD.fixed_factor(problem.settings):
        rate = problem.limits[OVERLOAD][1][form.order.branch_row]
        for start, rise in prices.limits[OVERLOAD].further():
            yield ranges.only(form.overloads, -np.inf, start * rate, rise / scale)
    real_share = form.table.share[form.of_injections(form.shed), 0]
    for start, rise in prices.unserved.further():
        high = np.where(real_share > 0, start * ranges.high[form.shed], np.inf)
        yield ranges.only(form.shed, -np.inf, high, rise * real_share / scale)
    if lines := form.pieces.lines:
        may_cut = ~feeds_surplus(problem, form.regime, lines).any(axis=0)
        low = np.where(may_cut & (lines.least < lines.low), lines.low, -np.inf)
        high = np.where(may_cut & (lines.most > lines.high), lines.high, np.inf)
        yield ranges.only(form.taken, low, high, curtailment_price(problem) / scale)
    if form.regime.shortage:
        high = np.where(
            at_buses(problem, form.regime.shortage)[form.order.bus_row], soft_high[form.vm], np.inf
        )
        yield ranges.only(form.vm, -np.inf, high, last_resort_price(problem) / scale)


def voltage_window(form: "Formulation") -> Iterator[QuantityRanges]:
    """In a surplus nothing is gained by haste, so voltage setpoints leave the last answer's slowly."""
    if form.regime.surplus and form.last_vm is not None:
        applies = (
            at_buses(form.problem, form.regime.surplus) & form.problem.controls.regulated & (form.last_vm > 0)
        )
        step, last = (
            np.where(applies, tuning.SURPLUS_VOLTAGE_STEP, np.inf)[form.order.bus_row],
            form.last_vm[form.order.bus_row],
        )
        yield form.ranges.only(form.vm, last - step, last + step, tuning.SURPLUS_VOLTAGE_PRICE)
