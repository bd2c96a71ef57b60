"""Limits that have a multiplier and no penalty, since the step itself keeps them."""

import numpy as np

from opfcore.arrays import Floats
from opfcore.opf.gradient.penalties import Penalties
from opfcore.sensitivity.space import Space


class Multipliers(Penalties):
    """`estimate` has the multipliers, which the last step's quadratic program gave."""

    def __init__(self, space: Space, first_factors: Floats, price: float, last: Penalties | None) -> None:
        super().__init__(space, first_factors, price, last)
        self.quantities = len(first_factors)
        self.must_hold = np.arange(len(self.index)) < self.quantities  # the other rows are kinks
        self._last: tuple[Floats, Floats] = np.empty(0), np.empty(0)
        self.tolerance = np.full(len(self.index), np.inf)
        for kind, rows in space.rows.items():
            self.tolerance[rows] = kind.tolerance(self.low[rows], self.high[rows]) / 2

    def evaluate(self, h: Floats) -> tuple[float, Floats]:
        return 0.0, self.estimate

    def curvature(self, prices: Floats) -> Floats:
        return np.zeros(self.quantities)

    def beyond(self, h: Floats) -> Floats:
        """How far each row is past its limit or kink."""
        if h is not self._last[0]:  # a cycle asks many times about one power flow
            values = h[self.index]
            self._last = h, np.maximum(np.maximum(values - self.high, self.low - values), 0)
        return self._last[1]

    def excess(self, h: Floats) -> Floats:
        return self.beyond(h) * self.must_hold

    def hold(self, h: Floats) -> bool:
        return bool((self.beyond(h) <= self.tolerance).all())

    def distance_worth(self, h: Floats, prices: Floats) -> float:
        """What it is worth, at these prices, that rows are not where their prices say."""
        rows = np.flatnonzero(prices)
        price, value = prices[rows], h[self.index[rows]]
        past = np.where(price > 0, value - self.high[rows], self.low[rows] - value)
        rate = np.where((past > 0) & ~self.must_hold[rows], self.cap[rows] - np.abs(price), np.abs(price))
        return float(rate @ np.abs(past))

    def needs_restart(self, change: Floats) -> bool:
        return False
