"""An island's sink s draws b s from many buses, so it is a column of the border: b'y + w ds = r_s.

The kernels see s as an injection of nothing.
"""

import numpy as np

from opfcore.arrays import Floats
from opfcore.opf.newton.formulation.formulation import Formulation
from opfcore.opf.newton.kkt.border import Border, Columns
from opfcore.opf.newton.layout import Direction, Evaluation, Iterate, KktFactors


class SharedSinks:
    def __init__(self, form: Formulation) -> None:
        islands, island = (
            np.array(sorted(form.regime.surplus)),
            form.problem.topology.island[form.order.bus_row],
        )
        self._places = form.sinks.start + islands
        self.buses = np.flatnonzero(np.isin(island, islands) & (form.sink_shares > 0))
        self._sink, self._share = np.searchsorted(islands, island[self.buses]), form.sink_shares[self.buses]

    def add_to_demand(self, form: Formulation, point: Iterate) -> None:
        form.grid.demand[self.buses, 0] += self._share * point.x[self._places[self._sink]]

    def differentiate(self, point: Iterate, values: Evaluation) -> None:
        paid = self._share * point.price[self.buses, 0]
        values.residual[self._places] += np.bincount(self._sink, paid, len(self._places))

    def columns(self, border: Border, factors: KktFactors) -> Columns:
        entries = border.empty_columns(len(self._places))
        entries[border.rows_of(self.buses) + 2, self._sink] = self._share
        self._pivot = 1 / factors.inverse_pivot[self._places]
        return Columns(entries, -self._pivot)

    def right_side(self, step: Direction) -> Floats:
        """From the step that leaves the border out."""
        return self._pivot * step.x[self._places]

    def expand(self, step: Direction, solved: Floats) -> None:
        step.x[self._places] = solved
