import os
import shutil

import pytest

from operators import chromium
from operators.page import Page
from operators.rig import running_dashboard, running_grid
from opfd.builtin import DEMO_CASE


@pytest.fixture(scope="session")
def case(tmp_path_factory):
    return shutil.copy(DEMO_CASE, tmp_path_factory.mktemp("dashboard") / "case.m")


@pytest.fixture(scope="session")
def shared_grid(case):
    with running_grid(case, "--state-dir", str(case.with_name("state"))) as grid:
        yield grid


@pytest.fixture
def grid(shared_grid):
    shared_grid.reset()
    return shared_grid


@pytest.fixture(scope="session")
def site(shared_grid):
    with running_dashboard(shared_grid.endpoints, "--allow-commands") as site:
        yield site


@pytest.fixture(scope="session")
def read_only_site(shared_grid):
    with running_dashboard(shared_grid.endpoints) as site:
        yield site


@pytest.fixture(scope="session")
def browser():
    if chromium.MISSING:
        (pytest.fail if os.environ.get("OPFD_REQUIRE_BROWSER") else pytest.skip)(chromium.MISSING)
    with chromium.chromium() as driver:
        yield driver


@pytest.fixture
def page(browser):
    browser.get_log("browser")
    chromium.resize(browser, 1440, 900)
    yield Page(browser)
    # A script's error or a breach of the content security policy; a lost connection is no fault.
    faults = [entry for entry in browser.get_log("browser") if entry["source"] != "network"]
    browser.get("about:blank")
    assert [fault["message"] for fault in faults if fault["level"] == "SEVERE"] == []
