"""The page in headless Chromium, against a real daemon."""

import signal
import time
from contextlib import contextmanager
from urllib.parse import urlsplit

import pytest
from selenium.webdriver import ActionChains, Keys
from selenium.webdriver.common.by import By

from operators import chromium
from operators.rig import MINE, MINE_ALARM, MINE_FEEDER, running_dashboard, running_grid, wait_for

ALARM_ROW = f'[data-id="{MINE_ALARM}"]'


@contextmanager
def frozen(child):
    child.process.send_signal(signal.SIGSTOP)
    try:
        yield
    finally:
        child.process.send_signal(signal.SIGCONT)


@contextmanager
def reloaded(grid, case, names):
    text = before = case.read_text()
    for old, new in names.items():
        text = text.replace(old, new)
    try:
        case.write_text(text)
        assert grid.ask("reload")["ok"]
        yield
    finally:
        case.write_text(before)
        grid.ask("reload")


def test_a_late_joiner_has_the_four_answers_and_every_panel_without_a_new_tick(grid, page):
    state = grid.send()
    with running_dashboard(grid.endpoints) as site:
        page.open(site.url)
        page.sees("#tile-limits", "Within limits")
        page.sees("#tile-loop", "Open")
        page.sees("#tile-age", " s")
        page.sees("#tile-cost", f"{state['cost']:,.0f} $/h")
        page.sees("#alarms", "No alarms")
        page.sees(
            "#setpoint-rows .row:nth-child(3)", f"Highfell Hydro\n{state['gens']['p_mw'][2]:.1f} MW\n20\n200"
        )
        page.sees("#setpoint-rows", "Tap: Northgate 230/115 kV")
        page.sees("#binding-rows", "Windy Ridge Wind\nP ≤ 80.0 MW")
        page.sees("#trend-load_mw", f"{state['load_mw']:.0f} MW")
        wait_for(lambda: "\N{EN DASH}" not in page.text("#trends output"))
        assert page.pixels("#grid-layer")["drawn"] > 5000
        assert page.pixels("#grid-layer")["strong"] == page.pixels("#mark-layer")["drawn"] == 0


def test_an_alarm_leads_to_its_place_and_to_the_controls_that_would_relieve_it(grid, site, page):
    page.open(site.url)
    relief = grid.overload_mine()["relief"]
    page.sees("#tile-limits", "exceeded")
    page.sees(ALARM_ROW, "not acknowledged")
    wait_for(lambda: page.pixels("#mark-layer")["strong"] > 50)
    page.find(f"{ALARM_ROW} .text").click()
    page.sees("#details-name", "Dale Head Mine")
    page.sees("#relief-rows .row:first-child", f"{relief[0]['direction'].capitalize()} ")
    page.find("#relief-rows .row").click()
    noun = {"bus": "Bus", "gen": "Unit", "branch": "Branch"}[relief[0]["element"]]
    page.sees("#details-kind", f"{noun} {relief[0]['element_id']} ")


def test_an_alarm_is_acknowledged_and_shelved_from_the_keyboard(grid, site, page):
    grid.overload_mine()
    page.open(site.url).sees("#alarm-rows .row:first-child", "Dale Head Mine")
    assert "token" not in page.driver.current_url
    page.type("a", Keys.ENTER)
    page.sees("#details-name", "Dale Head Mine")
    page.type(Keys.TAB, Keys.ENTER)
    wait_for(lambda: grid.alarms()[MINE_ALARM]["acknowledged"])
    page.sees(ALARM_ROW, "· acknowledged")
    page.type(Keys.TAB, Keys.ENTER)
    page.sees("#question", "for how long")
    page.find("#question-reason").send_keys("a crew is out", Keys.ENTER)
    page.type(Keys.TAB, Keys.TAB, Keys.ENTER)
    shelved = wait_for(lambda: grid.alarms("shelved").get(MINE_ALARM))
    assert shelved["shelved_until"] - time.time() == pytest.approx(15 * 60, abs=90)
    assert any("a crew is out" in entry["text"] for entry in grid.ask("journal")["journal"])
    page.sees(ALARM_ROW, "shelved until")
    page.sees("#tile-limits", "exceeded")
    page.press("Unshelve")
    wait_for(lambda: MINE_ALARM in grid.alarms())


