"""Kernels that add readings up to measurements, and share an estimated measurement out again.

A bus's injection is the sum of its units' and its load's readings. A voltage or a flow has one reading.
"""

from typing import NamedTuple

import numpy as np

from opfcore.arrays import Bools, Floats, Indices
from opfcore.jit import kernel

LEAST_VARIANCE = 1e-14  # per unit squared: a weight beyond this is lost in rounding


class Points(NamedTuple):
    """Each thing that a meter may read, in users' units."""

    row: Indices  # the measurement that it is a part of
    coefficient: Floats  # what it adds to that, for each of its units; zero if it is out of service
    exists: Bools  # else it is zero unless there is a reading
    value: Floats  # NaN for no reading
    sigma: Floats
    dropped: Bools
    prior: Floats  # its last value
    prior_variance: Floats  # per unit squared, as a pseudo-measurement


@kernel
def add_up(
    points: Points,
    pseudo: Bools,
    unweighed: Floats,
    unknown: Bools,
    z: Floats,
    variance: Floats,
    spare: Floats,
) -> bool:
    """Says whether `unknown` has changed: the measurements of which a part has no reading.

    Those that are `pseudo` take their parts' last values. The others take the variance `unweighed`.
    `spare` is the variance of a measurement's unknown parts.
    """
    for at in range(len(z)):
        z[at] = variance[at] = spare[at] = 0.0
    for k in range(len(points.row)):
        at, coefficient, value = points.row[k], points.coefficient[k], points.value[k]
        if coefficient == 0:
            continue
        if value == value and not points.dropped[k]:
            z[at] += coefficient * value
            variance[at] += max((coefficient * points.sigma[k]) ** 2, LEAST_VARIANCE)
        elif points.exists[k] or points.dropped[k]:
            z[at] += coefficient * points.prior[k]
            spare[at] += points.prior_variance[k]
    changed = False
    for at in range(len(z)):
        is_unknown = spare[at] > 0
        changed |= is_unknown != unknown[at]
        unknown[at] = is_unknown
        if pseudo[at]:
            variance[at] += spare[at]
        elif is_unknown:
            z[at], variance[at] = np.nan, unweighed[at]
    return changed


@kernel
def share_out(
    points: Points, h: Floats, variance: Floats, spare: Floats, gap: Floats, estimate: Floats
) -> None:
    """A measurement's residual goes to its unknown parts, or else to its readings, by their variances."""
    for at in range(len(h)):
        gap[at] = h[at]
    for k in range(len(points.row)):
        value = points.value[k]
        is_read = value == value and not points.dropped[k]
        estimate[k] = value if is_read else points.prior[k] if points.exists[k] or points.dropped[k] else 0.0
        gap[points.row[k]] -= points.coefficient[k] * estimate[k]
    for k in range(len(points.row)):
        at, coefficient, value = points.row[k], points.coefficient[k], points.value[k]
        if coefficient == 0:
            continue
        if value == value and not points.dropped[k]:
            if spare[at] == 0:
                own = max((coefficient * points.sigma[k]) ** 2, LEAST_VARIANCE)
                estimate[k] += gap[at] * own / (variance[at] * coefficient)
        elif points.exists[k] or points.dropped[k]:
            estimate[k] += gap[at] * points.prior_variance[k] / (spare[at] * coefficient)
