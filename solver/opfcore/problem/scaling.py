"""The size of an objective's marginal costs, to which tolerances and default prices are relative."""

from typing import NamedTuple

import numpy as np

from opfcore.arrays import Bools, Floats
from opfcore.problem.objective import Objective

LARGEST_UNIT = 100.0  # per unit: stands in for an infinite bound


class Scaling(NamedTuple):
    price: float  # the geometric mean of the marginal costs
    penalty: float  # a dear unit's marginal cost over that; a limit holds up to a multiple of it
    upper_quartile: float | None  # of the marginal costs, which neither free nor emergency units move

    @classmethod
    def of(cls, objective: Objective, p_min: Floats, p_max: Floats, live: Bools, buses: int) -> "Scaling":
        """From the marginal costs in the middle of the units' ranges; failing those, from other slopes."""
        middle = (p_min.clip(-LARGEST_UNIT) + p_max.clip(None, LARGEST_UNIT)) / 2
        point = middle.clip(p_min, p_max), np.zeros(len(live)), np.ones(buses)
        _, gradient, curvature = objective.expand(*point, live)
        for slopes in (*gradient[:2], *curvature[:2], gradient[2], curvature[2]):
            if slopes.any():
                sizes = np.sort(np.abs(slopes[slopes != 0]))
                price, dear = np.exp(np.log(sizes).mean()), max(sizes.mean(), sizes[-1] / 10)
                return cls(float(price), float(dear / price), float(sizes[3 * len(sizes) // 4]))
        return cls(1.0, 1.0, None)
