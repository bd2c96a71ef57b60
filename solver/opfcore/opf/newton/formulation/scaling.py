"""The scale of a problem's prices, to which all of `newton`'s factors are relative."""

from typing import NamedTuple

import numpy as np

from opfcore.opf.newton import tuning
from opfcore.problem.problem import Problem


class Scaling(NamedTuple):
    price: float  # an ordinary marginal cost, by which the objective is divided
    penalty: float  # a dear unit's marginal cost over that; limits give way only far above it

    @classmethod
    def of(cls, problem: Problem) -> "Scaling":
        """From the marginal costs in the middle of the units' ranges; failing those, from other slopes."""
        controls, live = problem.controls, problem.topology.live_gen
        low, high = controls.p_min.clip(-tuning.LARGEST_UNIT), controls.p_max.clip(None, tuning.LARGEST_UNIT)
        middle = (low + high) / 2
        point = middle.clip(controls.p_min, controls.p_max), np.zeros(len(live)), np.ones(len(problem.demand))
        _, gradient, curvature = problem.objective.expand(*point, live)
        for slopes in (*gradient[:2], *curvature[:2], gradient[2], curvature[2]):
            if slopes.any():
                sizes = np.abs(slopes[slopes != 0])
                price = float(np.exp(np.log(sizes).mean()))
                return cls(price, max(float(sizes.mean()), float(sizes.max()) / 10) / price)
        return cls(1.0, 1.0)
