"""Decides whether a `partial` answer is worth more cycles."""

from collections import deque

from opfcore import Result

# A method has stalled when this many solves in a row stay within this share of the objective.
STALL_SOLVES = 20
STALL_SHARE = 1e-7
MAX_CYCLES = 5000  # on one grid state; a method that creeps must not spin until the next telemetry


class Continuation:
    """The solves on one grid state."""

    def __init__(self) -> None:
        self._cycles = 0
        self._values: deque[float] = deque(maxlen=STALL_SOLVES)

    def goes_on_after(self, result: Result) -> bool:
        if result.status != "partial":
            return False
        self._cycles += max(result.cycles, 1)
        value = result.objective + sum(violation.penalty for violation in result.violations)
        self._values.append(value)
        is_flat = max(self._values) - min(self._values) <= STALL_SHARE * abs(value)
        return self._cycles < MAX_CYCLES and not (is_flat and len(self._values) == STALL_SOLVES)
