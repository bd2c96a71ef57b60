"""The worst outages on the page, and the grid as it would be after one."""

import asyncio
import re

import pytest
from selenium.webdriver import Keys

from driving.core import Core
from driving.sweeps import SweptCore
from operators.rig import MINE_FEEDER, running_dashboard, running_grid, wait_for
from opfd.dashboard.outages import OutageReplies, security_part


@pytest.fixture(scope="module")
def swept():
    """The page is read-only."""
    SweptCore().sweep()  # compiles here, and not in the daemon's process of low priority
    with running_grid("demo", "--security", "monitor") as grid, running_dashboard(grid.endpoints) as site:
        grid.send()
        wait_for(lambda: grid.ask("status")["status"]["security"]["settled"])
        yield grid, site


def test_the_worst_outage_heads_the_list_and_choosing_it_draws_the_grid_after_it(swept, page):
    grid, site = swept
    security = grid.ask("snapshot")["security"]
    worst, violation = security["worst"][0], security["violations"][0]
    assert (violation["outage"], violation["kind"]) == (worst["name"], "overload")
    per_cent = round(100 * violation["value"] / violation["limit"])
    page.open(site.url).sees("#tile-outages", f"{security['outages']['status'].count('violated')} insecure")
    page.sees("#outage-rows .row:first-child", f"{per_cent}%")
    assert re.search(r"from the setpoints of [\d.]+ (s|min) ago", page.text("#outage-note"))

    page.type("o", Keys.ENTER)
    page.sees("#what-if", worst["text"])
    page.sees("#details-kind", f"Branch {violation['element_id']} ")
    page.sees("#details-facts", f"Emergency rating\n{violation['limit']:.1f} MVA")
    loading, flow = page.figures("Loading"), page.figures("Flow")
    assert loading["After"] == pytest.approx(per_cent, abs=1)
    assert loading["Before"] == pytest.approx(100 * flow["Before"] / violation["limit"], abs=1)
    page.go_to(f"branch {worst['branches'][0]}", "")
    page.sees("#details-facts", "out of service")

    page.sees("#legend", "Loading, of emergency rating")
    page.type(Keys.ESCAPE)
    assert page.text("#what-if") == ""
    page.sees("#legend", "Loading, of rating")


def test_an_outage_that_cuts_load_off_says_so_and_an_alarm_leads_to_its_outage(swept, page):
    grid, site = swept
    page.open(site.url).find(f'#outage-rows [data-name="branch:{MINE_FEEDER}"]').click()
    page.sees("#what-if", "12.0 MW of load lost")
    page.go_to("bus 30", "Dale Head Mine")
    page.sees("#details-facts", "dead\nEmergency limits\n0.900 to 1.100 pu")
    alarm = next(each for each in grid.alarms().values() if each["outage"] and each["relief"])
    page.find(f'[data-id="{alarm["id"]}"] .text').click()
    page.sees("#what-if", alarm["outage"].replace(":", " "))
    page.sees("#relief-rows", alarm["relief"][0]["direction"].capitalize())


def test_with_enforce_a_page_has_the_cost_of_security_and_the_price_of_each_binding_pair():
    core = SweptCore(security__mode="enforce", security__outages=["branch:4"], security__rating_factor=1.4)
    core.settle()
    part, (pair,) = security_part(core.security), core.security["binding"]
    assert part["cost"] == pytest.approx(core.state["cost"] - Core().state["cost"], rel=0.05)
    assert part["binding"] == [pair | {"per": "MVA"}]


def test_many_pages_cost_the_daemon_one_power_flow_for_each_outage():
    asked = []

    async def ask_at_once():
        replies = OutageReplies(lambda command: asked.append(command["outage"]) or command)
        return await asyncio.gather(*map(replies.get, ["gen:1", "gen:2"] * 20))

    assert [reply["outage"] for reply in asyncio.run(ask_at_once())] == ["gen:1", "gen:2"] * 20
    assert asked == ["gen:1", "gen:2"]
