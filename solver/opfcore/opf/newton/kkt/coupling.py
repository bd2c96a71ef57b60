"""Limited quantities that span distant buses: interfaces, and then the problem's coupling rows.

Each is a column a of the border, its gradient, with C = 1 / weight. An interface's curvature is that of its
branches' flows, which the kernels add at `flow_price`. A circle is a flow as in `layout.py`. Its curvature
is z / max(|s|, rating) across the radius, and within the rating along it too; so one that is pressed on has
a second column.
"""

from typing import NamedTuple

import numpy as np

from opfcore.arrays import Bools, Complexes, Floats
from opfcore.grid.devices import DeviceKind
from opfcore.jit import kernel
from opfcore.opf.newton import tuning
from opfcore.opf.newton.formulation.formulation import Formulation
from opfcore.opf.newton.kkt.border import Border, Columns
from opfcore.opf.newton.layout import Direction, Duals, Evaluation, Iterate


class _RowShapes(NamedTuple):
    """Of each of the problem's rows, at the point."""

    radial: Floats  # the cosines and the sines of the direction of s
    slope: Floats  # of the quantity, along that
    scale: Floats  # a circle's curvature across it, for a multiplier of one


@kernel
def _measure_rows(
    constant: Complexes, parts: Floats, is_circle: Bools, high: Floats, shape: _RowShapes, quantity: Floats
) -> None:
    radial, slope, scale = shape
    for row in range(len(high)):
        p, q = constant[row].real + parts[row], constant[row].imag + parts[len(high) + row]
        size, rate = np.sqrt(p * p + q * q), high[row]
        radial[0, row], radial[1, row] = (p / size, q / size) if is_circle[row] and size > 0 else (1.0, 0.0)
        if not is_circle[row]:
            quantity[row], slope[row], scale[row] = p, 1.0, 0.0
        elif size < rate:
            quantity[row], slope[row], scale[row] = size * size / (2 * rate), size / rate, 1 / rate
        else:
            quantity[row], slope[row], scale[row] = size - rate / 2, 1.0, 1 / size


