"""Reads a point of the kernels out as a solution, in file order."""

from functools import partial

import numpy as np

from opfcore.arrays import Complexes, Floats
from opfcore.model.limits import ANGLE, DEVICE_LIMITS, INTERFACE, OVERLOAD, POWER, REACTIVE, TRANSFER, VOLTAGE
from opfcore.opf.newton import tuning
from opfcore.opf.newton.formulation.formulation import Formulation
from opfcore.opf.newton.formulation.imbalance import tax
from opfcore.opf.newton.formulation.regime import by_island
from opfcore.opf.newton.layout import Iterate
from opfcore.problem.method import LimitPrices, Solution


def read_out(form: Formulation, point: Iterate, multiplier: Floats, converged: bool) -> Solution:
    topology, place, x = form.problem.topology, form.order.bus_place, point.x
    vm, va, price = x.take(place), point.va.take(place), point.price.take(place, axis=0) * form.price_scale
    datum = np.radians(form.problem.network.buses.va_deg[topology.reference]) - va[topology.reference]
    if len(datum) == 1 and not len(form.grid.dead):
        va += datum[0]
    elif len(datum):
        va += datum[topology.island]
    if len(form.grid.dead):
        vm, va, price = vm * topology.live_bus, va * topology.live_bus, price * topology.live_bus[:, None]
    unserved, surplus = _imbalances(form, x)
    if form.regime.taxed:
        # The tax and the sinks' earnings only give losses a price: nobody pays them.
        added = tax(form.problem, form.regime)
        if surplus is not None:
            is_used = np.append(by_island(form.problem, surplus) > 0, False)[topology.island]
            added[is_used & (added > 0)] = tuning.LOSSES_PRICE * form.price_scale
        price[:, 0] -= added
    if form.regime.priced:
        # As in a market: a multiplier beyond every stated price comes from a last resort, and says nothing.
        price = price.clip(-form.problem.prices.highest_for_power, form.problem.prices.highest_for_power)
    multiplier = multiplier * form.price_scale
    if len(datum) > 1 or unserved is not None:
        # Where an island serves no load, any multipliers fit. Its price is that of lost load, if it has any.
        shed = np.zeros(len(vm)) if unserved is None else np.abs(unserved)
        load = by_island(form.problem, np.abs(form.problem.demand))
        if (is_idle := load - by_island(form.problem, shed) <= tuning.UNUSED_IMBALANCE * load).any():
            idle = np.append(is_idle, False)[topology.island]
            price[idle] = 0.0
            price[idle, 0] = form.problem.prices.unserved.highest * (load > 0)[topology.island[idle]]
            multiplier[idle[form.order.bus_row][form.bus_of_quantities()]] = 0.0
    p, q = form.outputs(x)
    return Solution(
        converged=converged,
        vm=vm,
        va=va,
        p=p,
        q=q,
        devices=x[form.devices].copy(),
        price_p=price[:, 0],
        price_q=price[:, 1],
        limit_prices=partial(_limit_prices, form, multiplier, price[:, 1]),
        unserved=unserved,
        surplus=surplus,
        dc_p=x[form.taken].copy() if form.pieces.lines else None,
        coupling_price=multiplier[form.coupling_rows] if form.problem.coupling else None,
    )


def _imbalances(form: Formulation, x: Floats) -> tuple[Complexes | None, Floats | None]:
    """What is shed at each bus, and the surplus there."""
    part, topology = form.imbalances, form.problem.topology
    if part.start == part.stop or not len(used := np.flatnonzero(x[part] > tuning.NOTHING_SHED)):
        return None, None
    shares = form.injections.share.view(complex)[:, 0].copy()
    if form.regime.priced:
        shares[form.of_injections(form.shed)] = form.shed_shares_at(x[form.vm])
    power = x[part][used] * shares[form.of_injections(part)][used]
    bus, is_surplus, unserved = form.owner[part][used], power.real < 0, np.zeros(form.vm.stop, complex)
    np.add.at(unserved, bus, power * ~is_surplus)
    surplus = np.bincount(bus, -power.real * is_surplus, form.vm.stop).astype(float, copy=False)
    if form.regime.surplus:
        drawn = x[form.sinks] * (x[form.sinks] > tuning.NOTHING_SHED)
        surplus += form.sink_shares[form.order.bus_place] * drawn[topology.island]
    return unserved if unserved.any() else None, surplus if surplus.any() else None


def _limit_prices(form: Formulation, multiplier: Floats, price_q: Floats) -> LimitPrices:
    place, count = form.order.branch_place, len(form.problem.controls.p_min)
    flows = multiplier[form.flows].reshape(2, -1)
    reactive = _of_end_segments(form, multiplier, form.reactive, count)
    if curves := form.problem.capability:
        reactive += np.bincount(curves.gen, curves.sign * multiplier[form.linked][: len(curves.gen)], count)
    if (side := form.pieces.released).any():
        reactive[side != 0] = (side * (side * price_q[form.problem.topology.gen_bus]).clip(0))[side != 0]
    return {
        INTERFACE: multiplier[form.interfaces],
        TRANSFER: multiplier[form.taken],
        VOLTAGE: multiplier[form.order.bus_place],
        POWER: _of_end_segments(form, multiplier, form.real, count),
        REACTIVE: reactive,
        OVERLOAD: (flows[0] + flows[1])[place],
        ANGLE: multiplier[form.angles][place],
    } | dict.fromkeys(DEVICE_LIMITS, multiplier[form.devices])


def _of_end_segments(form: Formulation, multiplier: Floats, part: slice, count: int) -> Floats:
    """A unit's bound binds when all its free segments press one way; the least pressed has its price."""
    free = ~form.bounds.held[part]
    owner, signed = form.owner[part][free], multiplier[part][free]
    least, most = np.full(count, np.inf), np.full(count, -np.inf)
    np.minimum.at(least, owner, signed)
    np.maximum.at(most, owner, signed)
    return np.where(least > most, 0.0, np.where(least > 0, least, np.minimum(most, 0.0)))
