"""A priced overload is paid once, at the more loaded end, so a branch's two ends share one excess e.

    flow_from - e <= limit        flow_to - e <= limit        e >= 0, at its price

The kernels see e as an injection of nothing. With g its own inverse pivot, w each end's weight and
D = 1 / (1 + g (w_from + w_to)), eliminating it leaves the weight w D on each end, and g w_from w_to D
on their difference.
"""

import numpy as np

from opfcore.opf.newton.formulation.formulation import Formulation
from opfcore.opf.newton.layout import Direction, Duals, Evaluation, Iterate, KktFactors


class SharedOverloads:
    def __init__(self, form: Formulation, duals: Duals) -> None:
        self._excess, self._flows, self._duals = form.overloads, form.flows, duals
        self.eliminated = Duals(duals.multiplier, *np.zeros((2, form.quantities)))  # for the kernels
        self._weights = np.zeros((2, len(form.order.slot)))
        self._inverse_pivot = self._step = np.zeros(len(form.order.slot))

    def evaluate(self, point: Iterate) -> None:
        point.x[self._flows].reshape(2, -1)[:] -= point.x[self._excess]

    def differentiate(self, values: Evaluation) -> None:
        values.residual[self._excess] -= self._duals.multiplier[self._flows].reshape(2, -1).sum(axis=0)

    def eliminate_weights(self, form: Formulation, factors: KktFactors, damping: float) -> None:
        weight, ends = self._duals.weight, self._weights
        ends[:] = weight[self._flows].reshape(2, -1)
        own = ~form.bounds.held[self._excess] / (weight[self._excess] + damping)
        share = 1 / (1 + own * (ends[0] + ends[1]))
        self._inverse_pivot = own * share
        self.eliminated.weight[:] = weight
        self.eliminated.weight[self._flows] = (ends * share).ravel()
        self.eliminated.weight[self._excess] += ends[0] + ends[1]
        factors.difference_weight[:] = self._inverse_pivot * ends[0] * ends[1]

    def eliminate_offsets(self, values: Evaluation) -> None:
        offset = self._duals.offset
        own = (
            offset[self._flows].reshape(2, -1).sum(axis=0)
            - values.residual[self._excess]
            - offset[self._excess]
        )
        self._step = own * self._inverse_pivot
        self.eliminated.offset[:] = offset
        self.eliminated.offset[self._flows] -= (self._weights * self._step).ravel()

    def expand(self, step: Direction) -> None:
        flows = step.x[self._flows].reshape(2, -1)
        step.x[self._excess] = self._step + self._inverse_pivot * (self._weights * flows).sum(axis=0)
        flows -= step.x[self._excess]
