from dataclasses import replace
from math import inf

import numpy as np
import pytest

from driving.core import DEMO, loads, model
from driving.plant import Plant
from driving.sweeps import BY_SLACK, FEW_OUTAGES, SweptCore, loading_after
from metered import with_column
from opfd.bus.commands import Ack
from opfd.core import handlers


def by_name(security, column):
    return dict(zip(security["outages"]["name"], security["outages"][column], strict=True))


def test_a_sweep_judges_the_setpoints_of_the_telemetry_that_it_names():
    core = SweptCore(**BY_SLACK)
    setpoints = core.tick(loads=loads(0.95))
    core.wait(3)
    parts = core.begin()
    core.tick(loads=loads(0.5))
    core.end(parts)
    security, buses = core.security, DEMO.buses
    assert (security["based_on"], security["age_s"], security["at"]) == ({"scada": 1}, 3, "setpoints")
    assert security["status"] == "violated"
    lighter = with_column(
        DEMO, "buses", p_load_mw=0.95 * buses.p_load_mw, q_load_mvar=0.95 * buses.q_load_mvar
    )
    for branch in (4, 18, 34):
        expected = loading_after(lighter, setpoints, branch).max()
        assert by_name(security, "worst_loading")[f"branch:{branch}"] == pytest.approx(expected, abs=1e-3)
    assert not core.status["security"]["settled"]
    assert core.sweep()["based_on"] == {"scada": 2}
    assert core.status["security"]["settled"]


def test_with_an_estimate_a_sweep_judges_the_plant_and_not_the_advice():
    core = SweptCore(**BY_SLACK)
    own = {"gens": {"p_mw": DEMO.gens.p_mw, "vm_pu": DEMO.gens.vm_pu}}
    plant = Plant(DEMO, own)
    plant.step()
    for _ in range(3):  # feedback moves the optimizer's limits, which must not move those of the sweep
        advice = core.tick(**plant.telemetry(is_exact=True))
    security = core.sweep()
    assert security["at"] == "estimate"
    for branch in (4, 5):
        found = by_name(security, "worst_loading")[f"branch:{branch}"]
        assert found == pytest.approx(loading_after(DEMO, own, branch).max(), abs=1e-3)
        assert found != pytest.approx(loading_after(DEMO, advice, branch).max(), abs=0.01)


def test_units_answer_an_outage_within_their_capacity_and_not_their_ramp_windows():
    settings = {"security__outages": ["gen:3"]}
    free, slow = SweptCore(**settings), SweptCore(**settings, setpoints__ramp_percent_per_min=1)
    measured = {key: free.first["gens"][key] for key in ("id", "p_mw")}
    slow.tick(gens=measured)
    assert slow.sweep()["status"] == free.sweep()["status"]
    assert slow.security["outages"]["worst_loading"] == pytest.approx(
        free.security["outages"]["worst_loading"], abs=5e-3
    )


def test_a_switching_starts_the_sweep_anew_and_other_telemetry_does_not():
    core = SweptCore()
    core.sweep()
    core.tick(loads=loads(0.99))
    cut_short = core.analysis.report(core.monitor.job.number, (), is_whole=True)
    core.begin()
    core.tick(loads=loads(0.98))
    assert core.monitor.sweep_due() == inf
    assert not core.security["outdated"]
    core.tick(branches={"id": [18], "in_service": [False]})
    assert core.monitor.sweep_due() < inf
    assert core.security["outdated"]
    parts = core.begin()
    assert not core.monitor.take(cut_short, core.now)
    core.end(parts)
    assert not core.security["outdated"]
    assert core.security["outages"]["name"] == [name for name in FEW_OUTAGES if name != "branch:18"]


def test_a_branch_that_the_case_has_open_is_analysed_once_it_is_closed():
    few = replace(DEMO.branches, in_service=np.arange(1, 39) != 18)
    listed = model(replace(DEMO, branches=few), security__mode="monitor").outages
    assert "branch:18" in {outage.name for outage in listed}
    core = SweptCore(replace(DEMO, branches=few), security__outages=["branch:18"])
    assert core.sweep()["outages"]["name"] == []
    core.tick(branches={"id": [18], "in_service": [True]})
    assert core.sweep()["outages"]["name"] == ["branch:18"]


