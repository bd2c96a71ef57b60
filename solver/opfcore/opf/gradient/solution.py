"""A point in the form that every method reports, with its prices."""

from functools import partial

import numpy as np

from opfcore.arrays import Floats
from opfcore.model.limits import DEVICE_LIMITS, POWER, REACTIVE, VOLTAGE
from opfcore.opf.gradient import objective
from opfcore.opf.gradient.point import Point
from opfcore.opf.gradient.reduced import ReducedProblem
from opfcore.problem.method import LimitPrices, Solution


def solution_at(reduced: ReducedProblem, point: Point, converged: bool) -> Solution:
    space, state, live = reduced.space, point.flow.state, reduced.problem.topology.live_bus
    prices = point.prices * reduced.price * live
    return Solution(
        converged=converged,
        vm=state.vm * live,
        va=state.va * live,
        p=point.u[space.p].copy(),
        q=space.reactive_outputs(point.u, point.h),
        devices=point.u[space.devices].copy(),
        price_p=prices.real.copy(),
        price_q=prices.imag.copy(),
        limit_prices=partial(_limit_prices, reduced, point),
    )


def _limit_prices(reduced: ReducedProblem, point: Point) -> LimitPrices:
    """A bound's price is the gradient that it holds back (section IV); a limit's is its penalty's slope."""
    space = reduced.space
    on_bound = np.where(point.gradient > 0, point.u - space.low, space.high - point.u) <= objective.KINK_WIDTH
    of_control: Floats = -point.gradient / reduced.scale * on_bound * reduced.price
    of_quantity = point.limit_prices[: len(point.h)] * reduced.price
    prices: LimitPrices = {
        kind: of_quantity[rows].reshape(kind.ends, -1).sum(axis=0) for kind, rows in space.rows.items()
    }
    prices[VOLTAGE] += of_control[space.vm]
    prices[REACTIVE] = of_control[space.q] + prices[REACTIVE][space.fleet.bus] * space.follows
    return prices | {POWER: of_control[space.p]} | dict.fromkeys(DEVICE_LIMITS, of_control[space.devices])
