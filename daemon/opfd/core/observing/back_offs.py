"""How far each limit is backed off for noise.

The back-offs together may leave no feasible point where the true limits do. The optimizer would then shed
load, or break one limit by much, to keep a little clear of the others. So those that hold it back give way.
"""

import numpy as np

from opfcore import LIMIT_KINDS, Result
from opfd.bus.columns import Floats
from opfd.core.model import NetworkModel

SIGMAS = 3.0
# A back-off gives way if it costs these shares both of the violations' penalty and of the objective.
OF_PENALTY, OF_OBJECTIVE = 0.05, 2e-3
SHRINKING, RECOVERY = 0.7, 0.005  # a factor and a share, for each scan


class BackOffs:
    """By the kind of limit."""

    def __init__(self) -> None:
        self._kept: dict[str, Floats] = {}  # the share that has not given way
        self._last: dict[str, Floats] = {}

    def of(self, kind: str, sigma: Floats, most: Floats, waived: Floats | float = 0.0) -> Floats:
        """At most half is `waived`."""
        whole = np.minimum(np.maximum(SIGMAS * sigma - waived, SIGMAS * sigma / 2), most)
        self._last[kind] = self._kept.setdefault(kind, np.ones(len(sigma))) * whole
        return self._last[kind]

    def review(self, result: Result, model: NetworkModel) -> None:
        """`result` was solved with the last back-offs, and has the violations of the true limits."""
        for kept in self._kept.values():
            np.minimum(kept + RECOVERY, 1.0, out=kept)
        if not (result.violations and self._last) or result.status == "partial":
            return
        broken = {(each.kind, each.element_id) for each in result.violations}
        penalty = sum(each.penalty for each in result.violations)
        least = max(OF_PENALTY * penalty, OF_OBJECTIVE * abs(result.objective))
        for limit in result.binding:
            back_off = self._last.get(kind := LIMIT_KINDS[limit.kind].name)
            if back_off is None or (limit.kind, limit.element_id) in broken:
                continue
            row = model.bus_row[limit.element_id] if limit.element == "bus" else limit.element_id - 1
            if row < len(back_off) and abs(limit.price) * back_off[row] > least:
                self._kept[kind][row] *= SHRINKING
