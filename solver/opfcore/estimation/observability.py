"""What a set of meters determines, whatever they read.

It is judged as usual on the decoupled, lossless network at a flat state, with meters of equal weight. Every
reading is zero, and every unknown injection is given a random value with almost no weight. What the estimate
keeps of those values is not determined.
"""

from functools import cached_property

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from opfcore.arrays import Bools, Floats
from opfcore.estimation.energized import Energized
from opfcore.estimation.least_squares import LeastSquares

# Together these call a quantity undetermined if it would have 250 times the meters' error.
PROBE_VARIANCE, PASSES, KEPT = 1e6, 4, 1e-5
ADMITTANCE_RANGE = 5.0  # either side of the median: a jumper must not look like a hole in the matrix
CRITICAL_SHARE = 1e-4  # of a reading's error that shows in its residual


class Observability:
    def __init__(self, grid: Energized, unknown: Bools) -> None:
        """`unknown` has the measurements that lack a reading."""
        self._grid, self._unknown, count = grid, unknown.reshape(-1, 4).copy(), len(grid.ports.live)
        self._island = grid.topology.island[grid.order.bus_row]
        self._references = grid.order.bus_place[grid.topology.reference]
        self.pseudo = np.zeros_like(unknown)  # the measurements that must take their last values
        self.unobservable = np.zeros(count, dtype=bool)  # of each bus, in the kernels' order
        buses = self._unknown[:count]
        voltages, p, q = (self._in_islands(flags) for flags in (~buses[:, 1], buses[:, 2], buses[:, 3]))
        self._without_voltage = self._references[voltages == 0]
        # A power flow with one slack in each island needs no test, nor do flows that reach every bus.
        if len(self._without_voltage) or not (
            ((p <= 1).all() or self._flows_span(0)) and ((q <= 1).all() or self._flows_span(1))
        ):
            self._probe()

    @cached_property
    def unchecked(self) -> Bools:
        """The measurements that are critical, and those that are unknown."""
        if (model := self._model()) is None:
            return np.ones_like(self.pseudo)
        return self._unknown.ravel() | (model.variances()[0] < CRITICAL_SHARE)

    def _in_islands(self, flags: Bools) -> np.ndarray:
        return np.bincount(self._island[flags & (self._island >= 0)], minlength=len(self._references))

    def _flows_span(self, column: int) -> bool:
        flows, ports = self._unknown[len(self._island) :], self._grid.ports
        live, read = ports.branch[:, 1] != 0, ~(flows[:, column] & flows[:, column + 2])
        return bool((read | ~live).all())

    def _model(self) -> LeastSquares | None:
        ports, count = self._grid.ports, len(self._island)
        size = np.abs(ports.branch[:, 1])
        if (live := size > 0).any():
            size = live * (size / np.median(size[live])).clip(1 / ADMITTANCE_RANGE, ADMITTANCE_RANGE)
        lossless = ports._replace(
            branch=np.outer(size, [1j, -1j, -1j, 1j]), shunt=np.zeros(count, dtype=complex)
        )
        model = LeastSquares(lossless, self._grid.order.pattern)
        variance = model.variance.reshape(-1, 4)
        variance[:] = np.where(self._unknown, np.inf, 1.0)
        variance[:count, 0] = np.inf
        variance[:count, 2:] = np.minimum(variance[:count, 2:], PROBE_VARIANCE)
        variance[self._references, 0], variance[self._without_voltage, 1] = 1.0, PROBE_VARIANCE
        model.state[:, 1] = ports.live
        model.evaluate()
        return model if model.factor() else None

    def _probe(self) -> None:
        topology, count, pseudo = self._grid.topology, len(self._island), self.pseudo.reshape(-1, 4)
        if (model := self._model()) is None:
            self.unobservable, pseudo[:count, 2:] = self._grid.ports.live, self._unknown[:count, 2:]
            return
        probed, values = np.flatnonzero(model.variance == PROBE_VARIANCE), np.zeros_like(model.z)
        values[probed] = np.random.default_rng(0).normal(size=len(probed))
        for _ in range(PASSES):
            values[probed] -= PROBE_VARIANCE * model.response(values)[probed]
            if np.abs(values).max() < KEPT / PROBE_VARIANCE**0.5:
                return
        self.pseudo[:] = np.abs(values) > KEPT
        floating = np.abs(model.step[:, 1]) > KEPT
        held = self._grid.order.bus_place[topology.gen_bus[topology.holds_voltage]]
        pseudo[held, 1] |= floating[held] & self._unknown[held, 1]
        self.unobservable = self._grid.ports.live & (floating | self._adrift(model.step[:, 0]))

    def _adrift(self, angle: Floats) -> Bools:
        """The buses whose angle is not tied to the largest part of their island that the readings join."""
        ends, count = self._grid.ports.ends, len(angle)
        tied = ends[(self._grid.ports.branch[:, 1] != 0) & (np.abs(np.diff(angle[ends])[:, 0]) <= KEPT)]
        part = connected_components(coo_array((np.ones(len(tied)), tied.T), (count, count)), directed=False)[
            1
        ]
        size = np.bincount(part)[part].astype(float)
        size[self._references] += 0.5
        ranked = np.lexsort((-size, self._island))
        islands, first = np.unique(self._island[ranked], return_index=True)
        return np.abs(angle - angle[ranked[first]][np.searchsorted(islands, self._island)]) > KEPT
