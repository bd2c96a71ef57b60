"""Every bound and soft limit as one row of the form  c = sign * x[quantity] - bound <= 0.

A row's multiplier z runs from zero up to its cap. Below the cap the limit holds exactly; at the cap
it gives way, and pays that price for its excess. A bound on a control has no cap. A row with a
compliance k has none either: it gives way by c = k z, which is the paper's penalty (20) with s = 1/2k.
"""

from typing import NamedTuple

import numpy as np

from opfcore.arrays import Bools, Floats, Indices, Ints
from opfcore.jit import inlined
from opfcore.opf.newton import tuning
from opfcore.opf.newton.layout import Bounds

NO_CAP = 1e30  # finite, so that a kernel needs no special case


class Rows(NamedTuple):
    quantity: Indices  # its place in x
    sign: Floats
    bound: Floats
    cap: Floats
    compliance: Floats
    gain: Floats  # how much more than a voltage it moves in a step: its weight is held down by that

    def slots(self) -> Ints:
        """A number for each row that stays the same when other rows come and go."""
        return 2 * self.quantity.astype(np.int64) + (self.sign > 0)


@inlined
def give(compliance: float, gain: float, z: float) -> float:
    """The least inverse weight of a row whose multiplier is z."""
    return compliance + gain / (tuning.STIFFNESS + tuning.STIFFNESS_PER_PRICE * z)


class Ranges(NamedTuple):
    """The range of each quantity, and what happens at its ends."""

    low: Floats
    high: Floats
    soft_low: Bools
    soft_high: Bools
    cap: Floats
    compliance: Floats
    gain: Floats

    def bounds(self, variables: int) -> Bounds:
        low = np.where(self.soft_low[:variables], -np.inf, self.low[:variables])
        high = np.where(self.soft_high[:variables], np.inf, self.high[:variables])
        return Bounds(low, high, high - low < tuning.HELD_RANGE)

    def rows(self, held: Bools) -> Rows:
        present = np.stack([self.low > -np.inf, self.high < np.inf])
        present[:, : len(held)] &= ~held
        lower, upper = np.flatnonzero(present[0]), np.flatnonzero(present[1])
        index = np.concatenate([lower, upper])
        soft = np.concatenate([self.soft_low[lower], self.soft_high[upper]])
        margin = soft * (tuning.LEAST_SOFT_RANGE - (self.high - self.low)[index]).clip(0, None) / 2
        compliance = soft * self.compliance[index]
        return Rows(
            quantity=index.astype(np.uint32),
            sign=np.repeat([-1.0, 1.0], [len(lower), len(upper)]),
            bound=np.concatenate([-self.low[lower], self.high[upper]]) + margin,
            cap=np.where(soft & (compliance == 0), self.cap[index], NO_CAP),
            compliance=compliance,
            gain=self.gain[index],
        )
