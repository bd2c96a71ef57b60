"""Holds and overrides on a grid whose meters feed the estimator."""

import numpy as np
import pytest

from driving.core import DEMO, MINE, Core
from driving.plant import Plant

UNIT_BUS = int(DEMO.buses.rows(DEMO.gens.bus)[2])


@pytest.fixture
def core():
    return Core(mode="closed_loop", following__horizon_s=0)


def scan(core, plant, *edits, period_s=1.0):
    plant.step()
    tables = plant.telemetry(is_exact=True)
    for table, column, row, value in edits:
        tables[table][column][row] = value
    core.wait(period_s)
    plant.apply(setpoints := core.tick(**tables))
    return setpoints


@pytest.mark.parametrize(
    ("table", "column", "row", "spike"), [("gens", "p_mw", 2, 20.0), ("buses", "vm_pu", UNIT_BUS, 0.97)]
)
def test_a_bad_meter_neither_moves_a_manual_unit_nor_gets_one_blamed(core, table, column, row, spike):
    plant = Plant(DEMO, core.first)
    for _ in range(8):
        scan(core, plant, (table, column, row, spike))
    assert core.status["fixed"] == []
    core.command("manual", table="gens", id=3)
    before = scan(core, plant)["gens"]
    after = scan(core, plant, (table, column, row, spike))["gens"]
    assert after["p_mw"] == pytest.approx(before["p_mw"], abs=1)
    assert after["vm_pu"][2] == pytest.approx(before["vm_pu"][2], abs=1e-3)


def test_an_overridden_load_that_the_other_meters_contradict_is_dropped_and_alarmed(core):
    plant = Plant(DEMO, core.first)
    core.command("override", table="loads", id=MINE, column="p_mw", value=2, duration_s=600, reason="why")
    for _ in range(4):
        scan(core, plant)
    assert core.state["picture"]["loads"]["p_mw"][-1] == pytest.approx(DEMO.buses.p_load_mw[-1], abs=0.1)
    assert f"bad_measurement:bus:{MINE}" in core.alarms()


def test_an_overridden_voltage_never_ages_and_moves_no_limit(core):
    plant, row = Plant(DEMO, core.first), 20
    scan(core, plant)
    value = float(plant.vm_pu[row]) + 0.004
    fields = {"table": "buses", "id": int(DEMO.buses.id[row]), "column": "vm_pu", "value": value}
    core.command("override", **fields, duration_s=6000, reason="the meter is dead")
    for _ in range(15):
        scan(core, plant, ("buses", "vm_pu", row, None), period_s=5)
    seen = core.solver.observation
    assert seen.scan.readings["vm_pu"][row] == value
    assert np.abs(seen.corrections["voltage"].offset).max() < 5e-4
