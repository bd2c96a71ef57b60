"""Controls that do not follow their setpoints, judged by what the plant does."""

import numpy as np
import pytest

from driving.core import Core
from driving.loop import Loop
from peers import published

QUICK = {"following__horizon_s": 20}  # five readings


def test_the_others_work_around_a_stuck_tap_until_it_moves_again():
    loop = Loop(**QUICK)
    loop.run(2)
    loop.stuck["tap", 32] = 0.95
    loop.run(4)
    assert loop.state.excess_pu > 0.005
    assert not loop.not_following
    assert loop.run(2)["branches"]["tap"][0] == pytest.approx(0.95)
    alarm = loop.core.alarms()["not_following:branch:33"]
    assert (alarm["element_id"], alarm["value"]) == (33, 0.95)
    taps = set()
    for _ in range(12):
        taps.add(round(loop.run(1)["branches"]["tap"][0], 6))
        assert loop.state.excess_pu < 1e-3
        assert loop.not_following == ["not_following:branch:33"]
    assert taps == {0.95, 0.9625}  # it is tried again, by one step
    loop.stuck.clear()
    assert loop.run(12)["branches"]["tap"][0] > 0.96
    assert not loop.not_following
    assert loop.core.status["fixed"] == []


@pytest.mark.parametrize(
    ("column", "row", "value", "alarm"),
    [("shift_deg", 37, -4.0, "branch:38"), ("b_mvar", 28, 0.0, "bus:29"), ("vm_pu", 2, 1.03, "gen:3")],
)
def test_each_kind_of_control_is_watched_and_stays_held_over_a_restart(column, row, value, alarm):
    loop = Loop(**QUICK)
    loop.stuck[column, row] = value
    loop.run(8, voltages=column == "vm_pu")
    assert loop.not_following == [f"not_following:{alarm}"]
    loop.core.restart()
    assert [each["value"] for each in loop.core.status["fixed"]] == [pytest.approx(value, abs=1e-6)]
    assert loop.not_following == [f"not_following:{alarm}"]


@pytest.fixture(scope="module")
def case118():
    return published.read("case118_ieee")


@pytest.mark.parametrize("unit", [5, 30])  # the second is the slack
def test_only_the_unit_that_ignores_its_setpoint_is_blamed(case118, unit):
    loop = Loop(case118, noise=0.01, **QUICK)
    wanted = loop.run(2, 0.9)["gens"]["p_mw"][unit - 1]
    loop.stuck["p_mw", unit - 1] = wanted - 250
    setpoints = loop.run(8, 0.9)
    assert loop.not_following == [f"not_following:gen:{unit}"]
    assert setpoints["gens"]["p_mw"] == pytest.approx(loop.state.result.gens.p_mw, abs=8)
    loop.stuck.clear()
    assert loop.run(10, 0.9)["gens"]["p_mw"][unit - 1] == pytest.approx(wanted, abs=2)
    assert not loop.not_following


@pytest.mark.parametrize("unreported", [0.0, 0.08])
def test_noise_a_lag_and_load_that_the_model_lacks_blame_no_one(unreported):
    loop = Loop(noise=0.01, delay=2, following__horizon_s=0)
    loop.unreported = unreported
    for factor in 0.8 + 0.12 * np.sin(np.arange(40) / 4):
        loop.tick(factor)
        assert not loop.core.status["fixed"]


def test_a_hold_does_not_chase_a_meter_that_is_off():
    loop = Loop(**QUICK)
    wanted = loop.run(2)["gens"]["p_mw"][2]
    loop.bias_mw[2] = -20
    seen = [loop.run(1)["gens"]["p_mw"][2] for _ in range(30)]
    assert min(seen) > wanted - 22
    assert seen[-1] == pytest.approx(wanted, abs=0.5)
    assert "check its meter" in loop.core.alarms()["not_following:gen:3"]["text"]
    loop.bias_mw[2] = 0
    loop.run(1)
    assert not loop.not_following


@pytest.mark.parametrize(
    ("settings", "quality", "is_repeated", "is_alarmed"),
    [
        ({"mode": "closed_loop"}, "good", True, True),
        ({"mode": "advisory"}, "good", True, False),
        ({"mode": "closed_loop"}, "stale", True, False),
        ({"mode": "closed_loop"}, "good", False, False),
        ({"mode": "closed_loop", "estimator__max_age_s": np.inf}, "good", False, True),
        ({"mode": "closed_loop", "following__enabled": False}, "good", True, False),
    ],
)
def test_it_takes_a_closed_loop_and_fresh_readings(settings, quality, is_repeated, is_alarmed):
    core = Core(setpoints__ramp_horizon_s=10, **settings)
    reading = {"id": [3], "p_mw": [core.first["gens"]["p_mw"][2] / 2]}
    core.tick(gens=reading)
    for _ in range(12):
        core.wait(1)
        core.tick(gens=reading | {"quality": [quality]} if is_repeated else None)
    assert ("not_following:gen:3" in core.alarms()) == is_alarmed
    core.command("manual", table="gens", id=3, manual=False)
    assert "not_following:gen:3" not in core.alarms()


def test_a_feed_that_stamps_in_milliseconds_has_the_same_horizon():
    core = Core(mode="closed_loop", following__horizon_s=20)
    reading = {"id": [3], "p_mw": [core.first["gens"]["p_mw"][2] / 2]}
    for second in range(0, 24, 2):
        assert not core.status["fixed"] or second > 20
        core.tick(time=1000 * core.now.unix, gens=reading)
        core.wait(2)
    assert core.status["fixed"]


def test_noise_does_not_hide_a_regulator_that_is_just_beyond_its_tolerance():
    loop = Loop(**QUICK, estimator__enabled=False, feedback__enabled=False)
    loop.run(2, voltages=True)
    bus, wanted = int(loop.network.gens.bus[2]), loop.setpoints["gens"]["vm_pu"][2]
    for gap in (0.013, 0.009) * 4:
        loop.tick(voltages=True, buses={"id": [bus], "vm_pu": [wanted - gap]})
    assert loop.not_following == ["not_following:gen:3"]
