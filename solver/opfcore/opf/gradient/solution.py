"""A point in the form that every method reports, with its prices."""

from functools import partial

import numpy as np

from opfcore.arrays import Floats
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
    return LimitPrices(
        vm=of_control[space.vm] + of_quantity[space.voltage],
        p=of_control[space.p],
        q=of_control[space.q] + of_quantity[space.reactive][space.fleet.bus] * space.follows,
        device=of_control[space.devices],
        rate=of_quantity[space.loading].reshape(2, -1).sum(axis=0),
        angle=of_quantity[space.angle],
    )
