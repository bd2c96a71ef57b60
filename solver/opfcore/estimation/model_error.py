"""How far wrong impedances move each measurement from what all the others say.

An admittance that is off by a share e changes its branch's flows by e times themselves, and the injections at
its ends with them. That drives a flow round each loop, which may be large far from any large flow. So the
effect is found by trial: the linearized problem is solved for a few random sets of e.
"""

import numpy as np

from opfcore.arrays import Floats
from opfcore.estimation.least_squares import LeastSquares

TRIALS = 12
OF_ANGLE = 0.3  # an admittance's error in angle, beside that in size
# What the trials miss, such as wrong charging: this share of the largest flow nearby, or of a voltage drop.
OF_NEARBY, VOLTAGE_DROP_PU = 0.3, 0.1


def spread_of_gaps(problem: LeastSquares, d: Floats) -> Floats:
    """The standard deviation of each gap y / d, if that of each e were 1. It needs the present factors."""
    ends, count = problem.ports.ends.ravel(), len(problem.state)
    flows = problem.h[4 * count :].view(complex).reshape(-1, 2)
    squares, r = np.zeros((2, len(d)))
    injections, changes = r[: 4 * count].reshape(-1, 4), r[4 * count :].view(complex).reshape(-1, 2)
    for size, angle in np.random.default_rng(0).choice([-1.0, 1.0], (TRIALS, 2, len(flows))):
        np.multiply(flows, (size + 1j * OF_ANGLE * angle)[:, None], out=changes)
        injections[:, 2] = np.bincount(ends, changes.real.ravel(), count)
        injections[:, 3] = np.bincount(ends, changes.imag.ravel(), count)
        squares += problem.response(r) ** 2
    return np.sqrt(squares / TRIALS / d / d + (OF_NEARBY * _flows_nearby(problem)) ** 2)


def _flows_nearby(problem: LeastSquares) -> Floats:
    """For each measurement, the largest flow at its bus, or at either end of its branch."""
    ends, count, h = problem.ports.ends, len(problem.state), problem.h.reshape(-1, 4)
    at_bus, flow = np.zeros(count), np.hypot(h[count:, 0], h[count:, 1])
    np.maximum.at(at_bus, ends.ravel(), flow.repeat(2))
    beside = np.concatenate([at_bus, at_bus[ends].max(axis=1) * (problem.ports.branch[:, 1] != 0)]).repeat(4)
    beside[1 : 4 * count : 4] = VOLTAGE_DROP_PU
    return beside
