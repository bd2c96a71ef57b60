"""An island's sink s draws b s from many buses, so it is a border of the matrix K.

    K y + b ds = r        b'y + w ds = r_s        ds = (r_s - b'K^-1 r) / (w - b'K^-1 b)

The kernels see s as an injection of nothing. Islands are not coupled, so one solve gives K^-1 b for all.
"""

import numpy as np

from opfcore.arrays import Floats
from opfcore.linalg import ldl
from opfcore.opf.newton.formulation.formulation import Formulation
from opfcore.opf.newton.layout import Direction, Evaluation, Iterate, KktFactors


class SharedSinks:
    def __init__(self, form: Formulation) -> None:
        self._island = form.problem.topology.island[form.order.bus_row].clip(0)  # a dead bus has no share
        self._shares, self._solved = np.zeros(len(self._island)), np.zeros((len(self._island), 4))
        self._inverse_pivot = np.zeros(len(form.problem.topology.reference))

    def add_to_demand(self, form: Formulation, point: Iterate) -> None:
        drawn = form.sink_shares * point.x[form.sinks][self._island]
        form.grid.demand[:, 0] = form.problem.demand.real[form.order.bus_row] + drawn

    def differentiate(self, form: Formulation, point: Iterate, values: Evaluation) -> None:
        values.residual[form.sinks] += self._by_island(form.sink_shares * point.price[:, 0])

    def factorize(self, form: Formulation, factors: KktFactors) -> None:
        self._solved[:] = 0.0
        self._solved[:, 2] = self._shares = form.sink_shares
        ldl.solve(form.order.pattern, factors.blocks, self._solved)
        own = factors.inverse_pivot[form.sinks]
        self._inverse_pivot = own / (1 + own * np.abs(self._by_island(self._shares * self._solved[:, 2])))
        factors.inverse_pivot[form.sinks] = self._inverse_pivot

    def correct(self, form: Formulation, step: Direction) -> None:
        """From K^-1 r, between the solve and its expansion."""
        step.x[form.sinks] -= self._by_island(self._shares * step.bus[:, 2])
        step.bus[:] -= self._solved * (step.x[form.sinks] * self._inverse_pivot)[self._island, None]

    def _by_island(self, values: Floats) -> Floats:
        return np.bincount(self._island, values, len(self._inverse_pivot)).astype(float, copy=False)
