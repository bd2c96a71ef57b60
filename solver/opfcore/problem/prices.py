"""The prices at which limits give way and load is shed, in the objective's units for each per unit."""

from collections.abc import Iterator
from math import log10
from typing import NamedTuple

import numpy as np

from opfcore.arrays import Floats
from opfcore.model.limits import INTERFACE, OVERLOAD, SOFT_LIMITS, SoftLimit
from opfcore.model.settings import Price, Prices
from opfcore.problem.objective import Objective
from opfcore.problem.scaling import Scaling

UNSERVED = 1e4  # $/MWh: the value of lost load in ERCOT and MISO is 5,000 to 10,000
POST_OUTAGE = 2e3  # $/h for each MVA: as the first step of an overload before any outage
# The default prices suit marginal costs in this range, in $/MWh. Others are taken for another currency.
DOLLAR_RANGE = 0.5, 500.0
USUAL_COST = 40.0  # $/MWh: what such costs are converted to, and what a MW of losses is worth


class PriceSteps(NamedTuple):
    """penalty = sum over the steps of rise * max(excess - start, 0)"""

    starts: Floats  # the first is zero
    rises: Floats

    @classmethod
    def of(cls, price: Price, excess_unit: float, price_unit: float) -> "PriceSteps":
        starts, prices = np.array([(0, price)] if np.isscalar(price) else price, dtype=float).T
        rises = np.diff(prices, prepend=0)
        return cls(starts[rises > 0] * excess_unit, rises[rises > 0] * price_unit)

    @property
    def highest(self) -> float:
        return float(self.rises.sum())

    def further(self) -> Iterator[tuple[float, float]]:
        """The start and the rise of each step but the first."""
        return zip(self.starts[1:], self.rises[1:], strict=True)

    def penalty(self, excess: Floats, size: Floats | float = 1.0) -> Floats:
        """`size` is what the starts are shares of."""
        steps = zip(self.starts, self.rises, strict=True)
        return sum((rise * (excess - start * size).clip(0) for start, rise in steps), np.zeros(len(excess)))


class PenaltyPrices(NamedTuple):
    limits: dict[SoftLimit, PriceSteps]
    unserved: PriceSteps  # the starts are shares of a bus's load
    highest_for_power: float
    post_outage: PriceSteps

    @classmethod
    def of(cls, given: Prices, objective: Objective, scaling: Scaling) -> "PenaltyPrices":
        base, per_dollar = objective.base_mva, _per_dollar(objective, scaling)

        def steps(name: str, default: Price, excess_unit: float, units_in_one_pu: float) -> PriceSteps:
            price, worth = getattr(given, name, None), units_in_one_pu / objective.unit
            return PriceSteps.of(price or default, excess_unit, worth if price else worth * per_dollar)

        limits = {
            kind: steps(
                kind.name, kind.price, 1 if kind.is_relative else 1 / kind.scale(base), kind.scale(base)
            )
            for kind in SOFT_LIMITS
        }
        unserved = steps("unserved", UNSERVED, 1.0, base)
        highest = max(unserved.highest, limits[OVERLOAD].highest, limits[INTERFACE].highest)
        return cls(limits, unserved, highest, steps("post_outage", POST_OUTAGE, 1.0, base))


def _per_dollar(objective: Objective, scaling: Scaling) -> float:
    """What one $/h of a default price is in the objective's units. Currencies differ by powers of ten."""
    if objective.name == "losses":
        return 1 / USUAL_COST
    cost = scaling.upper_quartile / objective.base_mva if scaling.upper_quartile else USUAL_COST
    return 1.0 if DOLLAR_RANGE[0] <= cost <= DOLLAR_RANGE[1] else 10.0 ** round(log10(cost / USUAL_COST))
