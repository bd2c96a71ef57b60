"""The solver's relief for violations, as an alarm carries it."""

from dataclasses import asdict, replace
from typing import Any

import opfcore
from opfcore import Relief, Violation
from opfd.core.answer import Answer

SAME_MW = 1e-6  # a bound has been to per unit and back


def find_relief(answer: Answer, violations: list[Violation]) -> list[list[dict[str, Any]]]:
    found = opfcore.find_relief(answer.result, violations)
    return [[_described(answer, relief) for relief in reliefs] for reliefs in found]


def _described(answer: Answer, relief: Relief) -> dict[str, Any]:
    """The solver knows a ramp window only as a unit's bounds, and would call it a maximum or a minimum."""
    if answer.model.ramp_mw is not None and relief.control == "power" and relief.bound is not None:
        sign, name = (1, "p_max_mw") if relief.direction == "raise" else (-1, "p_min_mw")
        if sign * (answer.grid.values[name][relief.element_id - 1] - relief.bound) > SAME_MW:
            relief = replace(relief, bound_name="ramp window")
    return relief_fields(relief)


def relief_fields(relief: Relief) -> dict[str, Any]:
    return asdict(relief) | {"text": str(relief)}
