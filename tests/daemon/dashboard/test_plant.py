"""The page beside a metered plant: readings, the estimate, manual controls and overrides."""

import time
from math import hypot, sqrt

import numpy as np
import pytest
from selenium.webdriver import Keys

import opfcore
from driving.plant import Plant
from operators.rig import MINE, MINE_FEEDER, running_dashboard, running_grid, wait_for
from opfd.builtin import DEMO_CASE
from opfd.dashboard.flows import Conditions

MINE_KV, UPPER_DALE = 69, 29


@pytest.fixture(scope="module")
def metered():
    with running_grid() as grid, running_dashboard(grid.endpoints, "--allow-commands") as site:
        yield grid, site


@pytest.fixture
def scan():
    """PYPOWER's flow at the case's own setpoints, which are not the optimum."""
    network = opfcore.read_case(DEMO_CASE)
    plant = Plant(network, {"gens": {"p_mw": network.gens.p_mw, "vm_pu": network.gens.vm_pu}})
    plant.step()
    tables = plant.telemetry(is_exact=True)
    tables["branches"] |= {"tap": network.branches.tap.tolist(), "shift_deg": [0.0] * len(network.branches)}
    return tables | {"shunts": {"bus": [UPPER_DALE], "b_mvar": [0.0]}}


def overrides(grid):
    return grid.ask("status")["status"]["overrides"]


def test_a_reading_stands_beside_its_estimate_and_the_model_in_kv_and_amperes(metered, scan, page):
    grid, site = metered
    state, vm_pu, flows = grid.send(**scan), scan["buses"]["vm_pu"], scan["branches"]
    page.open(site.url).sees("#sources", "Plant")
    page.sees("#setpoint-rows .row:nth-child(3)", f"MW\n{scan['gens']['p_mw'][2]:.1f}\n")
    page.go_to("dale head", "Dale Head Mine")
    plant_kv, model_kv = MINE_KV * vm_pu[MINE - 1], MINE_KV * state["buses"]["vm_pu"][MINE - 1]
    assert abs(plant_kv - model_kv) > 0.1
    expected = {"Measured": plant_kv, "Estimate": plant_kv, "Model": model_kv}
    wait_for(lambda: page.figures("Voltage, kV") == pytest.approx(expected, abs=0.01))

    page.go_to(f"branch {MINE_FEEDER}", "Upper Dale")
    mva = hypot(flows["p_from_mw"][MINE_FEEDER - 1], flows["q_from_mvar"][MINE_FEEDER - 1])
    amperes = 1e6 * mva / (sqrt(3) * 1e3 * MINE_KV * vm_pu[UPPER_DALE - 1])
    assert page.figures("Current, A")["Measured"] == pytest.approx(amperes, abs=0.5)
    page.type("u")
    page.sees("#neighbour-rows", f"{plant_kv:.2f} kV")
    of_plant = page.picture()
    page.press("Model")
    page.sees("#neighbour-rows", f"{model_kv:.2f} kV")
    assert page.picture() != of_plant


def test_bad_and_missing_readings_are_flagged_and_listed_until_they_are_sound(metered, scan, page):
    grid, site = metered
    flows, row = scan["branches"], MINE_FEEDER - 1
    reversed_mw = [-mw if k == row else mw for k, mw in enumerate(flows["p_from_mw"])]
    quality = ["invalid" if bus == 17 else "good" for bus in scan["buses"]["id"]]
    grid.send(
        **scan
        | {"branches": flows | {"p_from_mw": reversed_mw}, "buses": scan["buses"] | {"quality": quality}}
    )
    page.open(site.url).sees("#flag-keys", "Bad reading\n?\nNo reading")
    page.find('[data-tab="meters"]').click()
    page.sees("#meter-rows .row:last-child", "Harbour\n\nStale or invalid")
    page.find("#meter-rows .row").click()
    page.sees("#details-kind", f"Branch {MINE_FEEDER} ")
    shown, true_mw = page.figures("Real, MW!"), flows["p_from_mw"][row]
    assert [shown["Measured"], shown["Estimate"]] == pytest.approx([-true_mw, true_mw], abs=0.06)
    grid.send(**scan)
    page.sees("#meters", "No reading is bad or missing")
    assert page.text("#flag-keys") == ""


