"""The limits that the optimizer is given under feedback, and its result in terms of the true ones."""

from dataclasses import replace

import numpy as np

from opfcore import LIMIT_KINDS, Result, Violation
from opfd.bus.columns import Bools, Floats
from opfd.core.grid_state import GridState
from opfd.core.model import NetworkModel
from opfd.core.observing.feedback import Correction

# The live field of each side of a limit, by the kind of its violation.
FIELD_OF = {
    "voltage_low": "vm_min_pu",
    "voltage_high": "vm_max_pu",
    "reactive_low": "q_min_mvar",
    "reactive_high": "q_max_mvar",
    "overload": "rate_mva",
}
LEAST_VM_PU = 1e-3  # a band that had no lower end must not get a negative one


class MovedLimits:
    """Never changes."""

    def __init__(self, corrections: dict[str, Correction], is_regulated: Bools, is_held: Bools) -> None:
        """The two are of each bus: whether a unit holds its voltage, and whether at a value of its own."""
        self.corrections, self._shifts = corrections, {}
        for kind, field in FIELD_OF.items():
            offset, back_off = corrections[LIMIT_KINDS[kind].name]
            inward = 1.0 if kind.endswith("low") else -1.0
            tightening = back_off - inward * offset
            if kind.startswith("voltage"):  # a setpoint stays within its band, and a fixed one where it is
                tightening = np.where(is_regulated, np.maximum(tightening, 0.0) * ~is_held, tightening)
            self._shifts[field] = inward * tightening

    def of(self, grid: GridState) -> dict[str, Floats]:
        """By live field."""
        true = {field: grid.values[field] for field in self._shifts}
        moved = {field: true[field] + shift for field, shift in self._shifts.items()}
        # The limits may have been changed since the shifts were made for them.
        moved["rate_mva"] = np.maximum(moved["rate_mva"], true["rate_mva"] / 2) * (true["rate_mva"] > 0)
        moved["vm_min_pu"] = np.maximum(moved["vm_min_pu"], np.minimum(true["vm_min_pu"], LEAST_VM_PU))
        for low, high in (("vm_min_pu", "vm_max_pu"), ("q_min_mvar", "q_max_mvar")):
            if (crossed := moved[low] > moved[high]).any():
                middle = (moved[low][crossed] + moved[high][crossed]) / 2
                if low == "vm_min_pu":
                    middle = middle.clip(true[low][crossed], true[high][crossed])
                moved[low][crossed] = moved[high][crossed] = middle
        return moved

    def restated(
        self, result: Result, model: NetworkModel, grid: GridState, moved: dict[str, Floats]
    ) -> Result:
        """A violation is what the plant would show against its own limit. To use up a back-off is none."""
        if result.status == "failed":
            return result
        violations: list[Violation] = []
        for violation in result.violations:
            if field := FIELD_OF.get(violation.kind):
                (row,) = (
                    model.bus_rows("bus", violation.element_id)
                    if violation.element == "bus"
                    else (violation.element_id - 1,)
                )
                if row < len(moved[field]):  # a DC line's converter is not among the units
                    value = violation.value + self.corrections[LIMIT_KINDS[violation.kind].name].offset[row]
                    limit = violation.limit + grid.values[field][row] - moved[field][row]
                    if (value > limit) != (violation.value > violation.limit):
                        continue
                    violation = replace(violation, value=float(value), limit=float(limit))
            violations.append(violation)
        gens = result.gens
        q_mvar = (gens.q_mvar + self.corrections["reactive"].offset) * (gens.vm_pu > 0)
        status = "optimal" if result.status == "violated" and not violations else result.status
        return replace(result, status=status, violations=tuple(violations), gens=replace(gens, q_mvar=q_mvar))
