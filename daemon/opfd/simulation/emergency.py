"""The plant's flows against its emergency ratings, which count until the controls have had time to move."""

import opfcore
from opfcore import Network, Result, Settings
from opfd.simulation.plant import Floats, flows_mva


class EmergencyRatings:
    def __init__(self, settings: Settings) -> None:
        self._settings = Settings(security=settings.security, ratings=settings.ratings)
        self._known: tuple[Floats, Floats] | None = None  # the normal ratings, and these

    def loading(self, truth: Network, flow: Result | None) -> float | None:
        if flow is None or flow.status == "failed":
            return None
        if self._known is None or self._known[0] is not truth.branches.rate_mva:
            self._known = truth.branches.rate_mva, opfcore.Analyser(truth, self._settings, ()).ratings_mva
        return float((flows_mva(flow, self._settings.ratings) / self._known[1]).max(initial=0))
