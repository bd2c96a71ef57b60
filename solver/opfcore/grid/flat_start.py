"""A flat start that allows for taps and phase shifts, so that no flow circulates through them.

With x the angle or ln V of each bus, and d the shift or ln tap of each branch, it minimizes

    sum over branches of |y| (x_from - x_to - d)^2  +  sum over buses of w (x - target)^2
"""

import numpy as np

from opfcore.arrays import Floats
from opfcore.grid.circuit import Circuit
from opfcore.linalg import ldl
from opfcore.linalg.ordering import Ordering

LEAST_WEIGHT = 1e-9  # of a bus: it keeps the normal equations regular


def flat_start(order: Ordering, circuit: Circuit, weights: Floats, targets: Floats) -> tuple[Floats, Floats]:
    """Angles and magnitudes. `weights` and `targets` have a row for each, and all buses are in `order`."""
    count, series, (near, far) = len(order.bus_row), circuit.series[order.branch_row], order.ends.T
    admittance, weights = np.abs(series.real) + np.abs(series.imag), np.maximum(weights, LEAST_WEIGHT)
    coupling = np.bincount(order.slot, admittance, len(order.pattern.column))
    degree = np.bincount(near, admittance, count) + np.bincount(far, admittance, count)
    blocks, right = ldl.empty_blocks(order.pattern), np.zeros((count, 4))
    blocks[:] = 0.0
    diagonals, own = blocks.reshape(-1, 16)[:, ::5], order.pattern.start[:-1]
    diagonals[own] = 1.0  # a block has four unknowns, and two are of no use here
    for k, (drop, target) in enumerate(
        [(circuit.shift, targets[0]), (np.log(circuit.tap), np.log(targets[1]))]
    ):
        diagonals[:, k] = -coupling
        diagonals[own, k] = degree + weights[k]
        driven = admittance * drop[order.branch_row]
        right[:, k] = weights[k] * target + np.bincount(near, driven, count) - np.bincount(far, driven, count)
    ldl.factor(order.pattern, blocks)
    ldl.solve(order.pattern, blocks, right)
    return right[:, 0], np.exp(right[:, 1])
