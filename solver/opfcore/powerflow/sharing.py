"""How units share what the power flow asks of them: an island's real power, and a bus's reactive."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from opfcore.arrays import Bools, Complexes, Floats, Ints
from opfcore.grid.topology import Topology
from opfcore.powerflow.equations import Summation, add_up

UNBOUNDED = 1e4  # per unit: more than any unit gives, and small enough to keep digits in a sum


def piecewise_linear(kinks: Floats, rises: Floats, slope: float, value: float) -> tuple[Floats, Floats]:
    """The sorted kinks and the values of a rising function, from its slope and value up to the first kink."""
    order = kinks.argsort(kind="stable")
    kinks, slopes = kinks[order], np.maximum(slope + rises[order].cumsum()[:-1], 0)
    return kinks, value + np.concatenate([[0], (slopes * (kinks[1:] - kinks[:-1])).cumsum()])


class Pool(NamedTuple):
    """Units of one island that move together, as clip(target + weight * level, low, high)."""

    units: Ints
    target: Floats
    weight: Floats
    low: Floats
    high: Floats

    def outputs(self, gain: Floats, total: float) -> tuple[Floats, bool]:
        """Outputs with gain . outputs as near to `total` as the bounds allow, and whether it is met."""
        if len(self.units) < 2:
            wanted = total / gain
            outputs = np.minimum(np.maximum(wanted, self.low), self.high)
            return outputs, len(outputs) == 1 and outputs[0] == wanted[0]
        low, high = np.maximum(self.low, -UNBOUNDED), np.minimum(self.high, UNBOUNDED)
        levels = np.concatenate([(low - self.target) / self.weight, (high - self.target) / self.weight])
        rate = gain * self.weight
        levels, totals = piecewise_linear(levels, np.concatenate([rate, -rate]), 0.0, float(gain @ low))
        outputs = self.target + self.weight * np.interp(total, totals, levels)
        if total >= totals[-1]:
            return high, False
        if total <= totals[0]:
            return low, False
        return np.minimum(np.maximum(outputs, low), high), True


class Fleet:
    """The units of one topology: where they are, and which way their real power enters the network."""

    def __init__(self, topology: Topology, q_per_p: Floats | None = None) -> None:
        self.bus, self.reference, self.island_of_bus = topology.gen_bus, topology.reference, topology.island
        self.island = np.where(topology.live_gen, topology.island[self.bus], -1)
        self.q_per_p = np.zeros(len(self.bus)) if q_per_p is None else np.nan_to_num(q_per_p)
        self.at_buses = Summation(self.bus, len(topology.island))

    def supply(self, p: Floats, q: Floats) -> Complexes:
        """At each bus. `q` leaves out what follows a dispatchable load's real power."""
        return self.at_buses(p + 1j * (q + self.q_per_p * p))

    def worth(self, prices: Complexes) -> Floats:
        """What a unit of each one's real power is worth at these nodal prices."""
        here = prices[..., self.bus]
        return here.real + here.imag * self.q_per_p

    def pools(self, able: Bools, target: Floats, weight: Floats, low: Floats, high: Floats) -> list[Pool]:
        """The `able` units, island by island."""
        members = [np.flatnonzero(able & (self.island == island)) for island in range(len(self.reference))]
        return [Pool(units, target[units], weight[units], low[units], high[units]) for units in members]

    def by_island(self, values: Floats) -> Floats:
        """The sum of a value of each bus."""
        return add_up(self.island_of_bus + 1, values, len(self.reference) + 1)[1:]


def rebalance(
    p: Floats, gain: Floats, needed: Floats, pools: Sequence[Pool], reserves: Sequence[Pool]
) -> Floats:
    """Raise gain . p in each island by what is `needed`; the reserves move only when the pool is spent."""
    new = p.copy()
    for island, pool in enumerate(pools):
        reserve = reserves[island] if reserves else pool
        total = gain[reserve.units] @ p[reserve.units] + needed[island]
        new[reserve.units] = reserve.target
        new[pool.units] = 0
        rest = gain[reserve.units] @ new[reserve.units]
        new[pool.units], met = pool.outputs(gain[pool.units], total - rest)
        if reserves and not met:
            spent = reserve._replace(target=new[reserve.units])
            new[reserve.units], _ = spent.outputs(gain[reserve.units], total)
    return new


def split_reactive(total: Floats, bus: Ints, low: Floats, high: Floats) -> Floats:
    """Each unit's part of its bus's `total`, such that all stand at the same share of their ranges.

    This is MATPOWER's rule: an infinite limit has a finite stand-in, and with no range the parts are equal.
    """

    def at_bus(values: Floats) -> Floats:
        return add_up(bus, values, len(total))[bus]

    wanted, count = total[bus], at_bus(np.ones(len(bus)))
    size = np.abs(wanted) + at_bus(
        np.abs(np.where(np.isinf(low), 0, low)) + np.abs(np.where(np.isinf(high), 0, high))
    )
    low, high = np.maximum(low, -size), np.minimum(high, size)
    span = at_bus(high - low)
    share = np.divide(high - low, span, out=1 / count, where=span > 0)
    return np.where(count == 1, wanted, low + (wanted - at_bus(low)) * share)
