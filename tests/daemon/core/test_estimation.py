"""The estimate ahead of each solve, on readings of PYPOWER's power flow."""

import msgspec
import numpy as np
import pytest

from driving.core import Core
from driving.plant import Plant
from metered import with_column
from opfd.core.checkpoint import DaemonState
from peers import published

CASE = published.read("case39_epri")
LINE = 7  # a row; it lies in a mesh


def metered(network=CASE, **settings):
    """A daemon and its plant after a few sound scans."""
    core = Core(network, mode="closed_loop", feedback__enabled=False, **settings)
    plant = Plant(network, core.first)
    plant.step()
    for _ in range(2):
        core.tick(**plant.telemetry())
    return core, plant


def named(core):
    return [(bad["element"], bad["element_id"], bad["quantity"]) for bad in core.estimate["bad"]]


def kinds(core):
    core.wait(1.0)
    return {alarm["kind"] for alarm in core.alarms().values()}


def only(tables, *names):
    return {name: tables[name] for name in names}


def without_line(plant):
    in_service = np.arange(len(CASE.branches)) != LINE
    plant.network = with_column(plant.network, "branches", in_service=in_service)
    plant.step()
    return {"in_service": in_service.tolist()}


def test_a_feed_of_loads_and_units_gets_no_estimate():
    core = Core(CASE)
    core.tick(loads={"bus": [3], "p_mw": [330]}, gens={"id": [1], "p_mw": [500], "q_mvar": [9]})
    assert (core.estimate, core.solver.observer) == (None, None)


def test_the_estimate_is_nearer_to_the_plant_than_its_meters_and_feeds_the_optimizer():
    core, plant = metered()
    estimate = core.estimate
    assert (estimate["status"], estimate["bad"], estimate["unobservable"]) == ("solved", [], [])
    errors = [
        np.abs(each["buses"]["vm_pu"] - plant.vm_pu).mean() for each in (estimate, estimate["readings"])
    ]
    assert errors[0] < errors[1] / 2
    assert core.state["picture"]["loads"]["p_mw"] == estimate["loads"]["p_mw"]
    assert estimate["based_on"] == {"scada": 2}
    assert kinds(core) == set()


@pytest.mark.parametrize(
    ("table", "quantity", "factor", "element"),
    [
        ("loads", "p_mw", 6.0, "load"),
        ("gens", "p_mw", 0.0, "gen"),
        ("branches", "p_from_mw", -1.0, "branch"),
        ("branches", "p_to_mw", 30.0, "branch"),
        ("buses", "vm_pu", 1.2, "bus"),
        ("buses", "vm_pu", 345.0, "bus"),
    ],
)
def test_a_bad_reading_is_named_and_moves_nothing(table, quantity, factor, element):
    core, plant = metered(setpoints__ramp_percent_per_min=20)
    before = core.tick(**plant.telemetry(is_exact=True))["gens"]["p_mw"]
    tables = plant.telemetry(is_exact=True)
    tables[table][quantity][2] *= factor
    element_id = tables[table].get("id", tables[table].get("bus"))[2]
    for _ in range(4):
        assert core.tick(**tables)["gens"]["p_mw"] == pytest.approx(before, abs=0.5)
        assert named(core) == [(element, element_id, quantity)]
        assert [(each["kind"], each["element_id"]) for each in core.alarms().values()] == [
            ("bad_measurement", element_id)
        ]
    stored = msgspec.json.encode(core.dispatcher.checkpoint(core.now).daemon)
    assert len(msgspec.json.decode(stored, type=DaemonState).alarms) == 1
    core.tick(**plant.telemetry())
    core.wait(2.0)
    assert kinds(core) == set()


def test_a_bad_reading_stays_out_over_a_reload():
    core, plant = metered()
    tables = plant.telemetry(is_exact=True)
    tables["loads"]["p_mw"][2] += 1000
    before = core.tick(**tables)["cost"]
    assert core.reload(CASE, feedback__enabled=False)["cost"] == pytest.approx(before, rel=1e-4)


def test_a_frozen_meter_is_named_once_the_plant_has_moved():
    core, plant = metered()
    frozen = plant.telemetry()["loads"]["p_mw"][2]
    for _ in range(6):
        plant.step(plant.network.buses.p_load_mw * 0.97, plant.network.buses.q_load_mvar)
        tables = plant.telemetry()
        tables["loads"]["p_mw"][2] = frozen
        plant.apply(core.tick(**tables))
    assert named(core) == [("load", tables["loads"]["bus"][2], "p_mw")]


def test_a_failed_estimate_falls_back_on_the_reported_loads():
    core, plant = metered()
    tables, rng = plant.telemetry(), np.random.default_rng(0)
    for name in tables["branches"].keys() - {"id"}:
        tables["branches"][name] = rng.uniform(-300, 300, len(CASE.branches)).tolist()
    assert core.tick(**tables)["status"] == "optimal"
    assert core.estimate["status"] == "failed"
    assert "estimate_failed" in core.alarms()
    loads = core.state["picture"]["loads"]
    assert [p_mw for p_mw in loads["p_mw"] if p_mw] == tables["loads"]["p_mw"]


