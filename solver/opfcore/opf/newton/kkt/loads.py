"""Loads that depend on voltage. The kernels take each bus's demand as constant, so its terms are added here.

Shedding x takes x s(V) off a bus's load. The kernels have s as it was when the matrix was assembled, so
that a step on kept factors is consistent. The column of x has one more entry than theirs,
h = -lambda' ds/dV, at the voltage.
"""

import numpy as np

from opfcore.arrays import Complexes, Floats
from opfcore.opf.newton.formulation.formulation import Formulation
from opfcore.opf.newton.layout import Direction, Evaluation, Iterate, KktFactors


class DependentLoads:
    def __init__(self) -> None:
        self._mixed: Floats = np.empty(0)  # h

    def demand(self, form: Formulation, point: Iterate) -> Complexes:
        """What is to be added to that at one per unit."""
        assert form.dependence
        rise = form.dependence.rise(point.x[form.vm])
        return rise - point.x[form.shed] * _share_change(form, point) if form.regime.priced else rise

    def differentiate(self, form: Formulation, point: Iterate, values: Evaluation) -> None:
        values.bus_residual[:, 1] += _worth(point, _served(form, point)[0])
        if form.regime.priced:
            values.residual[form.shed] -= _worth(point, _share_change(form, point))

    def refresh_shares(self, form: Formulation, point: Iterate) -> None:
        """Before the matrix is assembled."""
        if form.regime.priced:
            form.shed_shares[:] = form.shed_shares_at(point.x[form.vm])

    def add_to_matrix(self, form: Formulation, point: Iterate, factors: KktFactors) -> None:
        assert form.dependence
        slope, curvature = _served(form, point)
        own = _worth(point, curvature)
        if form.regime.priced:
            self._mixed = -_worth(point, form.sheddable(form.dependence.slope(point.x[form.vm])))
            scaled = self._mixed * factors.inverse_pivot[form.shed]
            own, slope = own - scaled * self._mixed, slope + scaled * form.shed_shares
        factors.blocks.reshape(-1, 16)[form.grid.diagonal, 5:8] += np.array([own, slope.real, slope.imag]).T

    def reduce(self, form: Formulation, factors: KktFactors, step: Direction) -> None:
        if form.regime.priced:
            step.bus[:, 1] -= self._mixed * factors.inverse_pivot[form.shed] * step.x[form.shed]

    def before_expanding(self, form: Formulation, step: Direction) -> None:
        if form.regime.priced:
            step.x[form.shed] -= self._mixed * step.bus[:, 1]


def _share_change(form: Formulation, point: Iterate) -> Complexes:
    return form.shed_shares_at(point.x[form.vm]) - form.shed_shares


def _served(form: Formulation, point: Iterate) -> list[Complexes]:
    """The slope and the curvature of the load that is not shed."""
    assert form.dependence
    whole = [form.dependence.slope(point.x[form.vm]), 2 * form.dependence.impedance]
    return (
        [each - point.x[form.shed] * form.sheddable(each) for each in whole] if form.regime.priced else whole
    )


def _worth(point: Iterate, power: Complexes) -> Floats:
    return point.price[:, 0] * power.real + point.price[:, 1] * power.imag
