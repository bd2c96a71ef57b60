"""The simulated grid in a closed loop with a real daemon, through the fixture that users get."""

import numpy as np
import pytest

import opfcore
from casefiles.samples import EVERY_FIELD_RAW
from opfcore import InputError
from opfd.builtin import DEMO_CONFIG
from opfd.bus.sockets import Commander
from opfd.service.recording import read_records
from opfd.service.replay import replay
from opfd.testing import simulated_grid  # noqa: F401
from peers.ipopt import Ipopt

# ruff: noqa: F811

CASE = "pglib:case14_ieee"


@pytest.fixture
def scenario(tmp_path):
    def write(text):
        (tmp_path / "test.toml").write_text(text)
        return tmp_path / "test.toml"

    return write


def test_with_perfect_telemetry_the_plant_stands_at_the_optimum(simulated_grid):
    grid = simulated_grid(CASE)
    optimum = Ipopt(opfcore.read_case(CASE)).solve().cost
    first = grid.step()
    assert (first.cost, first.full_objective) == pytest.approx((optimum, optimum), rel=1e-4)

    grid.event("step", factor=0.8)
    grid.event("trip", branch=7)
    tick = grid.step()
    assert tick.load_mw == pytest.approx(0.8 * 259)
    assert grid.flow.branches.p_from_mw[6] == 0
    assert grid.flow.gens.p_mw == pytest.approx(grid.setpoints["gens"]["p_mw"], abs=1e-2)
    assert (abs(tick.gap) < 1e-4, tick.excess_pu < 1e-3) == (True, True)
    assert tick.moved_mw > 0.2 * 259
    # Fifteen minutes are not over, so neither alternative has had new setpoints.
    assert tick.held_objective == pytest.approx(tick.periodic_objective, rel=1e-4)
    with pytest.raises(InputError, match="no branch 21"):
        grid.event("trip", branch=21)


def test_with_every_kind_of_element_the_plant_stands_where_the_daemon_says(
    simulated_grid, scenario, tmp_path
):
    costs = [f"{{gen = {unit}, polynomial = [0.05, {10 * unit}, 0]}}" for unit in (1, 2, 3)]
    (tmp_path / "opfd.toml").write_text(f'cost = [{", ".join(costs)}]\ndc_line = [{{id = "LINK"}}]')
    judged = scenario("expect.max_state_error_pu = 1e-4")
    grid = simulated_grid(EVERY_FIELD_RAW, config=tmp_path / "opfd.toml", scenario=judged)
    assert abs(grid.step().gap) < 1e-4
    assert grid.flow.dc_lines.p_from_mw[1] != pytest.approx(10.68, abs=1)  # its schedule

    grid.event("trip", dc_line="POLE")
    grid.event("step", bus="town", factor=1.1)
    # The load's reading is at the voltage before the controls move, so the answer takes a few ticks.
    tick = grid.run(4)[-1]
    assert (grid.flow.dc_lines.p_from_mw[0], grid.setpoints["dc_lines"]["in_service"]) == (0, [False, True])
    assert (abs(tick.gap) < 1e-4, tick.state_error_pu < 1e-4) == (True, True)

    grid.event("trip", switch="BREAKER")
    assert grid.step().worst == "load_unserved:bus:6"
    assert "load_unserved:bus:6" in [alarm["id"] for alarm in grid.alarms]
    grid.event("restore", branch="BREAKER")
    assert grid.run(2)[-1].unserved_mw == 0


def test_the_demo_s_morning_raises_and_clears_one_voltage_alarm(simulated_grid):
    grid = simulated_grid("demo", scenario="demo-day")
    ticks = grid.run(76)
    summary = grid.summary()
    assert [alarm["id"] for alarm in summary["alarms"]] == ["voltage_low:bus:30"]
    assert summary["passed"], summary["expectations"]
    assert {tick.status for tick in ticks} == {"optimal", "violated"}
    assert summary["movement"]["device_moves"] > 0
    # The periodic dispatch is the full solve at every third tick, and falls behind between them.
    periodic = np.array([tick.periodic_objective / tick.full_objective - 1 for tick in ticks])
    assert np.abs(periodic[::3]).max() < 1e-5 < np.abs(periodic[1::3]).max()
    saved = sum(tick.held_objective - tick.cost for tick in ticks) * 5 / 60
    assert summary["savings"]["held"]["amount"] == pytest.approx(saved)
    assert saved > 0


