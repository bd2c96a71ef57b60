"""Damps the controls that swing from one linearization to the next.

The rows lack the curvature of the flows, so a round may overshoot, and the next come back. With e the
multipliers times the rows' errors after a move d, that curvature is about e / |d|^2. A control that turns
back gets at least this as its weight, and more each time; the weight of one that goes on decays.
"""

import numpy as np

from opfcore.arrays import Floats
from opfcore.problem.coupling import ControlPlaces, Damping
from opfcore.problem.problem import Problem

GROWTH, DECAY = 4.0, 0.5
MOST_CONCENTRATION = 10.0  # times the mean curvature, where only a small part of the move turned back
# The pu of power that move the flows as much as one pu or radian of these does:
VOLTAGE_WORTH, DEVICE_WORTH = 30.0, 10.0


class AdaptiveDamping:
    """With no weight at first."""

    def __init__(self, u: Floats) -> None:
        self.terms, self._move = Damping(np.zeros(len(u)), u), np.zeros(len(u))

    def cost(self, u: Floats) -> float:
        return float(self.terms.weight @ (u - self.terms.centre) ** 2)

    def centre_on(self, problem: Problem, u: Floats, error: float) -> None:
        """An `error` of zero raises no weight."""
        weight, move, scale = self.terms.weight, u - self.terms.centre, _scale(problem)
        has_turned, squares = move * self._move * scale < 0, scale * move**2
        if error and has_turned.any():
            curvature = error / max(squares[has_turned].sum(), squares.sum() / MOST_CONCENTRATION)
            weight = np.where(has_turned, np.maximum(GROWTH * weight, curvature * scale), DECAY * weight)
        else:
            weight = DECAY * weight
        self.terms, self._move = Damping(weight, u), move


def _scale(problem: Problem) -> Floats:
    """Of each one's square; zero for what follows from the others."""
    places, controls = ControlPlaces.of(problem.network, len(problem.devices)), problem.controls
    scale = np.ones(places.dc.stop)
    scale[places.q] = ~controls.regulates
    scale[places.vm] = controls.regulated * VOLTAGE_WORTH**2
    scale[places.devices] = DEVICE_WORTH**2
    return scale
