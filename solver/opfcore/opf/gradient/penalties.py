"""Penalties on the dependent quantities (19, 20), in units of the price of ordinary power.

A fixed penalty is the paper's s * excess^2. An adaptive one starts low and is raised while its excess
stays above the tolerance. It is also shifted by the price that its limit had at the last adaptation,
which makes the limit hold at a far lower s, and so keeps the contours round. That price has a cap, at
which a limit that cannot hold gives way.
"""

from typing import NamedTuple

import numpy as np

from opfcore.arrays import Floats
from opfcore.model.limits import LIMIT_TOLERANCE, REACTIVE
from opfcore.powerflow.equations import add_up
from opfcore.sensitivity.space import Space

EXCESS_TOLERANCE = LIMIT_TOLERANCE / 2  # per unit or radians
RAISE = 3.0  # the factor s grows by this when an adaptation did not do enough
ENOUGH = 0.5  # the share of its excess that a limit may keep over one adaptation
MOST_RAISED = 1e10  # times the first factor: the cap is reached long before
STRAINED = 30.0  # the penalties' pull on the scaled controls, far above any that holding limits exert
RELIEVED = 3.0  # a fall of that pull by this factor shows that the limits can hold again
LARGE_CHANGE = 0.02  # per unit in a limited quantity: more than the drift of loads from tick to tick


class Charge(NamedTuple):
    """The penalties at one point."""

    total: float
    prices: Floats  # the derivative of each row's penalty; negative at a lower limit


class Penalties:
    """A row for each quantity of h, then one for each kink in the cost of a reactive output that follows.

    Such a kink is a limit whose price is capped at the rise of the slope.
    """

    def __init__(self, space: Space, first_factors: Floats, price: float, last: "Penalties | None") -> None:
        kinks, (low, high) = space.follower_kinks, space.limits()
        self._count = len(low)
        self.index = np.concatenate([np.arange(len(low)), kinks.place])
        self.low = np.concatenate([low, np.full(len(kinks.at), -np.inf)])
        self.high = np.concatenate([high, kinks.at])
        self.cap = np.concatenate([np.empty(len(low)), kinks.rise / price])
        self._first = first_factors[self.index]
        self.factor, self.shift = self._first.copy(), np.zeros(len(self.index))
        self._last_error = np.full(len(self.index), np.inf)
        self._inherited = 0.0
        if last is not None and np.array_equal(last.index, self.index):
            self.shift = last.shift * np.isfinite(np.where(last.shift > 0, self.high, self.low))
            if np.array_equal(last._first, self._first):
                self.factor, self._last_error = last.factor.copy(), last._last_error
                self._inherited = last._inherited
            elif last._strain() > STRAINED:
                self.shift[:] = 0  # the prices of limits that could not hold say nothing of another grid

        self.adaptive = np.ones(len(self.index), dtype=bool)
        for kind, rows in space.rows.items():
            self.cap[rows] = kind.cap
            if factor := kind.fixed_factor(space.problem.settings):
                sharers = np.maximum(space.followers_at, 1) if kind is REACTIVE else 1
                self.factor[rows] = factor / sharers / price
                self.cap[rows], self.adaptive[rows] = np.inf, False

    def charge(self, h: Floats) -> Charge:
        shifted = h[self.index] + self.shift / (2 * self.factor)
        excess = shifted - np.minimum(np.maximum(shifted, self.low), self.high)
        prices = np.minimum(np.maximum(2 * self.factor * excess, -self.cap), self.cap)
        # This is s * excess^2 up to the cap, and a straight line beyond it.
        return Charge(float(prices @ (excess - prices / (4 * self.factor))), prices)

    def curvature(self, prices: Floats) -> Floats:
        """The second derivative by each quantity."""
        return self.by_quantity(2 * self.factor * ((prices != 0) & (np.abs(prices) < self.cap)))

    def by_quantity(self, of_rows: Floats) -> Floats:
        return add_up(self.index, of_rows, self._count)

    def error(self, prices: Floats) -> Floats:
        """How far each adaptive row is from holding, or from the limit that it is still being charged for."""
        return np.abs(prices - self.shift) / (2 * self.factor) * self.adaptive

    def pending(self, prices: Floats) -> float:
        """How much the next adaptation would change the objective. Minimizing more exactly is wasted."""
        return float(self.error(prices) @ np.abs(prices - self.shift))

    def gap(self, h: Floats, prices: Floats) -> float:
        """The worth of the distance between priced quantities and their limits; infinite until they hold."""
        above, below = h[self.index] - self.high, self.low - h[self.index]
        excess = np.where(prices > 0, above, below)
        must_hold = self.adaptive & ~((np.abs(prices) >= self.cap) & (excess > 0))
        if (np.maximum(above, below)[must_hold] > EXCESS_TOLERANCE).any():
            return np.inf
        priced = must_hold & (prices != 0)
        return float(np.abs(prices[priced]) @ np.abs(excess[priced]))

    def given_way(self, h: Floats, prices: Floats) -> float:
        """What is paid for the limits whose prices are at the cap."""
        rows = np.flatnonzero(np.abs(prices[: self._count]) >= self.cap[: self._count])
        excess = np.maximum(h[rows] - self.high[rows], self.low[rows] - h[rows])
        return float(self.cap[rows] @ np.maximum(excess, 0))

    def adapt(self, prices: Floats, *, minimized: bool) -> None:
        """Only an excess that is left at a minimum shows that its factor is too low.

        Where a limit holds but the minimum is slow in coming, its factor is higher than it need be.
        """
        error = self.error(prices)
        if minimized:
            slow = error > np.maximum(ENOUGH * self._last_error, EXCESS_TOLERANCE / 10)
            self.factor = np.where(
                slow, np.minimum(self.factor * RAISE, self._first * MOST_RAISED), self.factor
            )
        else:
            holds = self.adaptive & (error < EXCESS_TOLERANCE)
            self.factor = np.where(holds, np.maximum(self.factor / RAISE, self._first), self.factor)
        self.shift, self._last_error = prices * self.adaptive, np.where(error > 0, error, np.inf)

    def outgrown(self, change: Floats) -> bool:
        """Whether a new problem, which has moved h by `change`, is better begun with new penalties.

        Limits that could not hold leave huge prices and factors, which take far longer to unlearn than
        the right ones take to learn.
        """
        self._inherited = max(self._inherited, strain := self._strain())
        return strain > STRAINED and np.abs(change[self.index] * (self.shift != 0)).max() > LARGE_CHANGE

    def relieved(self) -> bool:
        """Whether the strain of an earlier problem has passed."""
        return self._inherited > max(STRAINED, RELIEVED * self._strain())

    def restart(self) -> None:
        self.factor, self.shift = np.where(self.adaptive, self._first, self.factor), np.zeros(len(self.index))
        self._inherited = 0.0

    def _strain(self) -> float:
        return float(np.linalg.norm(self.shift / np.sqrt(self._first)))
