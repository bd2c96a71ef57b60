"""The limits that hold after an outage, in per unit, and what counts as exceeding them."""

from typing import NamedTuple

import numpy as np

from opfcore.arrays import Floats, Ints
from opfcore.model.limits import LEAST_TOLERANCE, LIMIT_TOLERANCE, OVERLOAD, FlowValues
from opfcore.problem.problem import Problem
from opfcore.results.security import Excesses, ExcessKind

RATING_TOLERANCE = 5e-4  # share of the rating: above the error of an outage's flow, and below any meter's
# A violation that stands before an outage counts for it only if it grows by this much:
GROWTH_SHARE, GROWTH_VM = 0.01, 0.002  # of the limit on a power; per unit of voltage
VM_PER_SHARE = 0.2  # per unit of voltage that is as near a limit as a whole rating is


class EmergencyLimits(NamedTuple):
    rating: Floats
    vm_min: Floats
    vm_max: Floats

    @classmethod
    def of(cls, problem: Problem) -> "EmergencyLimits":
        network, security = problem.network, problem.settings.security
        first, second = network.branches.rate_mva, network.branches.rate_b_mva
        rating = security.rating_factor * first
        if second is not None:
            rating = np.where((second > first) & (second < np.inf), second, rating)
        if (given := network.branches.rate_emergency_mva) is not None:
            rating = np.where(np.isnan(given), rating, given)
        buses, margin = network.buses, security.voltage_margin_pu
        return cls(rating / network.base_mva, buses.vm_min_pu - margin, buses.vm_max_pu + margin)


def quantities(problem: Problem, flow: FlowValues, p: Floats) -> Floats:
    """Each branch's loading, each bus's voltage, and each slack unit's output; NaN for any other."""
    topology, loading = problem.topology, OVERLOAD.value(flow).reshape(2, -1).max(axis=0)
    live = np.concatenate([topology.live_branch, topology.live_bus, topology.balances])
    return np.where(live, np.concatenate([loading, flow.vm, p]), np.nan)


class Thresholds:
    """Ranges for the `quantities`, each with a row of lower and a row of upper ends.

    One that leaves `allowed` is violated, and one that leaves `listed` is among the excesses. With `near`,
    those are also the ones within that share of a limit.
    """

    def __init__(self, problem: Problem, limits: EmergencyLimits, before: Floats, near: float = 0.0) -> None:
        gens, base = problem.network.gens, problem.network.base_mva
        counts = len(limits.rating), len(limits.vm_min), len(gens)
        self.near = near
        self.first = np.cumsum([0, *counts])  # of each kind's quantities
        self._kind = kind = np.arange(len(counts)).repeat(counts)
        outputs = np.array([gens.p_min_mw, gens.p_max_mw]) / base
        if problem.settings.security.sharing == "slack":
            outputs[:] = [[-np.inf], [np.inf]]
        ratings = [np.full(counts[0], -np.inf), limits.rating]
        self._limits = np.hstack([ratings, [limits.vm_min, limits.vm_max], outputs])

        size, outward = np.abs(np.nan_to_num(self._limits, posinf=0, neginf=0)), np.array([[-1.0], [1.0]])
        is_voltage, is_power = kind == ExcessKind.VOLTAGE, kind == ExcessKind.POWER
        least = np.where(is_power, LIMIT_TOLERANCE, LEAST_TOLERANCE)
        tolerance = np.where(is_voltage, LIMIT_TOLERANCE, np.maximum(RATING_TOLERANCE * size, least))
        growth = np.where(is_voltage, GROWTH_VM, np.maximum(GROWTH_SHARE * size, least))
        stands = outward * (before - self._limits) > tolerance
        self.allowed = np.where(stands, before + outward * growth, self._limits + outward * tolerance)
        room = near * np.where(is_voltage, VM_PER_SHARE, size)
        self.listed = np.where(is_power | (near == 0), self.allowed, self._limits - outward * room)
        places = np.flatnonzero(stands.any(axis=0))
        self.standing = self._table(np.full(len(places), -1), places, before[places])

    def excesses(self, outage: Ints, places: Ints, values: Floats) -> Excesses:
        """Those of these values that are to be listed. `places` are among the `quantities`."""
        low, high = self.listed[:, places]
        listed = (values < low) | (values > high)
        return self._table(outage[listed], places[listed], values[listed])

    def _table(self, outage: Ints, places: Ints, values: Floats) -> Excesses:
        (low, high), (least, most) = self._limits[:, places], self.allowed[:, places]
        kind, is_high = self._kind[places], np.greater(values - high, low - values)
        limit = self._limits[is_high.astype(np.int64), places]
        element, violated = places - self.first[kind], (values < least) | (values > most)
        return Excesses(outage, kind, element, values, limit, is_high, violated)