def test_no_estimate_is_shown_where_the_readings_give_none(metered, scan, page):
    grid, site = metered

    def unusable(table, key, ids):
        return scan[table] | {"quality": ["stale" if each in ids else "good" for each in scan[table][key]]}

    blind = {"buses": unusable("buses", "id", [MINE]), "branches": unusable("branches", "id", [MINE_FEEDER])}
    grid.send(**scan | blind | {"loads": unusable("loads", "bus", [UPPER_DALE, MINE])})
    page.open(site.url).go_to("dale head", "Dale Head Mine")
    page.sees("#details-facts", "not observable")
    assert list(page.figures("Voltage, pu")) == ["Model"]

    nonsense = np.random.default_rng(0).normal(0, 300, (2, len(scan["branches"]["id"]))).tolist()
    grid.send(**scan | {"branches": scan["branches"] | {"p_from_mw": nonsense[0], "q_to_mvar": nonsense[1]}})
    page.sees('#sources [aria-pressed="true"]', "Model")
    page.find('[data-tab="meters"]').click()
    page.sees("#meters", "a bad reading cannot be told")
    grid.send(**scan)
    page.sees('#sources [aria-pressed="true"]', "Plant")


def test_a_taps_reading_is_shown_without_an_estimate_too(grid, read_only_site, page):
    point = {"table": "branches", "id": 33, "column": "tap"}
    assert grid.ask("override", **point, value=1.05, duration_s=600, reason="read on site")["ok"]
    try:
        page.open(read_only_site.url).go_to("branch 33", "Northgate")
        wait_for(lambda: page.figures("Tap, pu").get("Measured") == 1.05)
        assert page.text("#sources, #details-commands, #imposed-rows button") == ""
    finally:
        grid.ask("release", **point)


def test_an_override_needs_a_plain_number_and_a_reason_and_is_shown_until_it_is_released(grid, site, page):
    page.open(site.url).go_to("dale head", "Dale Head Mine")
    page.press("Override…")
    page.choose("#question-column", "Upper voltage limit")
    page.choose("#question-span", "4 hours")
    value, reason = page.find("#question-value"), page.find("#question-reason")
    for figure, words in (
        ("1,04", "<b>old cable"),
        ("1.04", " "),
        ("", "<b>old cable"),
        ("1.04", "<b>old cable"),
    ):
        assert page.text("#question")
        for field, text in ((value, figure), (reason, words)):
            field.clear()
            field.send_keys(text, Keys.ENTER)
        page.press("Override")
    (made,) = wait_for(lambda: overrides(grid))
    assert [made[key] for key in ("table", "id", "column", "value")] == ["buses", MINE, "vm_max_pu", 1.04]
    assert made["until"] - time.time() == pytest.approx(4 * 3600, abs=90)
    journal = [(entry["event"], entry["subject"]) for entry in grid.ask("journal")["journal"]]
    assert journal.count(("override", f"bus:{MINE}")) == 1
    page.sees("#details-facts", "0.950 to 1.040 pu")
    page.sees("#imposed-rows", "<b>old cable")
    page.sees("#flag-keys", "Override")
    page.press("Release…")
    page.press("Release it")
    page.sees("#details-facts", "0.950 to 1.050 pu")
    assert overrides(grid) == []


def test_a_control_is_set_to_manual_and_back_and_the_page_says_if_telemetry_keeps_it_so(grid, site, page):
    page.open(site.url).go_to("unit 3", "Highfell Hydro")
    page.press("Manual…")
    page.press("Set to manual")
    page.sees("#setpoint-rows .row:nth-child(3)", "MHighfell Hydro")
    assert [(each["table"], each["id"], each["until"]) for each in overrides(grid)] == [("gens", 3, None)]
    grid.send(gens={"id": [3], "manual": [True]})
    page.press("Automatic…")
    page.press("Set to automatic")
    page.sees("#notice", "stays manual")
    page.sees("#imposed-rows", "as telemetry says")
    grid.send(gens={"id": [3], "manual": [False]})
    wait_for(lambda: not page.text("#imposed-rows, #flag-keys").strip())


def test_a_rating_on_current_is_reached_sooner_at_a_low_voltage():
    network = {
        "buses": {"id": [9, 4]},
        "gens": {},
        "branches": {"from_bus": [4], "to_bus": [9], "rate_mva": [50]},
    }
    flows = {"p_from_mw": [24.0], "q_from_mvar": [32.0], "p_to_mw": [-24.0], "q_to_mvar": [-18.0]}
    for ratings, per_cent in (("power", 80), ("current", 100)):
        conditions = Conditions({"picture": {}, "ratings": ratings}, network)
        assert conditions.loading(flows, np.array([1.0, 0.8]))["loading"] == pytest.approx([per_cent])