def test_each_fault_of_the_plant_is_alarmed_and_worked_around_and_replays(simulated_grid, tmp_path):
    grid = simulated_grid("demo", scenario="plant-faults", record=tmp_path / "recording")
    grid.run()
    summary = grid.summary()
    assert (summary["passed"], len(summary["alarms"])) == (True, 4), summary["expectations"]
    grid.close()
    solves = [item for item in replay(read_records(tmp_path / "recording")) if item.is_solve]
    assert len({solve.start.run for solve in solves}) == 2
    assert len(solves) > summary["ticks"]
    assert all(solve.is_same for solve in solves)


def test_a_lost_feed_opens_the_loop_until_an_operator_closes_it(simulated_grid):
    grid = simulated_grid(CASE, scenario="lost-feed")
    ticks = grid.run()
    assert [tick.tick for tick in ticks if tick.outcome == "silent"] == list(range(10, 30))
    assert [tick.tick for tick in ticks if not tick.applied] == list(range(10, 35))
    assert {tick.moved_mw for tick in ticks[9:34]} == {0}
    (alarm,) = grid.summary()["alarms"]
    # The default timeout is 10 s, which is two ticks.
    assert (alarm["id"], alarm["raised_tick"], alarm["cleared_tick"]) == ("feed_lost", 11, 30)
    assert grid.summary()["passed"]


def test_the_loop_stays_stable_with_noise_lag_and_model_error(simulated_grid, scenario):
    faults = "telemetry.noise = 0.01\nactuators.lag_s = 2\nplant.impedance_error = 0.05"
    ticks = simulated_grid("pglib:case30_ieee", scenario=scenario(faults)).run(60)
    assert {tick.outcome for tick in ticks} == {"answered"}
    for name in ("moved_mw", "excess_pu"):
        early, late = np.array([getattr(tick, name) for tick in ticks]).reshape(2, -1).mean(axis=1)
        assert late <= 2 * early
    assert 0 < max(abs(tick.gap) for tick in ticks) < 0.02


def test_the_imperfect_plant_keeps_its_limits_only_with_feedback(simulated_grid, tmp_path):
    (tmp_path / "blind.toml").write_text("feedback.enabled = false")
    grids = [
        simulated_grid("pglib:case39_epri", scenario="imperfect", config=config)
        for config in (None, tmp_path / "blind.toml")
    ]
    for grid in grids:
        grid.run(60)
    assert [grid.summary()["passed"] for grid in grids] == [True, False]


def test_an_island_an_absurd_reading_and_an_operator_are_all_accounted_for(simulated_grid, tmp_path):
    (tmp_path / "strict.toml").write_text(DEMO_CONFIG.read_text().replace('"skip"', '"reject"'))
    grid = simulated_grid(config=tmp_path / "strict.toml")
    grid.step()
    grid.event("trip", branch=32)
    assert grid.step().worst == "load_unserved:bus:30"
    assert [alarm["kind"] for alarm in grid.alarms] == ["load_unserved", "islanded"]
    grid.event("restore", branch=32)
    assert (grid.step().violations, grid.alarms) == (0, [])

    grid.event("step", factor=50)
    tick = grid.step()
    assert (tick.outcome, tick.excess_pu) == ("rejected", None)
    grid.event("step", factor=1)
    assert grid.step().applied

    with Commander(grid.endpoints.command, timeout_s=30) as commander:
        assert commander.ask("mode", mode="advisory")["ok"]
    grid.event("step", factor=0.9)
    tick = grid.step()
    assert (tick.outcome, tick.applied, tick.moved_mw) == ("answered", False, 0)
    summary = grid.summary()
    assert (summary["unanswered"], summary["collapsed_ticks"], summary["passed"]) == (1, 1, False)


def test_a_run_for_losses_starts_from_a_dispatch_that_meets_its_first_load(
    simulated_grid, scenario, tmp_path
):
    (tmp_path / "losses.toml").write_text('objective = "losses"')
    low = scenario('event = [{kind = "step", tick = 1, factor = 0.6}]')
    # The case's own dispatch is more than this load and all that the slack can give up.
    tick = simulated_grid("demo", config=tmp_path / "losses.toml", scenario=low).step()
    assert (tick.status, tick.alarms, tick.violations) == ("optimal", 0, 0)


@pytest.mark.parametrize(
    "name", ["load-drop", "line-trip", "minimum-generation", "reactive-shortage", "deep-shortage"]
)
def test_the_built_in_network_passes_a_shipped_scenario(simulated_grid, name):
    grid = simulated_grid("demo", scenario=name)
    grid.run()
    assert grid.summary()["passed"], grid.summary()["expectations"]
