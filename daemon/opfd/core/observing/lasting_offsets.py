"""Finds the offsets that stay large, since they point at a wrong parameter."""

import numpy as np

from opfcore import Violation
from opfd.bus.columns import Floats, Ints
from opfd.core.observing.feedback import Correction

MODEL_OFFSET = "model_offset"
# An offset is large from this voltage or share of the rating on, and lasting after so many scans.
LARGE_VOLTAGE_PU, LARGE_OF_RATING, LASTING = 0.015, 0.1, 20


class LastingOffsets:
    found: tuple[
        Violation, ...
    ] = ()  # the largest first; the value is the offset, and the limit what is large

    def __init__(self, bus_ids: Ints, branches: int) -> None:
        self._ids, self._large_for = bus_ids, np.zeros(len(bus_ids) + branches)

    def review(self, corrections: dict[str, Correction], ratings: Floats) -> None:
        offset = np.concatenate([corrections["voltage"].offset, corrections["overload"].offset])
        large = np.concatenate([np.full(len(self._ids), LARGE_VOLTAGE_PU), LARGE_OF_RATING * ratings])
        size = np.abs(offset) / large
        # Once lasting, it stays so until it has fallen by a third.
        self._large_for = (self._large_for + 1) * (size > np.where(self._large_for < LASTING, 1, 2 / 3))
        rows = np.flatnonzero(self._large_for >= LASTING)
        self.found = tuple(
            self._named(at, float(offset[at]), float(large[at]))
            for at in rows[np.argsort(-size[rows])].tolist()
        )

    def _named(self, at: int, offset: float, large: float) -> Violation:
        if at < len(self._ids):
            return Violation(MODEL_OFFSET, "bus", int(self._ids[at]), offset, large, "pu", 0.0)
        return Violation(MODEL_OFFSET, "branch", at - len(self._ids) + 1, offset, large, "MVA", 0.0)