def test_a_cleared_alarm_stays_until_it_is_acknowledged(grid, site, page):
    page.open(site.url)
    grid.overload_mine()
    grid.relieve_mine()
    page.sees(ALARM_ROW, "cleared at")
    page.find(f"{ALARM_ROW} button").click()
    wait_for(lambda: not page.text(ALARM_ROW))


def test_a_graver_alarm_takes_the_head_of_the_list_and_all_are_acknowledged_at_once(grid, site, page):
    grid.overload_mine()
    page.open(site.url).sees(ALARM_ROW, "not acknowledged")
    grid.send(branches={"id": [MINE_FEEDER], "in_service": [False]})
    page.sees("#alarm-rows .row:first-child", "cannot be served")
    page.sees(ALARM_ROW, "cleared at")
    page.type("a", Keys.ENTER)
    page.sees("#details-alarm-text", "cannot be served")
    page.press("Ack all…")
    page.press("Acknowledge")
    wait_for(lambda: not grid.alarms("cleared"))
    assert [alarm["acknowledged"] for alarm in grid.alarms().values()] == [True, True]  # with `islanded`


def test_prices_are_the_daemons_and_a_buss_is_split_into_its_parts(grid, site, page):
    grid.overload_mine()
    state = grid.ask("snapshot")["state"]
    page.open(site.url).type("/", "dale head", Keys.ENTER)
    for part in ("price_p", "price_energy", "price_congestion", "price_loss"):
        page.sees(
            "#details-facts", f"{state['buses'][part][MINE - 1]:,.2f} $/MWh".replace("-", "\N{MINUS SIGN}")
        )
    highest = max(each["price"] * (0.01 if each["unit"] == "pu" else 1) for each in state["binding"])
    shown = page.text("#binding-rows .row:first-child > :last-child")
    assert float(shown.split()[0].replace(",", "")) == pytest.approx(highest, rel=0.01)


def test_the_event_log_has_trips_and_commands_the_newest_first_and_leads_to_their_place(grid, site, page):
    page.open(site.url).type("e")
    grid.send(branches={"id": [MINE_FEEDER], "in_service": [False]})
    page.sees("#event-rows", "Tripped")
    grid.ask("mode", mode="advisory", user="<b>ann", reason="a drill")
    page.sees("#event-rows .row:first-child", "by <b>ann (a drill)")
    page.driver.find_element(By.XPATH, '//*[@id="event-rows"]/*[contains(., "Tripped")]').click()
    page.sees("#details-kind", f"Branch {MINE_FEEDER} ")


def test_a_table_is_sorted_up_down_and_back_from_the_keyboard(grid, site, page):
    def outputs():
        cells = page.text("#setpoint-rows .row > :nth-child(2)").splitlines()
        assert all(cell.endswith("MW") for cell in cells[:8])  # the devices stay below the units
        return [float(cell.split()[0]) for cell in cells[:8]]

    page.open(site.url).find("#setpoint-heading button").send_keys(Keys.TAB)
    listed = outputs()
    for expected in (sorted(listed), sorted(listed, reverse=True), listed):
        page.type(Keys.ENTER)
        assert outputs() == expected
    assert listed != sorted(listed)


def test_a_narrow_window_needs_no_sideways_scrolling_and_an_alarm_brings_its_place_into_view(
    grid, site, page
):
    grid.overload_mine()
    chromium.resize(page.driver, 360, 640)
    page.open(site.url).find(f"{ALARM_ROW} .text").click()
    page.sees("#details-name", "Dale Head Mine")
    assert page.driver.execute_script("return document.documentElement.scrollWidth") <= 360
    box = page.driver.execute_script("return arguments[0].getBoundingClientRect()", page.find("#diagram"))
    assert box["width"] > 300
    assert 0 <= box["top"] < box["bottom"] <= 640


def test_the_loop_is_closed_only_after_a_second_thought(grid, site, page):
    page.open(site.url).press("Close loop…")
    page.type(Keys.ENTER)
    wait_for(lambda: not page.text("#question"))
    assert grid.ask("status")["status"]["mode"] == "advisory"
    page.press("Close loop…")
    page.press("Close the loop")
    page.sees("#tile-loop", "Closed")
    assert grid.ask("status")["status"]["mode"] == "closed_loop"


