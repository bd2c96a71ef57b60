"""Refreshes the watched pairs, and works out what they cost. It runs beside the tick."""

import numpy as np
from msgspec import structs

from opfcore import LIVE_FIELDS, MoveCost, MoveLimit, Security, SecurityResult, Tracker, Watch, WatchedPairs
from opfd.core.model import NetworkModel
from opfd.core.security.base_case import BaseCase

MOST_PAIRS = 200  # each cycle of a tick factors a dense matrix with up to two rows for each
SUSPECT_LOADING = 0.98
MOST_IN_TURN = 1000  # outages in one refresh, beside the suspects


class Refresher:
    def __init__(self, model: NetworkModel) -> None:
        self._model, self._watch = model, Watch(model.outages, MOST_PAIRS)
        self._pairs: WatchedPairs | None = None
        self._turn = 0
        self._unsecured: Tracker | None = None

    def rows(self, found: SecurityResult, base: BaseCase) -> list[int]:
        """The outages to analyse at the setpoints, after a sweep that has `found` this.

        A sweep at the estimate says nothing of setpoints that the plant has not reached, or does not follow.
        So all other outages take turns.
        """
        table, count = found.outages, len(self._model.outages)
        binding = {pair.outage for pair in base.binding}  # after a reload, the watch does not know these
        is_suspect = (table.status != "secure") | (table.worst_loading > SUSPECT_LOADING)
        rows = found.rows[is_suspect | np.fromiter(map(binding.__contains__, table.name), bool)]
        if base.estimated is not None and count:
            rows = np.union1d(rows, (self._turn + np.arange(min(count, MOST_IN_TURN))) % count)
            self._turn += MOST_IN_TURN
        return rows.tolist()

    def refresh(self, base: BaseCase, rows: list[int]) -> WatchedPairs | None:
        """None if the last pairs are still right."""
        last, self._pairs = self._pairs, self._watch.refresh(base.optimum, rows)
        return None if self._pairs is last else self._pairs

    def cost(self, base: BaseCase) -> float | None:
        """The objective's rise over that of a solve with no pairs; None if that does not finish."""
        if not base.binding:
            return 0.0
        if self._unsecured is None:
            free = {"security": Security(), "move_cost": MoveCost(), "move_limit": MoveLimit()}
            settings = structs.replace(self._model.config.settings, method="newton", max_cycles=None, **free)
            self._unsecured = Tracker(self._model.network, settings)
        network = base.optimum.network
        self._unsecured.update(**{name: field.of(network) for name, field in LIVE_FIELDS.items()})
        result = self._unsecured.solve()
        return base.result.objective - result.objective if result.status in ("optimal", "violated") else None
