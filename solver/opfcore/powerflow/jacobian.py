"""The Jacobian of (43): its pattern, found once for a network, and its factors.

Each bus has two equations, P + jQ, and two unknowns, dV/V + j dtheta. Where the voltage is held, the
reactive power supplied takes its place as the unknown; where the angle is held, the real power does.
So the pattern is the same for all bus types, and the multipliers of (45) come out for every bus.
Only a voltage that is held from other buses adds entries: its reactive power enters at those.
"""

from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from scipy.sparse import csc_array
from scipy.sparse.linalg import splu

from opfcore.arrays import Bools, Complexes, Floats, Ints
from opfcore.grid.topology import Topology
from opfcore.grid.voltage_control import NO_SHARING, Sharing
from opfcore.linalg.ordering import order_buses
from opfcore.powerflow.equations import BusGraph, State

# A diagonal pivot is kept while it is this share of its column's largest entry, which keeps the
# ordering's sparsity. It is the usual threshold of circuit solvers.
PIVOT_THRESHOLD = 1e-3


class SingularError(ArithmeticError):
    """The Jacobian has no inverse: the point is at or beyond voltage collapse."""


class JacobianPattern(BusGraph):
    """Where each derivative goes in the matrix, with the buses in the order of least fill."""

    def __init__(self, bus_count: int, from_bus: Ints, to_bus: Ints) -> None:
        super().__init__(bus_count, from_bus, to_bus)
        self.order = order_buses(bus_count, *np.split(self.near, 2))
        place, order, size = self.order.bus_place, self.order.bus_row, 2 * bus_count
        # From interleaved real and imaginary parts to rows and columns: P meets theta on the diagonal.
        self.rows: Ints = np.column_stack([2 * order, 2 * order + 1]).ravel()
        self.columns: Ints = np.column_stack([2 * order + 1, 2 * order]).ravel()
        self.row_of, self.column_of = np.argsort(self.rows), np.argsort(self.columns)

        # Blocks: each bus's own, then one for each end. Entries: [by theta, by V] x block x [P, Q].
        block_row = np.concatenate([place, place[self.near]])
        block_column = np.concatenate([place, place[self.far]])
        row = 2 * block_row[None, :, None] + np.arange(2)
        column = 2 * block_column[None, :, None] + np.arange(2)[:, None, None]
        keys, self.slot = np.unique((column * size + row).ravel(), return_inverse=True)
        self.indices = (keys % size).astype(np.int32)
        self.indptr = np.searchsorted(keys, np.arange(size + 1) * size).astype(np.int32)

    @staticmethod
    def of(topology: Topology) -> "JacobianPattern":
        return _pattern(len(topology.island), topology.from_bus.tobytes(), topology.to_bus.tobytes())


@lru_cache(maxsize=4)
def _pattern(bus_count: int, from_bus: bytes, to_bus: bytes) -> JacobianPattern:
    """A simulation solves one network thousands of times, and its ordering costs more than a flow."""
    return JacobianPattern(bus_count, np.frombuffer(from_bus, np.int64), np.frombuffer(to_bus, np.int64))


class Jacobian:
    """The matrix for one choice of bus types, with the factors that were made last."""

    def __init__(
        self, pattern: JacobianPattern, holds_vm: Bools, holds_va: Bools, sharing: Sharing = NO_SHARING
    ) -> None:
        self.pattern, self.holds_vm, self.holds_va, self.sharing = pattern, holds_vm, holds_va, sharing
        self.holds_alone = holds_vm.copy()  # the bus's own units give whatever reactive power it takes
        self.holds_alone[sharing.pilot] = False
        self._is_voltage = 1.0 - np.column_stack([holds_vm, holds_va]).ravel()
        self.factorizations = self.iterations = 0
        self.factored_at: State | None = None
        self._factors: Any = None

    def factor(self, state: State) -> None:
        self.factorizations += 1
        self.factored_at = None
        self.__dict__.pop("loss_factors", None)
        matrix = self._assemble(state)
        if not np.isfinite(matrix.data).all():
            raise SingularError
        try:
            # Supernodes are tiny in a grid, and SuperLU is faster when it does not look for them.
            self._factors = splu(matrix, "NATURAL", diag_pivot_thresh=PIVOT_THRESHOLD, relax=1, panel_size=1)
        except RuntimeError as error:
            raise SingularError from error
        self.factored_at = state

    def solve(self, powers: Complexes) -> Complexes:
        """The unknowns' change that makes these further powers leave the buses (43)."""
        return self._solve(powers, self.pattern.rows, "N", self.pattern.column_of)

    def solve_transposed(self, by_unknown: Complexes) -> Complexes:
        """One repeat solution with the transpose, as in (45)."""
        return self._solve(by_unknown, self.pattern.columns, "T", self.pattern.row_of)

    @cached_property
    def loss_factors(self) -> Complexes:
        """The real power that the slack supplies for each unit of load at a bus."""
        return self.solve_transposed(np.where(self.holds_va, -1j, 0))

    def voltage_part(self, unknowns: Complexes) -> Complexes:
        """The unknowns, with zeros in place of those that are powers."""
        return (np.ascontiguousarray(unknowns).view(float) * self._is_voltage).view(complex)

    def reactive_part(self, unknowns: Complexes) -> Floats:
        """The reactive power that follows at each bus."""
        q, (bus, pilot, _, weight) = unknowns.real * self.holds_alone, self.sharing
        q[..., bus] = weight * unknowns.real[..., pilot]
        return q

    def reactive_part_transposed(self, by_bus: Floats) -> Floats:
        by_unknown, (bus, pilot, _, weight) = by_bus * self.holds_alone, self.sharing
        np.add.at(by_unknown.T, pilot, (weight * by_bus[..., bus]).T)
        return by_unknown

    def unshared(self, mismatch: Complexes) -> Complexes:
        """The mismatch, less the reactive power that the groups give at their buses."""
        if len((sharing := self.sharing).bus):
            mismatch = mismatch.copy()
            mismatch.imag[sharing.bus] -= sharing.parts(sharing.levels(mismatch.imag))
        return mismatch

    def _solve(self, right: Complexes, inward: Ints, transpose: str, outward: Ints) -> Complexes:
        parts = np.ascontiguousarray(right, dtype=complex).view(float).take(inward, axis=-1)
        answer: Complexes = self._factors.solve(parts.T, transpose).T.take(outward, axis=-1).view(complex)
        return answer

    def _assemble(self, state: State) -> Any:
        """The entries (44), H + jJ by the angles and N + jL by the voltages."""
        pattern, (own, cross, shunt) = self.pattern, state.terms
        all_cross = pattern.at_buses(cross)
        entries = np.concatenate(
            [
                np.where(self.holds_va, -1, 1j * all_cross),
                -1j * cross * ~self.holds_va[pattern.far],
                np.where(
                    self.holds_vm, -1j * self.holds_alone, 2 * (pattern.at_buses(own) + shunt) + all_cross
                ),
                cross * ~self.holds_vm[pattern.far],
            ]
        )
        data = np.bincount(pattern.slot, entries.view(float), len(pattern.indices))
        size = 2 * pattern.bus_count
        matrix = csc_array((data, pattern.indices.copy(), pattern.indptr.copy()), shape=(size, size))
        if len((sharing := self.sharing).bus):
            places = pattern.row_of[2 * sharing.bus + 1], pattern.column_of[2 * sharing.pilot]
            matrix = matrix - csc_array((sharing.weight, places), shape=(size, size))
        matrix.eliminate_zeros()
        return matrix
