"""Every bound and soft limit as one row of the form  c = sign * x[quantity] - bound <= 0.

Below its cap, a row's multiplier z holds the limit exactly; at the cap the limit gives way, and pays
that price for its excess. A bound on a control has no cap. Nor has a row with a fixed penalty.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from opfcore.arrays import Bools, Floats, Indices, Ints
from opfcore.jit import inlined
from opfcore.opf.newton import tuning
from opfcore.opf.newton.layout import VariableBounds

NO_CAP = 1e30  # finite, so that a kernel needs no special case
MAX_LAYERS = 2**12  # of ranges, one for each step of a price; it leaves 50 bits for a key


class Inequalities(NamedTuple):
    quantity: Indices  # its place in x
    sign: Floats
    bound: Floats
    cap: Floats
    inverse_penalty: Floats  # k
    gain: Floats  # how much more than a voltage it moves in a step: its weight is held down by that
    strictness: Floats  # its excess counts so many times, where a small limit has a smaller tolerance


@inlined
def regularization(inverse_penalty: float, gain: float, z: float) -> float:
    """k + gain / (w_max + w_price z): the least inverse weight of a row."""
    return inverse_penalty + gain / (tuning.MAX_WEIGHT + tuning.MAX_WEIGHT_PER_PRICE * z)


class QuantityRanges(NamedTuple):
    """The range of each quantity, and what happens at its ends."""

    low: Floats
    high: Floats
    soft_low: Bools
    soft_high: Bools
    cap: Floats
    inverse_penalty: Floats
    gain: Floats
    strictness: Floats

    def only(self, part: slice, low: ArrayLike, high: ArrayLike, cap: ArrayLike) -> "QuantityRanges":
        """Soft limits on one part of the quantities, and none on the rest."""
        columns = np.repeat([[-np.inf], [np.inf], [0.0], [0.0]], len(self.low), axis=1)
        columns[0, part], columns[1, part], columns[2, part] = low, high, cap
        soft = np.ones(len(self.low), dtype=bool)
        return QuantityRanges(
            columns[0], columns[1], soft, soft, columns[2], columns[3], self.gain, self.strictness
        )

    def bounds(self, variables: int) -> VariableBounds:
        low = np.where(self.soft_low[:variables], -np.inf, self.low[:variables])
        high = np.where(self.soft_high[:variables], np.inf, self.high[:variables])
        return VariableBounds(low, high, high - low < tuning.HELD_RANGE)

    def rows(self, held: Bools) -> Inequalities:
        present = np.stack([self.low > -np.inf, self.high < np.inf])
        present[:, : len(held)] &= ~held
        lower, upper = np.flatnonzero(present[0]), np.flatnonzero(present[1])
        index = np.concatenate([lower, upper])
        soft = np.concatenate([self.soft_low[lower], self.soft_high[upper]])
        margin = soft * (tuning.MIN_SOFT_RANGE - (self.high - self.low)[index]).clip(0, None) / 2
        inverse_penalty = soft * self.inverse_penalty[index]
        return Inequalities(
            quantity=index.astype(np.uint32),
            sign=np.repeat([-1.0, 1.0], [len(lower), len(upper)]),
            bound=np.concatenate([-self.low[lower], self.high[upper]]) + margin,
            cap=np.where(soft & (inverse_penalty == 0), self.cap[index], NO_CAP),
            inverse_penalty=inverse_penalty,
            gain=self.gain[index],
            strictness=self.strictness[index],
        )


def stacked_rows(layers: list[QuantityRanges], held: Bools, keys: Ints) -> tuple[Inequalities, Ints]:
    """The rows of all, and from the quantities' keys a number for each that stays when others come and go."""
    each = [layer.rows(held) for layer in layers]
    rows = Inequalities(*map(np.concatenate, zip(*each, strict=True))) if len(each) > 1 else each[0]
    layer = np.repeat(np.arange(len(each)), [len(part.sign) for part in each])
    return rows, 2 * (keys[rows.quantity] * MAX_LAYERS + layer) + (rows.sign > 0)
