"""Which readings count in a scan, and for how much.

A reading ages in seconds, and in rounds: one round has passed when as many readings have come as there are
meters. So a meter that falls silent is left behind however fast the others report.
"""

from itertools import accumulate

import numpy as np

from opfd.bus.columns import Bools, Floats
from opfd.core.fields import GRID_READINGS, LOADS, STATES, WEIGHED
from opfd.core.grid_state import GridState
from opfd.core.model import NetworkModel
from opfd.core.observing.batches import MessageBatch

MOST_ROUNDS = 10.0
# A reading's standard deviation grows with the square of its age, by this many of its own at the end.
WIDENING = 20.0
LEAST_WIDENING = 0.1  # less is not worth a column of sigmas


class Ageing:
    """Its arrays have the columns of `WEIGHED`, end to end. `take` makes them anew."""

    values: Floats  # NaN where no reading counts
    is_fresh: Bools  # read since the last scan
    _age: Floats  # from 0 to 1, at which it no longer counts

    def __init__(self, model: NetworkModel, grid: GridState) -> None:
        ends = list(accumulate(len(grid.reported[field]) for field in WEIGHED))
        self.part = dict(zip(WEIGHED, map(slice, [0, *ends], ends), strict=False))
        self._of_grid, self._at_empty_bus = np.zeros((2, ends[-1]), bool)
        for field in GRID_READINGS:
            self._of_grid[self.part[field]] = True
        self._scanned_at = self._retired_at = -1.0
        self.batch, self._states = MessageBatch(ends[-1]), b""
        self._round, self._read_in = 0.0, np.zeros(ends[-1])
        self.adopt(model)

    def adopt(self, model: NetworkModel) -> None:
        self.model, buses = model, model.network.buses
        for field in LOADS:
            self._at_empty_bus[self.part[field]] = (buses.p_load_mw == 0) & (buses.q_load_mvar == 0)

    def take(self, grid: GridState) -> None:
        assert grid.times
        now, max_age_s = grid.times.now, self.model.config.estimator.max_age_s
        read_at = np.concatenate([grid.times.read_at[field] for field in WEIGHED])
        values = np.concatenate([grid.reported[field] for field in WEIGHED])
        # A zero where the case has no load says nothing, and that bus stays exact.
        counts = (read_at > self._retired_at) & ~(self._at_empty_bus & (values == 0))
        self.is_fresh = counts & (read_at > self._scanned_at)
        states = b"".join(grid.values[field].tobytes() for field in STATES)
        self.batch.add(self.is_fresh, now, has_switched=states != self._states)
        self._scanned_at, self._states = now, states
        fresh, known = int(np.count_nonzero(self.is_fresh)), int(np.count_nonzero(counts))
        self._round += fresh / max(known, 1)
        np.copyto(self._read_in, self._round, where=self.is_fresh)
        self._age = np.zeros(0)
        if fresh < known and max_age_s < np.inf:
            self._age = np.maximum((now - read_at) / max_age_s, (self._round - self._read_in) / MOST_ROUNDS)
            counts &= self._age <= 1
        values[~counts] = np.nan
        self.values = values

    def columns(self, values: Floats | None = None) -> dict[str, Floats]:
        values = self.values if values is None else values
        return {field: values[part] for field, part in self.part.items()}

    def sigmas(self) -> dict[str, Floats]:
        """Of the columns that have old readings."""
        sigmas: dict[str, Floats] = {}
        if len(self._age):
            widening = np.where(np.isnan(self.values), 0.0, WIDENING * self._age**2)
            for field, part in self.part.items():
                if widening[part].max(initial=0) > LEAST_WIDENING:
                    own = self.model.config.meters.sigma(field, self.values[part])
                    sigmas[field] = own * (1 + widening[part])
        return sigmas

    def has_grid_readings(self) -> bool:
        return bool((self._of_grid & (self.values == self.values)).any())

    def has_old(self) -> bool:
        return bool((~self.batch.has & (self.values == self.values)).any())

    def retire_old(self) -> None:
        """The grid has moved since they were read. They count again when they are renewed."""
        self._retired_at = self.batch.after
        self.values = np.where(self.batch.has, self.values, np.nan)
