"""`opfd simulate` and `opfd demo`, as a user runs them."""

import csv
import json
import re
import signal
import socket
import subprocess
import sys
import time
import urllib.request
from html.parser import HTMLParser
from pathlib import Path

import pytest

from opfcore import InputError
from opfd.builtin import DEMO_CASE, DEMO_CONFIG
from opfd.cli.demo import usual_or_free
from opfd.simulation.launch import FREE_PORTS, Endpoints, running_daemon

OPFD = [sys.executable, "-m", "opfd"]
DEMO = [*OPFD, "demo", "--http", "127.0.0.1:0", *FREE_PORTS.flags]
PATIENCE_S = 300

FAULTY = """
description = "<script>alert(1)</script>"
ticks = 16
seed = 7
load.variation = 0.005
telemetry = {noise = 0.01, delay_ticks = 1, late = 0.1, loss = 0.1}
actuators.lag_s = 2
plant.impedance_error = 0.05
event = [{kind = "step", tick = 5, bus = 30, factor = 1.6}]
expect = {max_excess_pu = 0.001, alarm = [{kind = "voltage_low", after_tick = 5, within_ticks = 5}]}
"""


def simulate(*arguments, cwd=None):
    command = [*OPFD, "simulate", *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, cwd=cwd, timeout=PATIENCE_S)


@pytest.fixture(scope="module")
def faulty(tmp_path_factory):
    """Two runs of one scenario with every fault, on a case with a hostile name in it."""
    folder = tmp_path_factory.mktemp("faulty")
    (folder / "faulty.toml").write_text(FAULTY)
    (folder / "grid.m").write_text(DEMO_CASE.read_text().replace("Dale Head Mine", "[red]<b>Mine"))
    common = "grid.m", "--config", DEMO_CONFIG, "--scenario", "faulty.toml"
    first = simulate(*common, "--report", "1.html", "--report", "1.csv", "--report", "1.json", cwd=folder)
    return folder, first, simulate(*common, "--json", "--report", "2.json", cwd=folder)


def test_an_unmet_expectation_sets_the_exit_code(faulty):
    _, first, second = faulty
    assert (first.returncode, second.returncode) == (1, 1), first.stderr
    verdicts = {one["expected"]: one["passed"] for one in json.loads(second.stdout)["expectations"]}
    assert [expected for expected, passed in verdicts.items() if not passed] == ["excess at most 0.001 pu"]
    assert "alarm voltage_low in ticks 5 to 10" in verdicts
    assert re.search(r"FAIL +excess at most", first.stdout)
    assert "[red]<b>Mine" in first.stdout


def test_a_seeded_run_repeats_exactly(faulty):
    runs = [json.loads((faulty[0] / name).read_text()) for name in ("1.json", "2.json")]
    for run in runs:
        del run["latency_ms"], run["per_tick"]["latency_ms"], run["per_tick"]["solve_ms"]
    assert runs[0] == runs[1]
    assert runs[0]["outcomes"].keys() == {"answered", "silent"}


def test_the_csv_report_has_the_rows_of_the_json_one(faulty):
    columns = json.loads((faulty[0] / "1.json").read_text())["per_tick"]
    rows = list(csv.DictReader((faulty[0] / "1.csv").read_text().splitlines()))
    assert (len(rows), list(rows[0])) == (16, list(columns))
    assert [float(row["cost"]) for row in rows] == columns["cost"]


def test_the_page_needs_nothing_else_and_keeps_names_as_text(faulty):
    tags, links, texts = [], [], []

    class Reader(HTMLParser):
        def handle_starttag(self, tag, attributes):
            tags.append(tag)
            links.extend(value for name, value in attributes if name.endswith(("href", "src")))

        def handle_data(self, data):
            texts.append(data)

    Reader().feed((faulty[0] / "1.html").read_text(encoding="utf-8"))
    assert tags.count("svg") >= 7
    assert not {"script", "link", "img", "b"} & set(tags)
    assert all(link.startswith("#") for link in links)
    assert {"<script>alert(1)</script>", "bus 30 ([red]<b>Mine)", "FAIL"} <= set(texts)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["--profile", "load.csv", "--report", "load.csv"], "load.csv: is an input"),
        (["--ticks", "1", "--report", "missing/run.html"], "cannot write in missing"),
        (["--scenario", "load-drop", "--no-compare"], "max_cost_gap"),
        (["--publish", "ipc://nowhere"], "give --telemetry too"),
    ],
)
def test_bad_input_is_refused_before_the_run(tmp_path, arguments, cause):
    (tmp_path / "load.csv").write_text("load\n0.9\n")
    run = simulate("demo", *arguments, cwd=tmp_path)
    assert (run.returncode, run.stdout) == (2, "")
    assert cause in run.stderr
    assert (tmp_path / "load.csv").read_text() == "load\n0.9\n"


