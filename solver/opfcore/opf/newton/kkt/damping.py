"""The problem's `Damping`, as a term of the objective. A cost curve with corners has it on each segment."""

import numpy as np

from opfcore.opf.newton.formulation.formulation import Formulation
from opfcore.opf.newton.layout import Evaluation, Iterate
from opfcore.problem.coupling import Damping


class DampedControls:
    def __init__(self, form: Formulation, damping: Damping) -> None:
        self.damping, (variables, controls) = damping, form.control_variables
        centre = np.zeros(form.variables)
        centre[variables] = damping.centre[controls]
        table = form.table
        centre[form.powers] = (centre[form.powers] - table.offset).clip(table.low, table.high)
        is_damped = damping.weight[controls] > 0
        self._variables, self._centre = variables[is_damped], centre[variables[is_damped]]
        self._weight = damping.weight[controls[is_damped]] / form.price_scale

    def clear(self, values: Evaluation) -> None:
        """Before the kernel evaluates, since that writes only the injections' terms anew."""
        values.slope[self._variables] = values.curvature[self._variables] = 0.0

    def add(self, point: Iterate, values: Evaluation) -> float:
        """Returns its part of the objective."""
        move = point.x[self._variables] - self._centre
        values.slope[self._variables] += 2 * self._weight * move
        values.curvature[self._variables] += 2 * self._weight
        return float(self._weight @ move**2)