def test_a_refused_command_is_shown(grid, site, page):
    grid.overload_mine()
    page.open(f"{site.origin}/?token=wrong").press("Ack")
    page.sees("#notice", "needs the dashboard's token")


def test_a_read_only_page_offers_no_commands(grid, read_only_site, page):
    grid.overload_mine()
    page.open(read_only_site.url).sees(ALARM_ROW, "Dale Head Mine")
    assert page.text("#access") == "Read-only"
    assert page.text(".alarm button, #change-mode") == ""


@pytest.mark.parametrize(
    ("query", "found"),
    [("17", "Bus 17 "), ("MINE dale", "Bus 30 "), ("unit 3", "Unit 3 "), ("9-10", "Branch 38 ")],
)
def test_search_finds_by_name_and_by_number(site, page, query, found):
    page.open(site.url).type("/", query, Keys.ENTER)
    page.sees("#details-kind", found)
    page.type(Keys.ESCAPE)
    assert page.text("#details") == ""


def test_the_diagram_pans_zooms_and_changes_its_view(grid, site, page):
    page.open(site.url).sees("#tile-limits", "Within limits")
    pictures = [page.picture()]
    for keys in (["2"], ["3"], ["+"], ["d", Keys.ARROW_LEFT]):
        page.type(*keys)
        pictures.append(page.picture())
    page.sees("#legend", "Price, $/MWh")
    diagram = page.find("#diagram")
    ActionChains(page.driver).drag_and_drop_by_offset(diagram, 80, 40).perform()
    pictures.append(page.picture())
    assert len(set(pictures)) == len(pictures)

    # Once zoomed, a search brings its find to the centre, where a click then meets it.
    page.type("/", "Harbour", Keys.ENTER, Keys.ESCAPE)
    page.picture()
    diagram.click()
    page.sees("#details-name", "Harbour")


def test_names_from_a_case_stay_text_and_a_reload_brings_the_new_network(case, grid, site, page):
    name = '<img src=x onerror="document.title=1"><b>Mine'
    page.open(site.url)
    with reloaded(grid, case, {"Dale Head Mine": name, "Highfell Hydro": name}):
        grid.overload_mine()
        page.sees("#setpoint-rows", name)
        page.sees(ALARM_ROW, "<img src=x")
        page.type("/", str(MINE))
        page.sees("#matches", name)
        page.type(Keys.ENTER)
        page.sees("#details-name", name)
        assert page.driver.find_elements(By.CSS_SELECTOR, "img, b") == []


def test_a_page_that_loses_the_daemon_looks_stale_and_recovers_with_the_next(page):
    with running_grid() as grid, running_dashboard(grid.endpoints, "--allow-commands") as site:
        grid.overload_mine()
        page.open(site.url).sees("#tile-limits", "exceeded")
        grid.daemon.child.process.kill()
        page.sees("#stale-banner", "STALE: no word from the daemon")
        assert page.text(".tile .answer").splitlines() == ["Not known"] * 4
        assert page.driver.title.startswith("STALE")
        assert not page.find(f"{ALARM_ROW} button").is_enabled()
        with running_grid(
            "demo", "--mode", "closed_loop", endpoints=grid.endpoints, feed_timeout_s=1.0
        ) as again:
            again.send()
            page.wait_until(stale=False)
            page.sees("#tile-age", "the feed is lost")
            page.sees("#tile-limits", "within limits when the feed was lost")
            assert page.text(ALARM_ROW) == ""
            page.sees("#tile-loop", "Suspended")
            page.press("Close loop…")
            page.press("Leave it open")
            page.sees("#tile-loop", "advisory: setpoints are not applied")


def test_a_page_that_loses_the_dashboard_looks_stale_and_recovers(grid, page):
    with running_dashboard(grid.endpoints) as site:
        page.open(site.url)
        with frozen(site.child):
            page.sees("#stale-banner", "STALE: no contact with the dashboard")
        page.wait_until(stale=False)
    page.wait_until(stale=True)
    grid.overload_mine()
    with running_dashboard(grid.endpoints, http=urlsplit(site.url).netloc):
        page.wait_until(stale=False)
        page.sees(ALARM_ROW, "Dale Head Mine")
