"""Penalties on the dependent quantities (19, 20), in units of the price of ordinary power.

A fixed penalty is the paper's s * excess^2. An adaptive one is an augmented Lagrangian: s starts low and is
raised while the excess stays above the tolerance, and the limit is shifted by its multiplier estimate over
2 s, which makes it hold at a far lower s. The multiplier has a cap, which shows that the limit cannot hold.
"""

import numpy as np

from opfcore.arrays import Floats
from opfcore.model.limits import LIMIT_TOLERANCE, REACTIVE
from opfcore.powerflow.equations import add_up
from opfcore.sensitivity.space import Space

EXCESS_TOLERANCE = LIMIT_TOLERANCE / 2  # per unit or radians
GROWTH = 3.0  # the factor s grows by this when an adaptation did not do enough
REQUIRED_DECREASE = 0.5  # the share of its excess that a limit may keep over one adaptation
MAX_GROWTH = 1e10  # times the first factor: the cap is reached long before
LARGE_NORM = 30.0  # of the scaled multipliers: far above that of limits which can hold
NORM_FALL = 3.0  # a fall of that norm by this factor shows that the limits can hold again
LARGE_CHANGE = 0.02  # per unit in a limited quantity: more than the drift of loads from tick to tick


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
        self.factor, self.estimate = self._first.copy(), np.zeros(len(self.index))
        self._last_error = np.full(len(self.index), np.inf)
        self._past_norm = 0.0
        if last is not None and np.array_equal(last.index, self.index):
            self.estimate = last.estimate * np.isfinite(np.where(last.estimate > 0, self.high, self.low))
            if np.array_equal(last._first, self._first):
                self.factor, self._last_error = last.factor.copy(), last._last_error
                self._past_norm = last._past_norm
            elif last._multiplier_norm() > LARGE_NORM:
                self.estimate[:] = 0  # the prices of limits that could not hold say nothing of another grid

        self.adaptive = np.ones(len(self.index), dtype=bool)
        for kind, rows in space.rows.items():
            self.cap[rows] = kind.cap
            if factor := kind.fixed_factor(space.problem.settings):
                sharers = np.maximum(space.followers_at, 1) if kind is REACTIVE else 1
                self.factor[rows] = factor / sharers / price
                self.cap[rows], self.adaptive[rows] = np.inf, False

    def evaluate(self, h: Floats) -> tuple[float, Floats]:
        """The sum of the penalties, and each row's derivative, which is negative at a lower limit."""
        shifted = h[self.index] + self.estimate / (2 * self.factor)
        excess = shifted - np.minimum(np.maximum(shifted, self.low), self.high)
        prices = np.minimum(np.maximum(2 * self.factor * excess, -self.cap), self.cap)
        # This is s * excess^2 up to the cap, and a straight line beyond it.
        return float(prices @ (excess - prices / (4 * self.factor))), prices

    def curvature(self, prices: Floats) -> Floats:
        """The second derivative by each quantity."""
        return self.by_quantity(2 * self.factor * ((prices != 0) & (np.abs(prices) < self.cap)))

    def by_quantity(self, of_rows: Floats) -> Floats:
        return add_up(self.index, of_rows, self._count)

    def error(self, prices: Floats) -> Floats:
        """How far each adaptive row is from holding, or from the limit that it is still being charged for."""
        return np.abs(prices - self.estimate) / (2 * self.factor) * self.adaptive

    def pending(self, prices: Floats) -> float:
        """How much the next adaptation would change the objective. Minimizing more exactly is wasted."""
        return float(self.error(prices) @ np.abs(prices - self.estimate))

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
            slow = error > np.maximum(REQUIRED_DECREASE * self._last_error, EXCESS_TOLERANCE / 10)
            self.factor = np.where(
                slow, np.minimum(self.factor * GROWTH, self._first * MAX_GROWTH), self.factor
            )
        else:
            holds = self.adaptive & (error < EXCESS_TOLERANCE)
            self.factor = np.where(holds, np.maximum(self.factor / GROWTH, self._first), self.factor)
        self.estimate, self._last_error = prices * self.adaptive, np.where(error > 0, error, np.inf)

    def needs_restart(self, change: Floats) -> bool:
        """Whether a new problem, which has moved h by `change`, is better begun with new penalties.

        Limits that could not hold leave huge prices and factors, which take far longer to unlearn than
        the right ones take to learn.
        """
        self._past_norm = max(self._past_norm, norm := self._multiplier_norm())
        return norm > LARGE_NORM and np.abs(change[self.index] * (self.estimate != 0)).max() > LARGE_CHANGE

    def has_become_feasible(self) -> bool:
        """Whether the large multipliers of an earlier problem have fallen."""
        return self._past_norm > max(LARGE_NORM, NORM_FALL * self._multiplier_norm())

    def restart(self) -> None:
        self.factor = np.where(self.adaptive, self._first, self.factor)
        self.estimate, self._past_norm = np.zeros(len(self.index)), 0.0

    def _multiplier_norm(self) -> float:
        return float(np.linalg.norm(self.estimate / np.sqrt(self._first)))
