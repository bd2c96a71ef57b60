"""Reads a point of the kernels out as a solution, in file order."""

from functools import partial

import numpy as np

from opfcore.arrays import Complexes, Floats
from opfcore.opf.newton import tuning
from opfcore.opf.newton.formulation.formulation import Model
from opfcore.opf.newton.layout import Point
from opfcore.problem.method import LimitPrices, Solution

NOTHING_SHED = 1e-7  # per unit: the barrier leaves less than this in a source that the optimum does not use


def read_out(model: Model, point: Point, multiplier: Floats, converged: bool) -> Solution:
    topology, place, x = model.problem.topology, model.order.bus_place, point.x
    vm, va, price = x.take(place), point.va.take(place), point.price.take(place, axis=0) * model.scale
    datum = np.radians(model.problem.network.buses.va_deg[topology.reference]) - va[topology.reference]
    if len(datum) == 1 and not len(model.grid.dead):
        va += datum[0]
    elif len(datum):
        va += datum[topology.island]
    if len(model.grid.dead):
        vm, va, price = vm * topology.live_bus, va * topology.live_bus, price * topology.live_bus[:, None]
    p, q = model.outputs(x)
    return Solution(
        converged=converged,
        vm=vm,
        va=va,
        p=p,
        q=q,
        devices=x[model.devices].copy(),
        price_p=price[:, 0],
        price_q=price[:, 1],
        limit_prices=partial(_limit_prices, model, multiplier * model.scale),
        unserved=_unserved(model, x),
        shed_price=tuning.SHED_PRICE * model.dear * model.scale,
    )


def _unserved(model: Model, x: Floats) -> Complexes | None:
    if not model.shedding or x[model.shed].max() < NOTHING_SHED:
        return None
    amount = np.where(x[model.shed] < NOTHING_SHED, 0.0, x[model.shed])
    share = model.table.share[model.shed.start - model.powers.start :]
    return (amount * (share[:, 0] + 1j * share[:, 1])).reshape(3, -1).sum(axis=0)


def _limit_prices(model: Model, multiplier: Floats) -> LimitPrices:
    place, count = model.order.branch_place, len(model.problem.controls.p_min)
    flows = multiplier[model.flows].reshape(2, -1)
    return LimitPrices(
        vm=multiplier[model.order.bus_place],
        p=_of_end_segments(model, multiplier, model.real, count),
        q=_of_end_segments(model, multiplier, model.reactive, count),
        device=multiplier[model.devices],
        rate=(flows[0] + flows[1])[place],
        angle=multiplier[model.angles][place],
    )


def _of_end_segments(model: Model, multiplier: Floats, part: slice, count: int) -> Floats:
    """A unit's bound binds when all its free segments press one way; the least pressed has its price."""
    free = ~model.bounds.held[part]
    owner, pressure = model.owner[part][free], multiplier[part][free]
    least, most = np.full(count, np.inf), np.full(count, -np.inf)
    np.minimum.at(least, owner, pressure)
    np.maximum.at(most, owner, pressure)
    return np.where(least > most, 0.0, np.where(least > 0, least, np.minimum(most, 0.0)))
