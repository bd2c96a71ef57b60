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
NEEDLESS, FAST_DECAY = 0.25, 0.2  # where the error is below this share of the damping's cost
DECAY_ENDS = 10, 25  # rounds between which it slows to nothing, so that a swing across a corner must die out
MOST_CONCENTRATION = 10.0  # times the mean curvature, where only a small part of the move turned back
# The pu of power that move the flows as much as one pu or radian of these does:
VOLTAGE_WORTH, DEVICE_WORTH = 30.0, 10.0
USUAL_CURVATURE = 1e-3  # pu of flow for each square of a pu of power
MOST_FIRST_EXCESS = 10.0  # pu: a larger one is spread over many places, and curves no one voltage's effect


class AdaptiveDamping:
    """Voltages begin with the penalties as their weight: a free first move may end near a worse optimum."""

    def __init__(self, problem: Problem, u: Floats, penalties: float) -> None:
        places, weight = ControlPlaces.of(problem.network, len(problem.devices)), np.zeros(len(u))
        first = min(penalties, MOST_FIRST_EXCESS * problem.prices.post_outage.rises[0])
        self._scale = scale = np.ones(len(u))  # of each one's square; zero for what follows from the others
        scale[places.q] = ~problem.controls.regulates
        scale[places.vm] = problem.controls.regulated * VOLTAGE_WORTH**2
        scale[places.devices] = DEVICE_WORTH**2
        for part in places.vm, places.devices:
            weight[part] = first * scale[part] / VOLTAGE_WORTH**2
        self.terms, self._move = Damping(weight, u), np.zeros(len(u))

    def cost(self, u: Floats) -> float:
        return float(self.terms.weight @ (u - self.terms.centre) ** 2)

    def adapt(self, u: Floats, error: float, tolerance: float, rounds: int) -> None:
        """Centre on u. An error within the tolerance raises no weight. `rounds` had the same conditions."""
        pace = np.interp(rounds, DECAY_ENDS, [1.0, 0.0])
        weight, move = self.terms.weight, u - self.terms.centre
        has_turned, squares = move * self._move * self._scale < 0, self._scale * move**2
        if error < NEEDLESS * self.cost(u):
            weight = FAST_DECAY**pace * weight
        elif error > tolerance and has_turned.any():
            curvature = error / max(squares[has_turned].sum(), squares.sum() / MOST_CONCENTRATION)
            weight = np.where(has_turned, self._grown(curvature), DECAY**pace * weight)
        else:
            weight = DECAY**pace * weight
        self.terms, self._move = Damping(weight, u), move

    def keep_steady(self, multipliers: float) -> None:
        """Keep the curvature that flows usually have, or each tick's noise would start a new swing."""
        least = multipliers * USUAL_CURVATURE * self._scale
        self.terms = self.terms._replace(weight=np.maximum(self.terms.weight, least))

    def tighten(self, u: Floats, error: float) -> None:
        """Centre on u, and shorten every move, so that the next rows are right where they lead."""
        move = u - self.terms.centre
        size = float(self._scale @ move**2)
        self.terms, self._move = Damping(self._grown(GROWTH * error / size if size else 0.0), u), move

    def _grown(self, curvature: float) -> Floats:
        return np.maximum(GROWTH * self.terms.weight, curvature * self._scale)
