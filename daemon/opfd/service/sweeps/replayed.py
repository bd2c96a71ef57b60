"""Repeats the analysis of outages at the solves at which the daemon did it."""

from typing import Any

import msgspec

from opfcore import WatchedPairs
from opfd.bus.columns import encode
from opfd.core.answer import Answer
from opfd.core.security.analysis import Analysis
from opfd.core.security.base_case import BaseCase
from opfd.core.security.reports import SweepSummary

SAME_LOADING = 1e-4  # of a rating: outages are solved in single precision


class ReplayedAnalysis:
    """A recording that begins in the middle of a run may lack the record that began a sweep or a refresh."""

    def __init__(self) -> None:
        self.answer: Answer | None = None  # the newest that did not fail
        self.pairs: WatchedPairs | None = None
        self._analysis: Analysis | None = None
        self._swept: Answer | None = None
        self._refreshed: Answer | None = None

    def forget(self) -> None:
        self._analysis = self._swept = self._refreshed = None

    def begin_sweep(self) -> None:
        """The work waits for the record of its end, as a switching may have cut it short."""
        self._swept = self.answer

    def end_sweep(self) -> tuple[dict[str, Any], SweepSummary] | None:
        """The `security` message, without its numbering and times."""
        if (answer := self._swept) is None or answer.model.config.security.mode == "off":
            return None
        analysis = self._of(answer)
        sweep = analysis.begin(BaseCase.of(answer))
        for _ in sweep.run():
            pass
        message = analysis.conclude() | {"based_on": answer.based_on}
        return msgspec.msgpack.decode(encode(message)), SweepSummary.of(sweep.found())

    def begin_refresh(self) -> None:
        self._refreshed = self.answer

    def end_refresh(self, rows: list[int]) -> None:
        if (answer := self._refreshed) and (refresher := self._of(answer).refresher):
            pairs = refresher.refresh(BaseCase.of(answer), rows)
            self.pairs = self.pairs if pairs is None else pairs

    def _of(self, answer: Answer) -> Analysis:
        self._analysis = self._analysis or Analysis(answer.model)
        return self._analysis


def is_same_sweep(ours: SweepSummary, theirs: SweepSummary) -> bool:
    is_close = abs(ours.worst_loading - theirs.worst_loading) <= SAME_LOADING
    return is_close and ours._replace(worst_loading=theirs.worst_loading, solve_ms=theirs.solve_ms) == theirs
