"""Capability curves as straight limits, in per unit."""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from opfcore.arrays import Floats, Ints
from opfcore.model.network import Network

CURVE_ROUNDING = 1e-8  # per unit: a line that only touches the corner of a unit's limits cuts nothing
SLOPE_ROUNDING = 1e-3  # MVAr for each MW: what rounded points make of a straight line


def is_convex(points: Sequence[tuple[float, float, float]]) -> bool:
    """If it is not, a segment's line cuts off some of what the curve allows beyond that segment."""
    if len(points) < 3:
        return True
    steps = np.diff(points, axis=0)
    with np.errstate(all="ignore"):  # points out of order are for the network's checks to name
        return not (np.diff(steps[:, 1:] / steps[:, :1], axis=0) * [-1, 1] > SLOPE_ROUNDING).any()


class CapabilityLines(NamedTuple):
    """sign * q[gen] + slope * p[gen] <= bound"""

    gen: Ints
    sign: Floats
    slope: Floats
    bound: Floats

    @classmethod
    def of(cls, network: Network) -> "CapabilityLines | None":
        """Those that pass inside a unit's box of P and Q limits, or None."""
        gens, base = network.gens, network.base_mva
        rows = []
        for unit, points in enumerate(gens.capability or ()):
            for sign, side in ((-1, 1), (1, 2)):
                for left, right in pairwise(points):
                    slope = -sign * (right[side] - left[side]) / (right[0] - left[0])
                    rows.append((unit, sign, slope, sign * left[side] + slope * left[0]))
                if len(points) == 1:
                    rows.append((unit, sign, 0.0, sign * points[0][side]))
        if not rows:
            return None
        owner, signs, slopes, bound = np.array(rows, dtype=float).T
        gen = owner.astype(np.int64)
        p = np.select([slopes > 0, slopes < 0], [gens.p_max_mw[gen], gens.p_min_mw[gen]], 0.0)
        q = np.where(signs > 0, gens.q_max_mvar[gen], gens.q_min_mvar[gen])
        cuts = signs * q + slopes * p > bound + CURVE_ROUNDING * base
        return cls(gen[cuts], signs[cuts], slopes[cuts], bound[cuts] / base) if cuts.any() else None

    def narrow(self, low: Floats, high: Floats, p: Floats) -> tuple[Floats, Floats]:
        """Each unit's reactive limits at this real power."""
        low, high, room = low.astype(float), high.astype(float), self.bound - self.slope * p[self.gen]
        upper = self.sign > 0
        np.maximum.at(low, self.gen[~upper], -room[~upper])
        np.minimum.at(high, self.gen[upper], room[upper])
        return low, high
