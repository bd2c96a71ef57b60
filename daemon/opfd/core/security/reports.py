"""What the analysis tells the daemon."""

from typing import Any, NamedTuple

import numpy as np

from opfcore import SecurityResult
from opfd.core.alarms import Condition

Reliefs = list[dict[str, Any]]


class SweepSummary(NamedTuple):
    status: str
    outages: int
    violated: int
    unsolved: int
    worst_loading: float
    solve_ms: float

    @classmethod
    def of(cls, found: SecurityResult) -> "SweepSummary":
        table = found.outages
        violated, unsolved = (
            int(np.count_nonzero(table.status == each)) for each in ("violated", "unsolved")
        )
        worst = float(np.nanmax(table.worst_loading, initial=0.0))
        return cls(found.status, len(found.rows), violated, unsolved, worst, found.solve_ms)


class SweepReport(NamedTuple):
    """Of a sweep so far. Only that of a whole one has a message."""

    number: int  # of its job
    summary: SweepSummary
    insecure: frozenset[str]  # the names of the outages
    conditions: list[Condition]  # for the gravest of those
    relief: dict[str, Reliefs]  # by alarm; one that is left out keeps what it has
    message: dict[str, bytes] | None  # each value encoded
