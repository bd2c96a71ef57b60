"""The pairs that the tracker keeps under `enforce`, and when they are refreshed."""

from math import inf

from opfcore import MoveLimit, WatchedPairs
from opfd.core.answer import Answer
from opfd.core.events import Instant
from opfd.core.model import NetworkModel

# Rounds of a refresh and a solve, with no new telemetry. Pairs that have not settled in the most get only a
# few for each later message, or every message would move the controls that often.
MAX_ROUNDS, FEW_ROUNDS = 40, 2
# The daemon is not ready until its first pairs have settled, but waits no longer than this.
START_ROUNDS, START_S = 20, 30.0


def keeps_pairs(old: NetworkModel, new: NetworkModel) -> bool:
    """Whether the pairs of before a reload can serve until the first refresh after it."""
    controls = "taps", "shifters", "shunts", "dc_lines", "units"
    return (
        new.config.security.mode == "enforce"
        and old.places == new.places
        and old.network.base_mva == new.network.base_mva
        and all(getattr(old.settings, name) == getattr(new.settings, name) for name in controls)
    )


class Enforcement:
    def __init__(self, model: NetworkModel) -> None:
        self._model = model
        self.pairs: WatchedPairs | None = None
        self.is_starting = self.is_on
        self.is_refreshing = False
        self._start_by, self._start_rounds = inf, 0
        self._rounds = 0  # since the last telemetry
        self._unsettled = 0  # rounds since the pairs last settled, or something switched
        self._has_whole_sweep = False
        self.owes_solve = False  # with the newest pairs
        # The outages that a sweep has reported insecure, until a refresh begins; and the last one's inputs.
        self._reported: frozenset[str] | None = None
        self._refreshed: tuple[Answer, frozenset[str]] | None = None

    @property
    def is_on(self) -> bool:
        return self._model.config.security.mode == "enforce"

    def adopt(self, model: NetworkModel) -> None:
        if not keeps_pairs(self._model, model):
            self.pairs = None
        self._model = model
        self.restart()

    def restart(self) -> None:
        """The analysis has forgotten its pairs. Those in force stay until it has seen every outage."""
        self.is_refreshing = self._has_whole_sweep = self.owes_solve = False
        self._reported = self._refreshed = None
        self._rounds = self._unsettled = 0

    def note_switching(self) -> None:
        self._unsettled = 0

    def note_solve(self, pairs: WatchedPairs | None, now: Instant, *, has_new_telemetry: bool) -> None:
        self._start_by = min(self._start_by, now.steady + START_S)
        self.owes_solve &= pairs is not self.pairs
        if has_new_telemetry:
            self._rounds = 0

    def note_sweep(self, insecure: frozenset[str], *, is_whole: bool) -> None:
        self._has_whole_sweep |= is_whole
        if self.is_on and self._has_whole_sweep:
            self._reported = insecure

    def advance(self, now: Instant, *, has_failed: bool) -> None:
        self.is_starting &= self.is_on and now.steady < self._start_by and not has_failed

    def is_due(self, newest: Answer) -> bool:
        """A round needs the answer to the last one's pairs."""
        if self._reported is None or self.is_refreshing or newest.pairs is not self.pairs:
            return False
        return self._refreshed != (newest, self._reported)

    def begin(self, newest: Answer) -> None:
        assert self._reported is not None
        self._refreshed, self._reported, self.is_refreshing = (newest, self._reported), None, True

    def take(self, pairs: WatchedPairs | None) -> None:
        """With None if the last are still right."""
        self.is_refreshing = False
        self._rounds, self._start_rounds = self._rounds + 1, self._start_rounds + 1
        is_new = pairs is not None and bool(pairs or self.pairs)
        if is_new:
            self.pairs = pairs
        self.is_starting &= is_new and self._start_rounds < START_ROUNDS
        # A move limit is for each answer, so further answers would multiply it.
        is_free = self._model.settings.move_limit == MoveLimit() or self.is_starting
        self._unsettled = (self._unsettled + 1) * is_new
        has_rounds = self._rounds <= FEW_ROUNDS or self._unsettled <= MAX_ROUNDS
        self.owes_solve = is_new and is_free and has_rounds
