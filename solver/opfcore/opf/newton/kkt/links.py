"""Eliminates the injections that links join, a connected set of them at a time.

    [ D   A' ] [ dx ]   [ r + B' dlambda ]      D: their pivots      B: what they inject
    [ A  -C  ] [ m  ] = [ s              ]      C: each link's inverse weight      m: its multiplier's step

With G the upper left part of that matrix's inverse, K loses B G B'. The kernels see these injections as held.
"""

import numpy as np
from scipy.sparse import block_array, coo_array
from scipy.sparse.csgraph import connected_components

from opfcore.arrays import Floats
from opfcore.linalg.ordering import blocks_between
from opfcore.opf.newton import tuning
from opfcore.opf.newton.formulation.formulation import Formulation
from opfcore.opf.newton.formulation.links import Links
from opfcore.opf.newton.kkt.matrix import HELD_WEIGHT
from opfcore.opf.newton.layout import Direction, Duals, Evaluation, Iterate, KktFactors


class LinkedInjections:
    def __init__(self, form: Formulation, links: Links, last: "LinkedInjections | None") -> None:
        self._form, self._links = form, links
        self.members = np.unique(links.matrix.indices)  # their places in x
        self.held = form.bounds.held.copy()  # for the kernels
        self.held[self.members] = True
        self._matrix = links.matrix[:, self.members]
        self._transposed = self._matrix.T.tocsr()
        self._bus = form.injections.bus[self.members - form.powers.start].astype(np.int64)
        self._share = form.injections.share[self.members - form.powers.start]
        self._price_places = 4 * self._bus[:, None] + [2, 3]  # among the buses' unknowns
        count = len(links.constant)
        self.price = np.zeros(count)  # the equations' multipliers
        if last and len(last.price) == count:
            self.price[:] = last.price * links.is_equation
        self._inverse_weight, self._solved = np.zeros(count), np.zeros(len(self.members) + count)
        self._lay_out_inverse()
        self._find_blocks()

    def _lay_out_inverse(self) -> None:
        """Sets of one size are inverted together."""
        whole = block_array([[None, self._transposed], [self._matrix, None]], format="csr")
        label = connected_components(whole, directed=False)[1]
        ranked, sizes = np.argsort(label, kind="stable"), np.bincount(label)[label]
        self._sets, entries = [], []
        for size in np.unique(sizes):
            nodes = ranked[sizes[ranked] == size].reshape(-1, size)
            entries.append([np.repeat(nodes, size, axis=1).ravel(), np.tile(nodes, size).ravel()])
            self._sets.append((nodes, whole[tuple(entries[-1])].reshape(-1, size, size)))
        rows, columns = np.concatenate(entries, axis=1)
        self._inverse = coo_array((np.zeros(len(rows)), (rows, columns)), shape=whole.shape)

    def _find_blocks(self) -> None:
        """Where each entry of G lands in the upper triangle of K, and times what."""
        one, other = self._inverse.coords
        entry = np.flatnonzero(np.maximum(one, other) < len(self.members))
        entry = entry[self._bus[one[entry]] <= self._bus[other[entry]]]
        one, other = one[entry], other[entry]
        block = blocks_between(self._form.order.pattern, self._bus[one], self._bus[other]).astype(np.int64)
        products = self._share[one, :, None] * self._share[other, None, :]
        at, row, column = np.nonzero(products)
        self._entry, self._product = entry[at], products[at, row, column]
        self._target = 16 * block[at] + 4 * (2 + row) + 2 + column

    def evaluate(self, point: Iterate) -> float:
        """Returns the equations' worst mismatch."""
        values = point.x[self._form.linked] = self._matrix @ point.x[self.members] + self._links.constant
        return float(np.abs(values * self._links.is_equation).max())

    def differentiate(self, values: Evaluation, duals: Duals) -> None:
        values.residual[self.members] += self._transposed @ (self.price + duals.multiplier[self._form.linked])

    def invert(self, point: Iterate, values: Evaluation, duals: Duals, damping: float) -> None:
        form, members = self._form, self.members
        level = 1 + np.abs(point.price[self._bus]).sum(axis=1)
        pivot = np.maximum(values.curvature[members], 0.0) + duals.weight[members] + damping * level
        weight = np.where(self._links.is_equation, tuning.EQUATION_WEIGHT, duals.weight[form.linked])
        self._inverse_weight = 1 / np.maximum(weight, 1 / HELD_WEIGHT)
        diagonal = np.append(np.where(form.bounds.held[members], HELD_WEIGHT, pivot), -self._inverse_weight)
        for nodes, matrices in self._sets:
            np.einsum("kii->ki", matrices)[:] = diagonal[nodes]
        self._inverse.data = np.concatenate([np.linalg.inv(matrices).ravel() for _, matrices in self._sets])

    def add_to_matrix(self, factors: KktFactors) -> None:
        np.subtract.at(factors.blocks, self._target, self._product * self._inverse.data[self._entry])

    def response(self, right: Floats) -> Floats:
        """G times one or more columns, which have a row for each member."""
        padded = np.zeros((len(self._solved), *right.shape[1:]))
        padded[: len(right)] = right
        return np.asarray(self._inverse @ padded)[: len(right)]

    def reduce(self, point: Iterate, duals: Duals, step: Direction) -> None:
        """After the kernel's, which has left r in `step.x`."""
        linked = self._form.linked
        right = np.where(
            self._links.is_equation, point.x[linked], self._inverse_weight * duals.offset[linked]
        )
        self._solved = self._inverse @ np.append(step.x[self.members], -right)
        np.add.at(step.bus.ravel(), self._price_places, self._share * self._solved[: len(self.members), None])

    def expand(self, step: Direction) -> None:
        right, count = np.zeros(len(self._solved)), len(self.members)
        right[:count] = (self._share * step.bus.ravel()[self._price_places]).sum(axis=1)
        self._solved += self._inverse @ right
        step.x[self.members] = self._solved[:count]
        step.x[self._form.linked] = self._matrix @ self._solved[:count]

    def advance(self, dual: float) -> None:
        self.price += dual * self._solved[len(self.members) :] * self._links.is_equation

    def optimality_gap(self, values: Evaluation, relaxation: Floats) -> float:
        residual = values.residual[self.members] / np.sqrt(relaxation[self.members])
        return abs(float(residual @ self.response(residual)))
