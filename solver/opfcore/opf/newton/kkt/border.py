"""A few columns A' that span distant buses, as a border of the matrix K, solved by its Schur complement.

    [ K   A' ] [ y ]   [ r ]        S = C + A K^-1 A'
    [ A  -C  ] [ m ] = [ s ]        m = S^-1 (A K^-1 r - s)        y = K^-1 (r - A' m)

Here K is the whole matrix, with its injections and devices. So a step is two ordinary solves, and K^-1 A'
is not kept.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack
from scipy.sparse import csr_array

from opfcore.arrays import Floats, Indices, Ints
from opfcore.grid.devices import DeviceKind
from opfcore.linalg.ldl_columns import solve_columns
from opfcore.opf.newton.formulation.formulation import Formulation
from opfcore.opf.newton.kkt.links import LinkedInjections
from opfcore.opf.newton.layout import Direction, Evaluation, KktFactors


class Columns(NamedTuple):
    """Each has a row for each of the border's `unknowns`, and then for each of its `variables`."""

    entries: Floats
    diagonal: Floats  # C: positive for a coupling row, and negative for a variable


class Border:
    """Its columns may have entries at `buses`, and at the units' powers and the devices."""

    def __init__(self, form: Formulation, buses: Ints, has_variables: bool) -> None:
        injections = np.arange(form.real.start, form.delivered.stop if has_variables else 0)
        devices = np.arange(form.devices.start, form.devices.stop if has_variables else 0)
        at, share = form.injections.bus[: len(injections)], form.injections.share[: len(injections)]
        place, is_shunt = form.device_arrays.place, form.device_arrays.kind == DeviceKind.SHUNT
        ends = np.repeat(place[:, None], 2, axis=1)
        ends[~is_shunt] = form.grid.ends[place[~is_shunt]]
        ends = ends[: len(devices)]
        self.buses = np.unique(np.concatenate([buses, at, ends.ravel()]).astype(np.int64))
        self.unknowns = (4 * self.buses[:, None] + np.arange(4)).ravel()
        self.variables = np.append(injections, devices)
        self._injections = len(injections)
        rows, columns = self.rows_of(at)[:, None] + [2, 3], np.repeat(np.arange(len(at)), 2)
        self._injected = csr_array((share.ravel(), (rows.ravel(), columns)), (len(self.unknowns), len(at)))
        self._device_rows = (self.rows_of(ends)[..., None] + np.arange(4)).reshape(-1, 8)

    def rows_of(self, buses: Ints | Indices) -> Ints:
        """In a column: that of each one's angle, which its voltage and its two prices follow."""
        return 4 * np.searchsorted(self.buses, buses)

    def rows_of_variables(self, places: Ints) -> Ints:
        return len(self.unknowns) + self.variables.searchsorted(places)

    def empty_columns(self, count: int) -> Floats:
        return np.zeros((len(self.unknowns) + len(self.variables), count))

    def factorize(
        self,
        form: Formulation,
        factors: KktFactors,
        links: LinkedInjections | None,
        columns: Columns,
        room: int,
    ) -> bool:
        """Whether the whole has the inertia of a minimum, if K has `room` negative eigenvalues too few.

        It overwrites the columns.
        """
        entries, diagonal = columns
        # Each positive eigenvalue of S is a negative one more.
        allowed = room + np.count_nonzero(diagonal > 0)
        if allowed < 0:
            return False
        # Most rows are zero: of a bus's four unknowns, a coupling row has only the voltage.
        is_used = np.asarray(entries.any(axis=1))
        self._entries, self._used_unknowns = entries[is_used], self.unknowns[is_used[: len(self.unknowns)]]
        self._used_variables = self.variables[is_used[len(self.unknowns) :]]
        reduced, schur = self._eliminate_variables(form, factors, links, entries)
        used = np.flatnonzero(reduced.any(axis=1))
        solved = solve_columns(form.order.pattern, factors.blocks, self.buses, reduced)
        schur += reduced[used].T @ solved[used] + np.diag(diagonal)
        self._scale = 1 / np.sqrt(np.maximum(np.abs(schur.diagonal()), np.abs(diagonal)))
        schur *= self._scale * self._scale[:, None]
        if not np.isfinite(schur).all():
            return False
        if allowed < len(schur) and np.count_nonzero(np.linalg.eigvalsh(schur) > 0) > allowed:
            return False
        *self._lu, singular = lapack.dgetrf(schur)
        return not singular

    def _eliminate_variables(
        self, form: Formulation, factors: KktFactors, links: LinkedInjections | None, entries: Floats
    ) -> tuple[Floats, Floats]:
        """The columns as the buses see them, and the part of S that the variables' own pivots make."""
        reduced, own = entries[: len(self.unknowns)], entries[len(self.unknowns) :]
        if not len(own):
            return reduced, np.zeros((reduced.shape[1],) * 2)
        devices, partner = own[self._injections :], form.device_arrays.partner
        devices[partner >= 0] -= factors.link[partner >= 0, None] * devices[partner[partner >= 0]]
        moved = factors.inverse_pivot[self.variables, None] * own
        if links:
            members = links.members - form.real.start
            moved[members] = links.response(own[members])
        reduced += self._injected @ moved[: self._injections]
        if devices.any():
            pull = factors.coupling[..., None] * moved[self._injections :, None]
            np.subtract.at(reduced, self._device_rows, pull)
        used = np.flatnonzero(own.any(axis=1))
        return reduced, own[used].T @ moved[used]

    def products(self, step: Direction) -> Floats:
        """A y, for a step y."""
        return (
            np.concatenate([step.bus.take(self._used_unknowns), step.x[self._used_variables]]) @ self._entries
        )

    def solve(self, step: Direction, right: Floats) -> Floats:
        """m, from the step K^-1 r and from s."""
        scaled = self._scale * (self.products(step) - right)
        return np.asarray(self._scale * lapack.dgetrs(*self._lu, scaled)[0])

    def loaded(self, values: Evaluation, solved: Floats) -> Evaluation:
        """The conditions with A' m added, for the second solve."""
        pull, of_buses, of_others = self._entries @ solved, values.bus_residual.copy(), values.residual.copy()
        of_buses.ravel()[self._used_unknowns] += pull[: len(self._used_unknowns)]
        of_others[self._used_variables] += pull[len(self._used_unknowns) :]
        return values._replace(bus_residual=of_buses, residual=of_others)
