"""How far a violation goes beyond its limit, and how grave that is."""

from math import inf, radians

from opfcore import LIMIT_KINDS, Violation, working_base
from opfd.core.alarms import Priority
from opfd.core.model import NetworkModel

# By a limit's unit, the excess from which a violation is of medium and of high priority. Any other is
# always high.
_PRIORITY_FROM = {"pu": (0.01, 0.03), "MVA": (0.02, 0.10), "deg": (radians(1), radians(5))}
_PRIORITY_FROM["MW"] = _PRIORITY_FROM["MVA"]  # across an interface, in per unit: its limit may be zero
# An exciter saturates at a reactive limit, so the plant would not do as the answer says. Only a user
# who has put a fixed penalty on it expects it to give way.
_PENALIZED_REACTIVE_FROM = (0.10, inf)
_GRAVE = 0.10  # per unit: what a kind with no threshold for high is measured by


def excess_pu(violation: Violation, base_mva: float) -> float:
    """In per unit or radians."""
    kind = LIMIT_KINDS.get(violation.kind)
    return abs(violation.value - violation.limit) / (kind.scale(base_mva) if kind else base_mva)


class Severity:
    def __init__(self, model: NetworkModel) -> None:
        self._base_mva, penalty = working_base(model.network), model.config.penalty
        self._from = _PRIORITY_FROM.copy()
        if penalty.mode == "fixed" and penalty.reactive is not None:
            self._from["MVAr"] = _PENALIZED_REACTIVE_FROM

    def excess(self, violation: Violation) -> float:
        """In per unit or radians, or as a share of a rating."""
        if (kind := LIMIT_KINDS.get(violation.kind)) and kind.limit_word == "rating":
            return abs(violation.value / violation.limit - 1)
        return excess_pu(violation, self._base_mva)

    def priority(self, violation: Violation) -> Priority:
        excess, (medium, high) = self.excess(violation), self._thresholds(violation)
        return "high" if excess >= high else "medium" if excess >= medium else "low"

    def score(self, violation: Violation) -> float:
        """The excess in multiples of a grave one, by which different kinds can be ranked."""
        _, high = self._thresholds(violation)
        return self.excess(violation) / (high if 0 < high < inf else _GRAVE)

    def _thresholds(self, violation: Violation) -> tuple[float, float]:
        return self._from.get(violation.unit, (0.0, 0.0)) if violation.kind in LIMIT_KINDS else (0.0, 0.0)
