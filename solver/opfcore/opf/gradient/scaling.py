"""Scales for the controls, and first penalty factors, such that the contours are about round (section VII).

A control's scale makes its own second derivative about one. That derivative is the cost curve's, plus
that of the losses, sum r |S|^2, through the flows that the control drives. A penalty's first factor
makes its curvature a few times that. Both need only the lengths of the sensitivity matrix's columns
or rows, and a few products with random signs estimate all of those at once.
"""

from typing import NamedTuple

import numpy as np

from opfcore.arrays import Floats
from opfcore.opf.gradient import objective
from opfcore.powerflow.iteration import SolvedFlow
from opfcore.powerflow.jacobian import Jacobian
from opfcore.problem.problem import Problem
from opfcore.sensitivity.linearization import Linearization, Weights
from opfcore.sensitivity.space import Space

PROBES = 32  # estimate a squared length within about a quarter, which is ample for a scale
LEAST_RESISTANCE = 0.02  # of a branch's impedance: flow through a lossless one still moves the rest
FIRST_STEEPNESS = 1.0  # a penalty's first factor s, for a quantity that a scaled step of one moves by one
LEAST_REACH = 1e-8  # the squared change of a quantity for such a step, below which no control moves it
TINY = 1e-9  # per unit: keeps the scales finite in a network with no load or no branch


class Scales(NamedTuple):
    price: float  # of ordinary power, the mean marginal cost: the objective is divided by it
    control: Floats  # u is divided by these
    first_factors: Floats  # of each quantity's penalty


def find_scales(
    problem: Problem, space: Space, jacobian: Jacobian, u: Floats, flow: SolvedFlow, price: float | None
) -> Scales:
    """A `price` that is given is kept, and with it the meaning of what was learned about the limits."""
    linear, random = Linearization(space, jacobian, flow.state), np.random.default_rng(0)
    if jacobian.factored_at is None:
        linear.make_exact()
    slope, curvature = objective.derivatives(space, problem, u, space.quantities(flow))
    marginal_costs = (slope.by_control + objective.kink_slopes(space, u)[0])[space.p]
    price = (
        price or _typical_size(marginal_costs) or _typical_size(np.concatenate([*slope, *curvature])) or 1.0
    )

    def signs(count: int) -> Floats:
        return random.choice([-1.0, 1.0], (PROBES, count))

    series = np.tile(linear.state.equations.circuit.series, 2)
    impedance = np.divide(1, series, out=np.zeros_like(series), where=series != 0)
    resistance = np.abs(impedance.real) + LEAST_RESISTANCE * np.abs(impedance)
    by_entering = np.sqrt(resistance) * (signs(len(series)) + 1j * signs(len(series)))
    by_quantity = np.sqrt(np.abs(curvature.by_quantity) / price) * signs(len(curvature.by_quantity))
    response = linear.gradient(Weights(by_quantity, by_entering=by_entering))
    # Real power moves among the units, not between each and the reference bus.
    for island in range(len(space.fleet.reference)):
        units = np.flatnonzero(space.fleet.island == island)
        response[:, units] -= response[:, units].mean(axis=1, keepdims=True)

    # With no flow driven, a power still bends the losses of its nearest branch, and a voltage all as 1/V^2.
    losses = resistance @ np.abs(linear.state.entering) ** 2 / 2
    least = np.full(len(space.low), 6 * losses / max(space.is_control[space.vm].sum(), 1))
    least[: space.q.stop] = least[space.devices][space.shunts] = (
        np.median(resistance) / 10 if len(series) else 1.0
    )
    control = ((response**2).mean(axis=0) + np.abs(curvature.by_control) / price + least + TINY) ** -0.5

    reach = (linear.tangent(control * space.movable * signs(len(control))).dh ** 2).mean(axis=0)
    return Scales(price, control, FIRST_STEEPNESS / np.maximum(reach, LEAST_REACH))


def _typical_size(derivatives: Floats) -> float:
    return float(np.abs(derivatives[derivatives != 0]).mean()) if derivatives.any() else 0.0
