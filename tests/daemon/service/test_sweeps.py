import os
import signal
from pathlib import Path
from urllib.request import ProxyHandler, build_opener

import numpy as np
import pytest

from driving.core import DEMO, loads
from driving.live import PATIENCE_S, children, live, until
from driving.sweeps import FEW_OUTAGES
from opfd.bus.client import SecurityClient
from opfd.config import Config, overridden
from opfd.service.recording import read_records
from opfd.service.replay import ReplayedSweep, replay


def has_ended(pid):
    try:
        return "zombie" in Path(f"/proc/{pid}/status").read_text()
    except OSError:
        return True


@pytest.fixture(scope="module")
def recording(tmp_path_factory):
    return tmp_path_factory.mktemp("sweeps") / "recording"


@pytest.fixture(scope="module")
def daemon(recording):
    config = overridden(Config(), {"security.outages": FEW_OUTAGES, "alarms.on_delay_s": 0})
    flags = "--security", "monitor", "--record", recording, "--metrics", "127.0.0.1:*"
    with live("demo", *flags, config=config) as running:
        yield running


def swept(daemon, **tables):
    based_on = daemon.tick(**tables)["based_on"]
    return daemon.next("security", lambda message: message["based_on"] == based_on)


def test_the_topic_the_snapshot_the_client_the_alarms_and_the_metrics_tell_of_one_sweep(daemon):
    with SecurityClient(daemon.endpoints.publish) as client:
        client.wait_until_joined(PATIENCE_S)
        published = swept(daemon, loads=loads(1.0))
        typed = until(lambda: (it := client.receive(1.0)) and it.seq == published["seq"] and it)
    assert typed.outages.name == published["outages"]["name"] == FEW_OUTAGES
    assert daemon.ask("snapshot")["security"]["outages"] == published["outages"]
    insecure = {violation.outage for violation in typed.violations}
    assert {alarm["outage"] for alarm in daemon.alarms().values()} - {None} == insecure != set()
    address = f"http://{daemon.logged('ready')[0]['metrics']}/metrics"
    line = f'opfd_security_outages{{status="violated"}} {len(insecure)}.0'
    until(lambda: line in build_opener(ProxyHandler({})).open(address, timeout=PATIENCE_S).read().decode())


def test_the_outage_command_gives_the_grid_as_it_would_be(daemon):
    published = swept(daemon, loads=loads(0.97))
    after = daemon.ask("outage", outage="branch:Highfell - Northgate")["outage"]
    flows = {name: np.array(column) for name, column in after["branches"].items()}
    mva = np.hypot([flows["p_from_mw"], flows["p_to_mw"]], [flows["q_from_mvar"], flows["q_to_mvar"]]).max(0)
    assert (after["name"], after["based_on"], mva[3]) == ("branch:4", published["based_on"], 0)
    assert flows["rate_emergency_mva"] == pytest.approx(1.2 * DEMO.branches.rate_mva)
    expected = published["outages"]["worst_loading"][FEW_OUTAGES.index("branch:4")]
    assert (mva / flows["rate_emergency_mva"]).max() == pytest.approx(expected, abs=1e-3)
    assert "no outage 'branch:99'" in daemon.ask("outage", outage="branch:99")["error"]


def test_ticks_go_on_while_the_sweeps_process_hangs_or_is_dead_and_it_is_started_again(daemon):
    (child,) = children(daemon.process)
    os.kill(child, signal.SIGSTOP)
    for factor in np.linspace(0.9, 1.0, 8):
        assert daemon.tick(loads=loads(factor))["status"] == "optimal"
    os.kill(child, signal.SIGKILL)
    until(lambda: "security_stale" in daemon.alarms() or "security_stale" in daemon.alarms("cleared"))
    assert swept(daemon, branches={"id": [18], "in_service": [False]})["status"] == "violated"
    assert "security_stale" not in daemon.alarms()


def test_replay_repeats_each_sweep_and_the_process_ends_with_its_daemon(daemon, recording):
    last, (child,) = swept(daemon, loads=loads(0.93)), children(daemon.process)
    daemon.child.stop()
    until(lambda: has_ended(child))
    sweeps = [item for item in replay(read_records(recording)) if isinstance(item, ReplayedSweep)]
    assert len(sweeps) == last["seq"]
    assert all(sweep.is_same for sweep in sweeps)
    assert sweeps[-1].message["based_on"] == last["based_on"]
    assert sweeps[-1].message["outages"]["worst_loading"] == pytest.approx(last["outages"]["worst_loading"])
