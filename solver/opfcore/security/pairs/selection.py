"""Chooses the pairs to watch. One comes when it is near its limit, and goes when it has long been far.

An excess is a share of the emergency rating, and negative within it. For a voltage, `VM_PER_SHARE` stands
for the rating.
"""

from collections import Counter
from collections.abc import Mapping
from enum import IntEnum

from opfcore.security.emergency_limits import RATING_TOLERANCE
from opfcore.security.pairs.rows import Pair

NEAR, FAR = 0.02, 0.05
IDLE_REFRESHES = 50  # in a row, before a pair that is far is dropped
FIRST_OF_ELEMENT = 3  # pairs that a branch or a bus may gain at first: its worst outages often cover the rest
BINDING = 2e-3  # the barrier leaves a pair with a small price a little short of its limit


class _Need(IntEnum):
    PRESSING = 0
    NEAR = 1
    IDLE = 2


class Selection:
    def __init__(self, most: int) -> None:
        self._most, self._idle = most, Counter[Pair]()

    def choose(self, watched: Mapping[Pair, float], others: Mapping[Pair, float]) -> list[Pair]:
        """By their excesses.

        Where room is short, the pressing come first: each element's worst pair, then each one's second, and
        so on. Among equals a watched pair stays, so two never take each other's place in turn.
        """
        self._idle = Counter({pair: self._idle[pair] + 1 for pair in watched if watched[pair] < -FAR})
        listed = [
            (_need(share, -BINDING), False, -share, pair)
            for pair, share in watched.items()
            if self._idle[pair] < IDLE_REFRESHES
        ]
        had = Counter(pair[1:] for *_, pair in listed)
        listed += [
            (_need(share, RATING_TOLERANCE), True, -share, pair)
            for pair, share in others.items()
            if share > -NEAR
        ]
        count, gained, ranked = Counter[object](), Counter[object](), []
        for need, is_new, room, pair in sorted(listed):
            element = pair[1:]
            allowed = FIRST_OF_ELEMENT + (had[element] if need == _Need.PRESSING else -had[element])
            if not is_new or gained[element] < allowed:
                count[element] += 1
                gained[element] += is_new
                ranked.append((need, count[element], is_new, room, pair))
        return sorted(pair for *_, pair in sorted(ranked)[: self._most])


def _need(share: float, pressing: float) -> _Need:
    return _Need.PRESSING if share > pressing else _Need.NEAR if share > -NEAR else _Need.IDLE
