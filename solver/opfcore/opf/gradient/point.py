"""A power flow within the control bounds, and what the step methods see of it.

Steps are taken in scaled controls, x = u / scale, on the scaled objective with its penalties.
"""

from dataclasses import dataclass

import numpy as np

from opfcore.arrays import Bools, Complexes, Floats
from opfcore.opf.gradient.objective import Partials
from opfcore.powerflow.iteration import SolvedFlow
from opfcore.sensitivity.linearization import Linearization, Weights


@dataclass(frozen=True, eq=False)
class Trial:
    """The end of an exploratory move: a power flow, with no gradient yet."""

    u: Floats
    x: Floats
    h: Floats
    flow: SolvedFlow
    objective: float  # without penalties
    value: float  # with them (19)
    limit_prices: Floats  # of each row of the penalties


@dataclass(frozen=True, eq=False)
class Point(Trial):
    linear: Linearization
    weights: Weights  # the partial derivatives of `value`
    curvature: Partials  # the objective's second derivatives
    prices: Complexes  # the multipliers of (12): real + j reactive
    gradient: Floats  # (13), by x; at a kink, that of the side which leads downhill
    smooth_gradient: Floats  # without what kinks add, for learning curvature from
    free: Bools  # no bound or kink stops the control from going downhill
    low: Floats  # of u in the next move: the bounds, or a kink before them
    high: Floats

    @property
    def downhill(self) -> Floats:
        """The feasible direction of steepest descent (49)."""
        return np.where(self.free, -self.gradient, 0.0)
