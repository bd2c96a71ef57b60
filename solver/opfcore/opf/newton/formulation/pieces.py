"""Three equations are smooth only in pieces. A formulation keeps to one piece of each, as in an active set.

    a DC line's losses          share |p|
    a bus's part of its group   Q = clip(offset + weight level, low, high)
    a unit at its limit         Q = the tightest line of its capability curve at P

An anchor says which pieces those are. It follows each optimum, and crosses a corner where the prices say
that there is a gain beyond it.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from opfcore.arrays import Floats, Ints
from opfcore.grid.voltage_control import Sharing
from opfcore.model.limits import REACTIVE, Range
from opfcore.opf.newton import tuning
from opfcore.opf.newton.formulation.regime import Regime, marginal_costs
from opfcore.opf.newton.formulation.transfers import movable_lines, transfer_range
from opfcore.problem.method import Solution
from opfcore.problem.problem import Problem


class Anchor(NamedTuple):
    dc_p: Floats
    level: Floats  # by pilot
    p: Floats

    @classmethod
    def at_schedule(cls, problem: Problem) -> "Anchor":
        dc_p = problem.dc_links.schedule if problem.dc_links else np.empty(0)
        return cls(dc_p, np.zeros(len(problem.demand)), problem.network.gens.p_mw / problem.network.base_mva)


class Pieces:
    """A side is 1 at the upper reactive limit, -1 at the lower one, and else 0."""

    def __init__(self, problem: Problem, regime: Regime, anchor: Anchor) -> None:
        self._problem, self._regime, self.anchor = problem, regime, anchor
        controls, self.lines = problem.controls, movable_lines(problem, regime)
        self.direction = self._direction(anchor.dc_p)  # of each DC line; 0 where it makes no difference
        too_low, too_high = regime.free_voltages(problem)
        self.saturated = (1 * too_low - too_high)[controls.pilot] * controls.regulates  # each unit's side
        self.released = np.zeros(len(controls.pilot), np.int64)  # likewise, while its group goes on
        self.groups = controls.sharing  # without the buses that cannot follow a level
        self.side = np.empty(0, np.int64)  # of each of its buses
        if len(self.groups.bus):
            low, high = self._at_buses(problem.limits[REACTIVE])
            self.groups = self.groups.among(
                (high - low > tuning.MIN_SOFT_RANGE) & ~(too_low | too_high)[self.groups.pilot]
            )
            self.side, by_bus = self._side(anchor.level, anchor.p), np.zeros(len(too_low), np.int64)
            by_bus[self.groups.bus] = self.side
            self.released = by_bus[problem.topology.gen_bus] * controls.regulates
        self.line = self._line(anchor.p)  # of each unit: the capability line that it is on, or -1

    @property
    def has_corners(self) -> bool:
        return bool(
            self.lines or len(self.groups.bus) or (self._problem.capability and self._regime.saturated)
        )

    @property
    def key(self) -> bytes:
        return b"".join(each.tobytes() for each in (self.direction, self.side, self.line))

    def after(self, problem: Problem, optimum: Solution) -> "Pieces":
        """Those that an optimum in these asks for."""
        (dc_p, level, _), p = self.anchor, optimum.p
        if self.lines:
            dc_p = self._next_dc_p(problem, optimum)
        if problem.capability and (is_pinned := (self.saturated + self.released) != 0).any():
            p = np.where(is_pinned, self._next_p(problem, optimum), p)
        if len(self.groups.bus):
            level = self._next_level(problem, optimum, p)
        return Pieces(problem, self._regime, Anchor(dc_p, level, p))

    def _direction(self, dc_p: Floats) -> Floats:
        if not self.lines:
            return np.empty(0)
        low, high = transfer_range(self._problem, self._regime, self.lines)
        return np.where((low >= 0) | ((dc_p >= 0) & (high > 0)), 1.0, -1.0) * (self.lines.loss_share != 0)

    def _next_dc_p(self, problem: Problem, optimum: Solution) -> Floats:
        assert self.lines
        assert optimum.dc_p is not None
        lines, price = self.lines, optimum.price_p
        return _moved(
            problem,
            self.anchor.dc_p,
            optimum.dc_p,
            lines.most - lines.least,
            lambda at: lines.gain(at) * price[lines.to_bus] - price[lines.from_bus],
        )

    def _at_buses(self, of_units: Range) -> list[Floats]:
        """The sums over the regulating units, for the groups' buses."""
        problem, regulates = self._problem, self._problem.controls.regulates
        bus, count = problem.topology.gen_bus[regulates], len(problem.demand)
        return [np.bincount(bus, each[regulates], count)[self.groups.bus].astype(float) for each in of_units]

    def _side(self, level: Floats, p: Floats) -> Ints:
        """If a level is beyond the range of every bus in its group, the nearest still follows it."""
        groups, (low, high) = self.groups, self._at_buses(self._problem.limits_at(REACTIVE, p))
        part, nearest = groups.parts(level), np.full(len(level), np.inf)
        distance = np.maximum(part - high, low - part).clip(0) / groups.weight
        np.minimum.at(nearest, groups.pilot, distance)
        return np.where(part > high, 1, -1) * (distance > nearest[groups.pilot] + tuning.MIN_SOFT_RANGE)

    def _next_level(self, problem: Problem, optimum: Solution, p: Floats) -> Floats:
        groups, count = self.groups, len(problem.demand)
        q, width = self._at_buses((optimum.q, np.diff(problem.limits[REACTIVE], axis=0)[0]))

        def per_weight(values: Floats, side: Ints) -> Floats:
            total, weight = (
                np.bincount(groups.pilot, each * (side == 0), count) for each in (values, groups.weight)
            )
            return total / np.where(weight > 0, weight, 1.0)

        return _moved(
            problem,
            self.anchor.level,
            per_weight(q - groups.offset, self.side),
            np.bincount(groups.pilot, width, count).astype(float),
            lambda at: per_weight(groups.weight * optimum.price_q[groups.bus], self._side(at, p)),
        )

    def _line(self, p: Floats) -> Ints:
        problem, side = self._problem, self.saturated + self.released
        line = np.full(len(p), -1)
        if (curves := problem.capability) and side.any():
            (low, high), controls = problem.limits[REACTIVE], problem.controls
            room = curves.bound - curves.slope * p.clip(controls.p_min, controls.p_max)[curves.gen]
            in_box = np.where(curves.sign > 0, high[curves.gen], -low[curves.gen])
            rows = np.flatnonzero((curves.sign == side[curves.gen]) & (room < in_box))
            tightest_last = rows[np.argsort(-room[rows])]
            line[curves.gen[tightest_last]] = tightest_last
        return line

    def _next_p(self, problem: Problem, optimum: Solution) -> Floats:
        assert problem.capability
        bus, controls = problem.topology.gen_bus, problem.controls
        q_by_p = np.append(-problem.capability.slope * problem.capability.sign, 0.0)
        margin = optimum.price_p[bus] - marginal_costs(problem, optimum.p)
        return _moved(
            problem,
            self.anchor.p,
            optimum.p,
            controls.p_max - controls.p_min,
            lambda at: margin + optimum.price_q[bus] * q_by_p[self._line(at)],
        )


def _moved(
    problem: Problem, anchor: Floats, now: Floats, width: Floats, gain: Callable[[Floats], Floats]
) -> Floats:
    """Just beside the present value: where there is a gain, or else on the old anchor's side.

    `gain` is what a rise would save on the piece that a value is in.
    """
    step = np.minimum(tuning.CORNER_DISTANCE, tuning.CORNER_SHARE * width)
    below, above, least = now - step, now + step, tuning.CORNER_GAIN * problem.scaling.price
    return np.where(
        gain(above) > least, above, np.where(gain(below) < -least, below, anchor.clip(below, above))
    )


def leaders(groups: Sharing, side: Ints) -> Ints:
    """For each bus, the one of its group that has most weight among those that follow the level."""
    ranked, leader = np.argsort(groups.weight * (side == 0)), np.zeros(groups.pilot.max() + 1, np.int64)
    leader[groups.pilot[ranked]] = ranked
    return leader[groups.pilot]
