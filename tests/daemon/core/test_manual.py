"""Measured devices, and controls that are manual."""

from dataclasses import replace

import numpy as np
import pytest

import opfcore
from driving.core import DEMO, Core, loads
from driving.loop import DEVICES, Loop
from opfd.core.alarms import Refused
from peers import published


def test_a_device_that_is_no_control_is_solved_where_it_is_measured():
    readings = {"id": [33, 38], "tap": [1.04, None], "shift_deg": [None, 2.0]}
    core = Core()
    core.tick(branches=readings, shunts={"bus": [29], "b_mvar": [3.0]})
    tap, shift, b_mvar = (
        DEMO.branches.tap.copy(),
        DEMO.branches.shift_deg.copy(),
        DEMO.buses.b_shunt_mvar.copy(),
    )
    tap[32], shift[37], b_mvar[28] = 1.04, 2.0, b_mvar[28] + 3
    branches, buses = (
        replace(DEMO.branches, tap=tap, shift_deg=shift),
        replace(DEMO.buses, b_shunt_mvar=b_mvar),
    )
    cold = opfcore.solve(replace(DEMO, branches=branches, buses=buses))
    assert core.state["cost"] == pytest.approx(cold.cost, rel=1e-4)
    assert core.state["branches"]["q_to_mvar"] == pytest.approx(cold.branches.q_to_mvar, abs=1)


def test_a_position_in_the_column_of_ratios_is_rejected():
    core = Core(solved=False)
    assert not core.send(branches={"id": [33], "tap": [9]})
    assert "belongs in tap_position" in core.status["last_rejection"]


@pytest.mark.parametrize("is_measured", [True, False])
def test_a_reload_or_a_restart_moves_no_tap(is_measured):
    network = published.read("case57_ieee")
    rows = np.flatnonzero(network.branches.is_transformer)
    taps = [{"branch": row + 1, "min": 0.9, "max": 1.1, "steps": 33} for row in rows.tolist()]
    core = Core(network, mode="closed_loop", tap=taps)
    for factor in (*np.linspace(0.7, 1.0, 7), *[1.0] * 5):
        at = core.tick(loads=loads(factor, network))["branches"]
        core.tick(branches={"id": at["id"], "tap": at["tap"]} if is_measured else None)
    at = core.tick()["branches"]["tap"]
    assert Core(network, tap=taps).first["branches"]["tap"] != pytest.approx(at)
    costs = [{"gen": 1, "polynomial": [network.gens.cost[0].coefficients[1] + 0.01, 0]}]
    assert core.reload(network, tap=taps, cost=costs)["branches"]["tap"] == pytest.approx(at)
    if is_measured:
        assert core.restart()["branches"]["tap"] == pytest.approx(at)


def test_a_limit_on_steps_counts_from_the_measured_position():
    core = Core(**DEVICES, move_limit={"steps": 1})
    for _ in range(3):
        assert core.tick(branches={"id": [33], "tap": [0.9]})["branches"]["tap"][0] == pytest.approx(0.9125)


def test_a_manual_unit_stays_where_it_is_measured_even_beyond_its_range():
    core = Core(estimator__enabled=False)
    p_mw = DEMO.gens.p_min_mw[2] - 3
    bus = {"id": [int(DEMO.gens.bus[2])], "vm_pu": [1.021]}
    gens = core.tick(gens={"id": [3], "p_mw": [p_mw], "manual": [True]}, buses=bus)["gens"]
    assert (gens["p_mw"][2], gens["vm_pu"][2]) == pytest.approx((p_mw, 1.021))
    assert core.tick(gens={"id": [3], "p_mw": [p_mw + 0.1]})["gens"]["p_mw"][2] == pytest.approx(p_mw + 0.1)
    assert core.state["picture"]["gens"]["manual"][2] is True
    assert core.tick(gens={"id": [3], "manual": [0]})["cost"] == pytest.approx(core.first["cost"], rel=2e-4)
    assert core.status["fixed"] == []


@pytest.mark.parametrize(("beyond", "held", "status"), [(0.003, 0.0, "optimal"), (0.012, 0.012, "violated")])
def test_noise_does_not_put_a_manual_voltage_beyond_its_band(beyond, held, status):
    most, core = DEMO.buses.vm_max_pu[0], Core(estimator__enabled=False)
    setpoints = core.tick(gens={"id": [1], "manual": [True]}, buses={"id": [1], "vm_pu": [most + beyond]})
    assert (setpoints["gens"]["vm_pu"][0], setpoints["status"]) == (pytest.approx(most + held), status)


@pytest.mark.parametrize("by_command", [True, False])
@pytest.mark.parametrize(
    ("table", "key", "number", "row", "columns"),
    [
        ("gens", "id", 3, 2, ("p_mw", "vm_pu")),
        ("branches", "id", 37, 3, ("tap",)),
        ("branches", "id", 38, 4, ("shift_deg",)),
        ("shunts", "bus", 29, 0, ("b_mvar",)),
    ],
)
def test_a_manual_control_with_no_meter_stays_at_its_last_setpoint(
    table, key, number, row, columns, by_command
):
    core = Core(**DEVICES)
    before = core.tick(loads=loads(1.0))[table]
    if by_command:
        core.command("manual", table=table, id=number)
    else:
        core.tick(**{table: {key: [number], "manual": [True]}})
    for setpoints in (core.tick(loads=loads(0.55)), core.reload(**DEVICES), core.restart()):
        assert [setpoints[table][name][row] for name in columns] == pytest.approx(
            [before[name][row] for name in columns]
        )
    assert core.command("manual", table=table, id=number, manual=False) == {"manual": not by_command}
    assert (core.solve(), bool(core.status["fixed"]))[1] != by_command


def test_a_unit_that_applies_its_own_noisy_reading_does_not_wander():
    loop = Loop(noise=0.01)
    loop.run(2)
    loop.core.command("manual", table="gens", id=3)
    assert np.ptp([loop.run(1)["gens"]["p_mw"][2] for _ in range(30)]) == 0


def test_a_manual_slack_does_not_run_away_with_load_that_the_model_lacks():
    loop = Loop()
    loop.unreported = 0.04
    loop.run(2)
    loop.core.command("manual", table="gens", id=1)
    loop.run(3)
    before = loop.state.result.gens.p_mw[0]
    loop.run(8)
    assert loop.state.result.gens.p_mw[0] == pytest.approx(before, abs=1)


def test_a_manual_slack_is_followed_where_the_other_units_make_up_for_its_move():
    core = Core(mode="closed_loop")
    p_mw = np.array(core.tick(loads=loads(1.0))["gens"]["p_mw"])
    ids = np.arange(1, len(p_mw) + 1)
    gens = {"id": ids.tolist(), "manual": (ids == 1).tolist()}
    p_mw = np.array(core.tick(gens=gens | {"p_mw": p_mw.tolist()})["gens"]["p_mw"])
    p_mw[:2] += -40, 40
    assert core.tick(gens=gens | {"p_mw": p_mw.tolist()})["gens"]["p_mw"][0] == pytest.approx(p_mw[0])


def test_what_is_no_control_cannot_be_made_manual():
    with pytest.raises(Refused, match=r"branch 1, .* is no control"):
        Core(solved=False).command("manual", table="branches", id=1)