def test_its_own_daemon_touches_none_of_the_configuration_s_ports_and_files(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        address = f"127.0.0.1:{taken.getsockname()[1]}"
        config = (
            f'state_dir = "state"\nmetrics = "{address}"\nrecord.path = "feed.rec"\nlog_level = "error"\n'
        )
        (tmp_path / "live.toml").write_text(config + f'bus.publish = "tcp://{address}"\n')
        flags = "--config", "live.toml", "--objective", "losses", "--ticks", 3, "--json"
        run = simulate("pglib:case14_ieee", *flags, cwd=tmp_path)
    assert run.returncode == 0, run.stderr
    summary = json.loads(run.stdout)
    assert (summary["ticks"], summary["unanswered"], summary["objective"]) == (3, 0, "losses")
    assert summary["cost_gap"]["max"] < 1e-3
    assert [path.name for path in tmp_path.iterdir()] == ["live.toml"]


def test_it_joins_a_running_daemon_keeps_to_the_clock_and_notices_another_case():
    with running_daemon("demo") as daemon:
        started = time.monotonic()
        run = simulate("demo", "--ticks", 3, "--speed", 1, "--json", *daemon.endpoints.flags[:4])
        elapsed_s = time.monotonic() - started
        other = simulate("pglib:case57_ieee", "--ticks", 3, *daemon.endpoints.flags)
    summary = json.loads(run.stdout)
    assert (summary["ticks"], summary["excess_pu"]["max"] < 0.01, elapsed_s > 2) == (3, True, True)
    assert "advisory" in run.stderr
    assert (other.returncode, "same case" in other.stderr) == (2, True)


def test_a_daemon_that_refuses_its_input_says_why():
    with pytest.raises(InputError, match=r"missing\.m"), running_daemon("missing.m"):
        pass


def test_the_demo_ends_by_itself(tmp_path):
    run = subprocess.run(
        [*DEMO, "--ticks", "3"], capture_output=True, text=True, cwd=tmp_path, timeout=PATIENCE_S
    )
    assert run.returncode == 0, run.stderr
    assert re.findall(r"tick (\d+) ", run.stdout) == ["1", "2", "3"]


def test_the_demo_leaves_the_usual_ports_alone_if_one_is_taken():
    servers = [socket.create_server(("127.0.0.1", 0)) for _ in range(3)]
    usual = Endpoints(*(f"tcp://127.0.0.1:{server.getsockname()[1]}" for server in servers))
    servers[0].close()
    servers[2].close()
    assert usual_or_free(usual) == FREE_PORTS
    servers[1].close()
    assert usual_or_free(usual) == usual


def children_of(pid):
    return [
        int(child)
        for path in Path(f"/proc/{pid}/task").glob("*/children")
        for child in path.read_text().split()
    ]


def is_running(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0] != "Z"
    except OSError:
        return False


@pytest.mark.skipif(sys.platform != "linux", reason="finds the children in /proc")
@pytest.mark.parametrize(("ending", "code"), [(signal.SIGINT, 0), (signal.SIGTERM, 0), (signal.SIGKILL, -9)])
def test_the_demo_serves_its_page_and_leaves_no_child_behind(ending, code, tmp_path, monkeypatch):
    monkeypatch.setenv("TMPDIR", str(tmp_path))
    with subprocess.Popen(DEMO, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as demo:
        try:
            address = demo.stdout.readline().removeprefix("Dashboard: ").strip()
            browser = urllib.request.build_opener(
                urllib.request.ProxyHandler({}), urllib.request.HTTPCookieProcessor()
            )
            with browser.open(address, timeout=PATIENCE_S) as page:
                assert b"<html" in page.read()
            children = children_of(demo.pid)
        finally:
            demo.send_signal(ending)
        errors = demo.communicate(timeout=PATIENCE_S)[1]
    assert (demo.returncode, len(children), "Traceback" in errors) == (code, 2, False)
    deadline = time.monotonic() + (PATIENCE_S if ending == signal.SIGKILL else 0)
    while any(map(is_running, children)) and time.monotonic() < deadline:
        time.sleep(0.05)
    assert not any(map(is_running, children))


def test_a_run_that_passes_with_a_limit_broken_throughout_says_so_everywhere(tmp_path):
    long_line = Path(__file__).parents[2] / "cases" / "long_line.m"
    warning = "the plant broke a limit in all 3 ticks: voltage_high at bus 2 in 3"
    shown = simulate(long_line, "--ticks", 3, "--report", tmp_path / "run.html")
    assert shown.returncode == 0
    assert f"Passed all 2 expectations, with a warning\nWARNING: {warning}" in shown.stdout
    assert f"Warning: {warning}" in (tmp_path / "run.html").read_text()
    as_json = simulate(long_line, "--ticks", 3, "--json")
    assert json.loads(as_json.stdout)["warnings"][0].startswith(warning)
    assert f"WARNING: {warning}" in as_json.stderr