def test_the_outages_that_were_worst_are_taken_first(monkeypatch):
    core, taken = SweptCore(), []
    worst = [each["name"] for each in core.sweep()["worst"]]
    core.tick()
    parts, analyser = core.begin(), core.analysis.sweep.analyser
    sweep = analyser.sweep
    monkeypatch.setattr(analyser, "sweep", lambda rows: (taken.extend(rows), sweep(rows))[1])
    core.end(parts)
    assert [FEW_OUTAGES[row] for row in taken] == worst != FEW_OUTAGES


def test_one_outage_is_one_alarm_whose_relief_helps_and_which_clears():
    core = SweptCore(**BY_SLACK)
    security, alarms = core.sweep(), core.outage_alarms()
    assert set(alarms) == {name for name, status in by_name(security, "status").items() if status != "secure"}
    alarm = alarms["branch:4"]
    assert (alarm["id"], alarm["kind"], alarm["priority"]) == (
        "post_outage:branch:4",
        "post_outage",
        "medium",
    )
    assert "loss of branch 4, 2-3 (Highfell - Northgate)" in alarm["text"]
    relief = next(each for each in alarm["relief"] if each["control"] == "power" and not each["at_bound"])
    p_mw = np.array(core.first["gens"]["p_mw"])
    p_mw[relief["element_id"] - 1] += 5 if relief["direction"] == "raise" else -5
    before, after = (
        loading_after(DEMO, {"gens": core.first["gens"] | moved}, 4)[alarm["element_id"] - 1]
        for moved in ({}, {"p_mw": p_mw})
    )
    assert after < before == pytest.approx(alarm["value"] / alarm["limit"], abs=1e-3)

    core.tick(loads=loads(0.99))  # a solve says nothing of outages
    core.wait(10)
    assert set(core.outage_alarms()) == set(alarms)
    core.tick(branches={"id": list(range(1, 39)), "rate_emergency_mva": [1000.0] * 38})
    assert core.sweep()["status"] == "secure"
    assert (core.outage_alarms(), set(core.outage_alarms("cleared"))) == ({}, set(alarms))


def test_alarms_on_outages_leave_the_room_to_those_on_the_present_state():
    settings = {"security__rating_factor": 0.9, "alarms__on_delay_s": 0}
    core, alone = SweptCore(**settings), SweptCore(**settings | {"security__mode": "off"})
    core.sweep()
    assert len(core.outage_alarms()) == 5
    ratings = {"id": [1, 13, 19, 24, 26, 30, 31], "rate_mva": [1.0] * 7}
    for each in (core, alone):
        each.tick(branches=ratings)
        each.wait(1.5)
    present = list(alone.alarms())
    assert len(present) > 5
    assert list(core.alarms())[: len(present)] == present
    assert len(core.outage_alarms()) == max(10 - len(present), 1)
    assert "outages are insecure" in list(core.outage_alarms().values())[-1]["text"]
    assert not core.outage_alarms("cleared")


def test_an_outage_with_no_power_flow_is_the_gravest_and_can_be_acknowledged_by_its_name():
    group = {"name": "branch:33 and 34", "elements": [f"branch:{each}" for each in (33, 34)]}
    core = SweptCore(security__group=[group])
    assert by_name(core.sweep(), "status")[group["name"]] == "unsolved"
    first = next(iter(core.outage_alarms().values()))
    assert (first["outage"], core.security["worst"][0]["name"]) == (group["name"],) * 2
    handlers.execute(core.dispatcher, Ack(v=1, alarm=first["id"]), core.now)
    assert core.alarms()[first["id"]]["acknowledged"]


def test_a_sweep_that_falls_behind_is_alarmed_and_a_quiet_feed_is_not():
    core = SweptCore()
    core.sweep()
    core.wait(1000)
    assert not core.status["security"]["stale"]
    core.tick()
    parts = core.begin()
    core.wait(121)
    assert core.status["security"]["lag_s"] == 121
    assert "security_stale" in core.alarms()
    core.end(parts)
    assert "security_stale" not in core.alarms()


def test_a_reload_that_turns_security_off_ends_its_alarms():
    core = SweptCore()
    core.sweep()
    core.reload()
    core.wait(0)
    core.wait(2.5)
    assert (core.outage_alarms(), core.security, core.status["security"]) == ({}, None, None)


def test_a_long_sweep_raises_its_alarms_before_it_is_published():
    core = SweptCore()
    next(core.begin())
    assert not core.monitor.take(core.analysis.report(core.monitor.job.number, (), is_whole=False), core.now)
    core.wait(1.5)
    assert (core.security, "branch:4" in core.outage_alarms()) == (None, True)
