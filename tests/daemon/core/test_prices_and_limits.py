"""Prices, reactive limits and voltage bands by telemetry give the answer of a case that has them."""

from dataclasses import replace

import numpy as np
import pytest

import opfcore
from driving.core import DEMO, Core


def edited(table, column, row, value):
    values = list(getattr(getattr(DEMO, table), column))
    values[row] = value
    new = tuple(values) if column == "cost" else np.array(values)
    return replace(DEMO, **{table: replace(getattr(DEMO, table), **{column: new})})


@pytest.mark.parametrize(
    ("table", "column", "value"),
    [
        ("gens", "cost_per_mwh", 90.0),
        ("gens", "cost_per_mwh", -5.0),
        ("gens", "q_max_mvar", -5.0),
        ("gens", "q_min_mvar", 50.0),
        ("buses", "vm_max_pu", 1.02),
    ],
)
def test_a_live_price_or_limit_gives_the_optimum_of_the_edited_case(table, column, value):
    core = Core()
    setpoints = core.tick(**{table: {"id": [2], column: [value]}})
    in_case = ("cost", 1, opfcore.Polynomial((0, value))) if column == "cost_per_mwh" else (column, 1, value)
    cold = opfcore.solve(edited(table, *in_case))
    assert (setpoints["status"], setpoints["cost"]) == (cold.status, pytest.approx(cold.cost, rel=2e-4))
    assert core.state["picture"][table][column][1] == value
    result = core.dispatcher.answer.result
    if column != "cost_per_mwh":
        at_pu = (result.gens.q_mvar[1] - value) / 100 if table == "gens" else result.buses.vm_pu[1] - value
        assert at_pu * (1 if "max" in column else -1) < 1e-4
    assert core.reload()["cost"] == pytest.approx(cold.cost, rel=2e-4)


@pytest.mark.parametrize(
    ("table", "column", "value", "cause"),
    [
        ("gens", "cost_per_mwh", float("nan"), "not a number"),
        ("gens", "q_max_mvar", -500.0, "above q_max_mvar -500"),
        ("buses", "vm_min_pu", 1.2, "vm_min_pu 1.2 above vm_max_pu"),
        ("buses", "vm_min_pu", 218.5, "absurd"),
        ("buses", "vm_max_pu", 0.0, "not above zero"),
        ("branches", "rate_emergency_mva", -1.0, "not zero or more"),
    ],
)
def test_a_price_or_limit_that_cannot_be_true_is_rejected(table, column, value, cause):
    core = Core(solved=False)
    assert not core.send(**{table: {"id": [2], column: [value]}})
    assert cause in core.status["last_rejection"]
