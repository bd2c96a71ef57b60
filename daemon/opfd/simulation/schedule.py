"""Lays the profiles along the ticks: each bus's load and each unit's available power, before events."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from opfcore import InputError, Network
from opfd.simulation.profile import Profile, Series

Floats = NDArray[np.float64]

NARROWEST_FIRST = ("gen", "bus", "area", "system")
DEFAULT_TICK_S = 1.0


class Scheduled(NamedTuple):
    p_load_mw: Floats
    q_load_mvar: Floats
    p_max_mw: Floats


class _Level(NamedTuple):
    """The series of one scope, which drive separate elements."""

    columns: NDArray[np.intp]  # of the profiles, side by side
    in_mw: NDArray[np.bool_]
    rows: NDArray[np.intp]  # of every element within these series,
    owner: NDArray[np.intp]  # the series that it is within,
    free: NDArray[np.bool_]  # and whether it is left to that series by the narrower ones


class Schedule:
    def __init__(
        self, network: Network, profiles: list[Profile], repeats: list[bool], tick_s: float | None
    ) -> None:
        self._network, self._profiles, self._repeats = network, profiles, repeats
        timed = [profile.times.values for profile in profiles if not profile.times.in_ticks]
        spacings = [float(np.median(np.diff(times))) for times in timed if len(times) > 1]
        self.tick_s = tick_s or min(spacings, default=DEFAULT_TICK_S)
        self.starts = _starts(profiles)
        series = [one for profile in profiles for one in profile.series]
        self._load = _levels(series, "load", len(network.buses))
        self._available = _levels(series, "available", len(network.gens))

    @property
    def ticks(self) -> int | None:
        """How many ticks there are until a profile ends; None if none does."""
        spans = [
            (profile.times.values[-1] - start) / self._pace(profile)
            for profile, start, repeats in zip(self._profiles, self.starts, self._repeats, strict=True)
            if not repeats
        ]
        return int(round(min(spans), 6)) + 1 if spans else None

    def at(self, tick: int) -> Scheduled:
        buses, gens, parts = self._network.buses, self._network.gens, [np.empty(0)]
        for profile, start, repeats in zip(self._profiles, self.starts, self._repeats, strict=True):
            times, time = profile.times.values, start + (tick - 1) * self._pace(profile)
            if repeats and time > times[-1]:
                time = times[0] + (time - times[0]) % (times[-1] - times[0] or 1)
            parts.append(profile.at(time))
        values = np.concatenate(parts)
        p_load, factors = _spread(self._load, values, buses.p_load_mw)
        p_max, _ = _spread(self._available, values, gens.p_max_mw)
        return Scheduled(p_load, buses.q_load_mvar * factors, p_max)

    def _pace(self, profile: Profile) -> float:
        return 1.0 if profile.times.in_ticks else self.tick_s


def _starts(profiles: list[Profile]) -> list[float]:
    """Each profile's time at the first tick. Dated ones keep their dates, from the first one's start."""
    dated = [profile for profile in profiles if profile.times.dated]
    for other in dated[1:]:
        first, times = dated[0].times.values, other.times.values
        if not times[0] <= first[0] <= times[-1]:
            raise InputError(
                f"{other.name} does not cover the start of {dated[0].name}, where the run begins"
            )
    return [float((dated[0] if profile.times.dated else profile).times.values[0]) for profile in profiles]


def _levels(series: list[Series], quantity: str, count: int) -> list[_Level]:
    levels, taken = [], np.zeros(count, dtype=bool)
    for scope in NARROWEST_FIRST:
        columns = [
            k for k, one in enumerate(series) if (one.target.quantity, one.target.scope) == (quantity, scope)
        ]
        if not columns:
            continue
        members = [series[column].target.rows for column in columns]
        rows = np.concatenate(members)
        owner = np.repeat(np.arange(len(columns)), list(map(len, members)))
        if (twice := np.bincount(rows)[rows] > 1).any():
            label = series[columns[owner[twice][0]]].target.label
            raise InputError(f"two profile columns drive {label}; keep one")
        in_mw = np.array([series[column].in_mw for column in columns])
        levels.append(_Level(np.array(columns), in_mw, rows, owner, ~taken[rows]))
        taken[rows] = True
    return levels


def _spread(levels: list[_Level], values: Floats, base_mw: Floats) -> tuple[Floats, Floats]:
    """Each element's MW, and its factor on the case.

    A total in MW, less what narrower series take of it, is shared in the case's proportions.
    """
    power, factors = base_mw.copy(), np.ones(len(base_mw))
    for columns, in_mw, rows, owner, free in levels:
        left = values[columns] - np.bincount(owner[~free], power[rows[~free]], len(columns))
        rows, owner = rows[free], owner[free]
        weight = np.bincount(owner, base_mw[rows], len(columns))
        scale = np.where(
            in_mw, np.divide(left, weight, out=np.ones(len(columns)), where=weight != 0), values[columns]
        )
        # Where the case has nothing to scale, the megawatts are shared equally.
        equal = np.where(
            in_mw & (weight == 0), left / np.bincount(owner, minlength=len(columns)).clip(1), 0.0
        )
        factors[rows] = scale[owner]
        power[rows] = base_mw[rows] * scale[owner] + equal[owner]
    return power, factors