def test_a_part_with_no_meters_is_named_and_keeps_its_last_loads():
    core, plant = metered()
    tables, dark = plant.telemetry(), [19, 20, 33, 34]
    at = {"buses": CASE.buses.id, "loads": tables["loads"]["bus"], "gens": CASE.gens.bus}
    for table, buses in (at | {"branches": CASE.branches.to_bus}).items():
        tables[table]["quality"] = np.where(np.isin(buses, dark), "invalid", "good").tolist()
    core.tick(**tables)
    assert {20, 33, 34} <= set(core.estimate["unobservable"]) <= set(dark)
    assert core.estimate["loads"]["p_mw"][19] == pytest.approx(CASE.buses.p_load_mw[19], rel=0.03)
    assert {"element": "load", "element_id": 20, "quantity": "p_mw"} in core.estimate["missing"]
    assert "unobservable" in kinds(core)


@pytest.mark.parametrize("fast", [("loads", "gens"), ("buses", "branches")])
def test_a_slow_source_does_not_make_a_fast_one_look_bad(fast):
    core, plant = metered()
    no_unit = ~np.isin(CASE.buses.id, CASE.gens.bus)  # flows cannot tell a load from a unit beside it
    for tick in range(8):
        plant.step(plant.network.buses.p_load_mw * 0.97, plant.network.buses.q_load_mvar)
        tables = plant.telemetry()
        plant.apply(core.tick(source="fast", **only(tables, *fast)))
        taken = core.state["picture"]["loads"]["p_mw"] @ no_unit
        assert taken == pytest.approx(plant.network.buses.p_load_mw @ no_unit, rel=0.01)
        if tick % 4 == 3:
            core.tick(source="slow", **only(tables, *(tables.keys() - set(fast))))
        assert "bad_measurement" not in kinds(core)


def test_a_lone_load_that_goes_on_contradicting_old_flows_is_believed():
    core, _ = metered()
    taken = []
    for _ in range(3):
        core.tick(loads={"bus": [3], "p_mw": [100.0]})
        taken.append(core.state["picture"]["loads"]["p_mw"][2])
    assert taken == pytest.approx([322, 322, 100], abs=15)


def test_readings_that_are_not_renewed_expire():
    core, plant = metered(estimator__max_age_s=5.0)
    core.wait(6)
    core.tick(**only(plant.telemetry(), "loads"))
    assert (core.estimate["status"], kinds(core)) == ("failed", {"estimate_failed"})


@pytest.mark.parametrize("with_readings", [True, False])
def test_a_trip_makes_no_reading_bad(with_readings):
    core, plant = metered()
    states = without_line(plant)
    tables = plant.telemetry() if with_readings else {"branches": {"id": list(range(1, 47))}}
    tables["branches"] |= states
    core.tick(**tables)
    assert named(core) == []
    assert core.state["branches"]["p_from_mw"][LINE] == 0


def test_a_trip_counts_though_the_flows_beside_it_were_read_before():
    core, plant = metered()
    tables = plant.telemetry()
    tables["branches"] |= without_line(plant)
    for _ in range(3):
        core.tick(**tables)
        assert core.state["branches"]["p_from_mw"][LINE] == 0
    assert named(core) == [("branch", LINE + 1, "in_service")]


def test_a_trip_that_is_not_reported_is_named_and_then_optimized_around():
    core, plant = metered()
    without_line(plant)
    is_open = []
    for _ in range(3):
        core.tick(**plant.telemetry())
        is_open.append(core.state["branches"]["p_from_mw"][LINE] == 0)
        assert core.alarms()[f"bad_measurement:branch:{LINE + 1}"]["priority"] == "high"
    assert is_open == [False, True, True]
    plant.network = CASE
    plant.step()
    core.tick(**plant.telemetry())
    assert (named(core), core.state["picture"]["branches"]["in_service"][LINE]) == ([], True)


def test_units_that_nothing_determines_are_taken_to_be_at_their_setpoints():
    core = Core(CASE, mode="closed_loop")
    plant = Plant(CASE, core.first)
    plant.step()
    for _ in range(2):
        core.tick(**only(plant.telemetry(is_exact=True), "buses", "loads"))
    assert len(core.estimate["unobservable"])
    assert core.estimate["gens"]["p_mw"] == pytest.approx(plant.p_mw, abs=1)


def test_a_breaker_that_old_readings_made_look_open_is_cleared_by_new_ones():
    network = published.read("case60_c")
    core = Core(network, mode="closed_loop")
    plant, buses = Plant(network, core.first), network.buses
    for factor in (1, 0.996, 0.992, 0.988):
        plant.step(buses.p_load_mw * factor, buses.q_load_mvar * factor)
        tables = plant.telemetry()
        core.wait(2.0)
        for part in range(4):
            core.wait(0.02)
            quarter = {
                name: {
                    key: cells[part * len(cells) // 4 : (part + 1) * len(cells) // 4]
                    for key, cells in table.items()
                }
                for name, table in tables.items()
            }
            setpoints = core.tick(**quarter)
        plant.apply(setpoints)
        assert (named(core), setpoints["status"]) == ([], "optimal")
