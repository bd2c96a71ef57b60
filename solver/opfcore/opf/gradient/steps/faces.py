"""A second-order step (23) among bounds. Clipping it alone (16) could turn it uphill."""

from collections.abc import Callable

import numpy as np

from opfcore.arrays import Bools, Floats
from opfcore.opf.gradient.point import Point
from opfcore.opf.gradient.reduced import ReducedProblem

MAX_FACES = 8  # times that a step is found anew without the controls that it pushed against their bounds
AT_ONCE = 1e-3  # a control that meets its bound within this share of the step counts as standing on it


def step_among_bounds(problem: ReducedProblem, point: Point, step_in: Callable[[Bools], Floats]) -> Floats:
    """`step_in` gives the step in some controls alone. The rest go to their bounds, if that is downhill."""
    below, above = (point.u - point.low) / problem.scale, (point.high - point.u) / problem.scale
    free, to_bounds = point.free, np.zeros(len(point.u))
    for _ in range(MAX_FACES):
        step = step_in(free)
        whole = step + to_bounds
        room = np.where(step > 0, above, below)
        blocked = room < AT_ONCE * np.abs(step)
        if not blocked.any():
            break
        to_bounds = np.where(blocked & (step * point.gradient < 0), np.copysign(room, step), to_bounds)
        free = free & ~blocked
    return whole