class CoupledQuantities:
    def __init__(self, form: Formulation) -> None:
        self._form, order, count = form, form.order, form.coupled.stop - form.coupled.start
        # Of each term of an interface:
        self._interface, self._branch, self._sign = np.empty(0, np.int64), np.empty(0, np.int64), np.empty(0)
        if (signs := form.problem.topology.interface_signs) is not None:
            terms = signs.tocoo()
            self._interface, self._branch, self._sign = terms.row, order.branch_place[terms.col], terms.data
        # The variables that the rows depend on, voltages first, and each one's column of the slopes.
        self._variables = self._columns = np.empty(0, np.int64)
        if rows := form.problem.coupling:
            variables, controls = form.control_variables
            is_used = np.isin(controls, rows.controls)
            self._variables, self._columns = variables[is_used], rows.controls.searchsorted(controls[is_used])
        self._voltages, self._others = np.split(self._variables, [self._variables.searchsorted(form.vm.stop)])
        self.buses = np.append(form.grid.ends[self._branch], self._voltages)
        self._rows = slice(form.interfaces.stop - form.coupled.start, count)  # the problem's, among these
        self._length = np.ones(count)  # of each one's gradient, in multiples of its column
        own = count - self._rows.start
        self._shape = _RowShapes(np.empty((2, own)), np.empty(own), np.empty(own))
        self._slopes_of: Complexes | None = None  # that `_parts` has the real and then the imaginary parts of

    def evaluate(self, point: Iterate, values: Evaluation) -> None:
        form, x = self._form, point.x
        if len(values.flow_price):
            x[form.interfaces] = np.bincount(
                self._interface, self._sign * values.flow[self._branch, 0], self._rows.start
            )
        if rows := form.problem.coupling:
            u = np.bincount(self._columns, x[self._variables], len(rows.controls))
            if (links := form.problem.dc_links) and not form.pieces.lines:
                first = form.control_places.dc.start
                u[rows.controls >= first] = links.schedule[rows.controls[rows.controls >= first] - first]
            if rows.slope is not self._slopes_of:
                self._slopes_of, self._parts = rows.slope, np.concatenate([rows.slope.real, rows.slope.imag])
            value = rows.constant, self._parts @ u
            _measure_rows(*value, rows.is_circle, rows.high, self._shape, x[form.coupling_rows])

    def price_flows(self, values: Evaluation, duals: Duals) -> None:
        """Before the kernels differentiate."""
        if count := len(values.flow_price):
            prices = self._sign * duals.multiplier[self._form.interfaces][self._interface]
            values.flow_price[:] = np.bincount(self._branch, prices, count)

    def differentiate(self, values: Evaluation, duals: Duals) -> None:
        form = self._form
        if form.problem.coupling:
            by_parts = duals.multiplier[form.coupling_rows] * self._shape.slope * self._shape.radial
            pull = (by_parts.ravel() @ self._parts)[self._columns]
            values.bus_residual[self._voltages, 1] += pull[: len(self._voltages)]
            values.residual[self._others] += pull[len(self._voltages) :]

    def columns(self, border: Border, point: Iterate, values: Evaluation, duals: Duals) -> Columns:
        """One for each quantity, and then the circles' second ones."""
        form, weight = self._form, duals.weight[self._form.coupled].copy()
        if rows := form.problem.coupling:
            radial, slope, scale = self._shape
            curvature = duals.multiplier[form.coupling_rows] * scale
            is_pressed, self._length[self._rows] = curvature > tuning.MIN_CIRCLE_CURVATURE, slope
            weight[self._rows] = weight[self._rows] * slope**2 + curvature * (slope < 1)
            weight = np.append(weight, curvature[is_pressed])
        entries = border.empty_columns(len(weight))
        if rows:
            turned = (radial[0] - 1j * radial[1])[:, None] * rows.slope
            by_control = np.concatenate([turned.real, turned.imag[is_pressed]]).T
            places = np.append(border.rows_of(self._voltages) + 1, border.rows_of_variables(self._others))
            entries[places, self._rows.start :] = by_control[self._columns]
        if len(self._branch):
            self._add_interfaces(entries, border, point, values)
        self._inverse_weight = 1 / np.maximum(weight, tuning.MIN_ROW_WEIGHT)
        return Columns(entries, self._inverse_weight)

    def _add_interfaces(self, entries: Floats, border: Border, point: Iterate, values: Evaluation) -> None:
        """The derivatives of P_from; see `branch.py`."""
        grid, devices, k, column = self._form.grid, self._form.device_arrays, self._branch, self._interface
        (g, b, g_from), (c, s), (f, t) = grid.admittance[k, :3].T, values.cross[k].T, grid.ends[k].T
        ratio, cross = grid.setting[k, 0], -g * c - b * s
        by_angle, by_log_u = g * s - b * c, 2 * g_from * (point.x[f] * ratio) ** 2 + cross
        near, far = border.rows_of(f), border.rows_of(t)
        slopes = np.array([by_angle, -by_angle, by_log_u / point.x[f], cross / point.x[t]])
        np.add.at(entries, (np.array([near, far, near + 1, far + 1]), column), self._sign * slopes)
        for kind, slope in (DeviceKind.TAP, -by_log_u * ratio), (DeviceKind.SHIFTER, -by_angle):
            if len(these := np.flatnonzero(devices.kind == kind)):
                row = np.zeros(len(grid.slot), np.int64)  # counted from the end, where the devices are
                row[devices.place[these]] = these - len(devices.kind)
                entries[row[k], column] += self._sign * slope * (row[k] < 0)

    def right_side(self, duals: Duals) -> Floats:
        """s = -C offset, so that m is the step of the multiplier."""
        self._right = np.zeros(len(self._inverse_weight))
        self._right[: len(self._length)] = duals.offset[self._form.coupled] * self._length
        self._right *= -self._inverse_weight
        return self._right

    def expand(self, border: Border, step: Direction, solved: Floats) -> None:
        """a'y = C m + s. A large weight would multiply the rounding in a'y, and a small one that in m."""
        by_multiplier = self._inverse_weight * solved + self._right
        change = np.where(self._inverse_weight < 1, by_multiplier, border.products(step)[-len(solved) :])
        step.x[self._form.coupled] = self._length * change[: len(self._length)]
