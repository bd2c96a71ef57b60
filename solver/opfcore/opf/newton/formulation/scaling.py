"""The scale of a problem's prices, to which all of `newton`'s factors are relative."""

from typing import NamedTuple

import numpy as np

from opfcore.problem.problem import Problem

LARGEST_UNIT = 100.0  # per unit: stands in for a bound that is infinite


class Money(NamedTuple):
    scale: float  # an ordinary marginal cost, by which the objective is divided
    dear: float  # how many times that the dear units cost; limits give way only far above it

    @classmethod
    def of(cls, problem: Problem) -> "Money":
        """From the marginal costs in the middle of the units' ranges; failing those, from other slopes."""
        controls, live = problem.controls, problem.topology.live_gen
        middle = (np.maximum(controls.p_min, -LARGEST_UNIT) + np.minimum(controls.p_max, LARGEST_UNIT)) / 2
        point = middle.clip(controls.p_min, controls.p_max), np.zeros(len(live)), np.ones(len(problem.demand))
        _, gradient, curvature = problem.objective.expand(*point, live)
        for slopes in (*gradient[:2], *curvature[:2], gradient[2], curvature[2]):
            if slopes.any():
                sizes = np.abs(slopes[slopes != 0])
                scale = float(np.exp(np.log(sizes).mean()))
                return cls(scale, max(float(sizes.mean()), float(sizes.max()) / 10) / scale)
        return cls(1.0, 1.0)
