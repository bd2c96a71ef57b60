"""The files in deploy/, against a real daemon, and against systemd's and Prometheus's own checkers."""

import json
import os
import re
import shlex
import shutil
import socket
import subprocess
import sys
from pathlib import Path
from urllib.request import ProxyHandler, build_opener

import pytest
from prometheus_client.parser import text_string_to_metric_families

from operators.rig import PATIENCE_S, opfd, opfd_here, wait_for
from opfcore import Tracker, read_case
from opfd.builtin import DEMO_CASE
from opfd.config import load_config
from opfd.simulation.launch import FREE_PORTS, log_event

ROOT = Path(__file__).parents[2]
DEPLOY = ROOT / "deploy"
UNITS = ("opfd.service", "opfd-dashboard.service", "opfd-etcd.service", "opfd-gateway@.service")


def needs(tool):
    return pytest.mark.skipif(not shutil.which(tool), reason=f"{tool} is not on PATH")


def check(*command, **options):
    done = subprocess.run(command, capture_output=True, text=True, timeout=PATIENCE_S, check=False, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout + done.stderr


def setting(unit, name):
    return re.search(rf"^{name}=(.*)$", (DEPLOY / unit).read_text(), re.MULTILINE)[1]


@pytest.fixture(scope="module")
def service(tmp_path_factory):
    """The unit's command line on the shipped configuration, with this test in systemd's place."""
    etc = tmp_path_factory.mktemp("etc")
    (etc / "opfd.toml").write_text(
        (DEPLOY / "opfd.toml").read_text().replace("/var/lib/opfd", str(etc / "state"))
    )
    for words in (["server"], ["dashboard", "--role", "query"]):
        assert opfd_here("keygen", *words, "--keys", etc / "keys") == 0
    line = (
        setting("opfd.service", "ExecStart").replace("${CASE}", str(DEMO_CASE)).replace("/etc/opfd", str(etc))
    )
    command = [
        sys.executable,
        "-m",
        "opfd",
        *shlex.split(line)[1:],
        *FREE_PORTS.flags,
        "--metrics",
        "127.0.0.1:0",
    ]
    environment = os.environ | {"NOTIFY_SOCKET": str(etc / "notify"), "WATCHDOG_USEC": "1000000"}
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd, (etc / "log").open("w") as log:
        systemd.bind(environment["NOTIFY_SOCKET"])
        systemd.settimeout(5 * PATIENCE_S)
        daemon = subprocess.Popen(command, stderr=log, env=environment)
        try:
            for awaited in (b"READY=1", b"WATCHDOG=1"):
                while awaited not in systemd.recv(4096).split():
                    pass
            events = lambda: map(log_event, (etc / "log").read_text().splitlines())  # noqa: E731
            yield wait_for(lambda: next((event for event in events() if event.get("event") == "ready"), None))
        finally:
            daemon.kill()
            daemon.wait()


@pytest.fixture(scope="module")
def metrics(service):
    address = service["metrics"].removeprefix("http://").removesuffix("/metrics")
    return (
        build_opener(ProxyHandler({})).open(f"http://{address}/metrics", timeout=PATIENCE_S).read().decode()
    )


def test_every_example_in_the_configuration_works_when_switched_on(tmp_path):
    text, examples = re.subn(r"^#(?=\S)", "", (DEPLOY / "opfd.toml").read_text(), flags=re.MULTILINE)
    (tmp_path / "opfd.toml").write_text(text)
    result = Tracker(read_case(DEMO_CASE), load_config(tmp_path / "opfd.toml").settings).solve()
    assert examples > 10
    assert result.status in ("optimal", "violated")
    assert len(result.controlled_branches) == 2


def test_the_daemon_exports_every_series_that_the_rules_ask_for(metrics):
    samples = [sample for family in text_string_to_metric_families(metrics) for sample in family.samples]
    wanted = re.findall(
        r'\b((?:opfd|process)_\w+)(?:\{(?!job)(\w+)="(\w+)"\})?', (DEPLOY / "alerts.yml").read_text()
    )
    assert len(wanted) > 10
    for name, label, value in wanted:
        assert any(each.name == name and each.labels.get(label, "") == value for each in samples), (
            name,
            value,
        )


def test_the_operations_page_explains_every_alert():
    alerts = re.findall(r"alert: (\w+)", (DEPLOY / "alerts.yml").read_text())
    assert alerts == re.findall(r"^\| `(Opfd\w+)`", (ROOT / "docs/operations.md").read_text(), re.MULTILINE)


@needs("promtool")
def test_promtool_accepts_the_rules_and_the_metrics(metrics):
    assert "SUCCESS" in check("promtool", "check", "rules", DEPLOY / "alerts.yml")
    assert "SUCCESS" in check("promtool", "test", "rules", Path(__file__).with_name("alerts_test.yml"))
    assert check("promtool", "check", "metrics", input=metrics) == ""


@needs("systemd-analyze")
@pytest.mark.parametrize("unit", UNITS)
def test_systemd_accepts_the_unit_and_finds_it_hardened(tmp_path, unit):
    (tmp_path / unit).write_text(re.sub(r"(?<=ExecStart=)\S+", sys.executable, (DEPLOY / unit).read_text()))
    assert unit not in check("systemd-analyze", "verify", tmp_path / unit)
    check("systemd-analyze", "security", "--offline=true", "--threshold=20", tmp_path / unit)


def test_the_container_is_built_from_files_that_exist_and_will_not_run_open(tmp_path):
    text = (DEPLOY / "Containerfile").read_text().replace("\\\n", "")
    sources = [
        word for line in re.findall(r"^COPY (?!--)(.*) \S+$", text, re.MULTILINE) for word in line.split()
    ]
    assert len(sources) >= 3
    assert [source for source in sources if not (ROOT / source).exists()] == []
    shutil.copy(DEMO_CASE, tmp_path / "grid.m")
    (tmp_path / "opfd.toml").write_text("")
    command = re.search(r"^CMD (.*)", text, re.MULTILINE)[1].replace("/etc/opfd", str(tmp_path))
    done = opfd(*json.loads(re.sub(r":56\d\d", ":0", command)))
    assert done.returncode == 2
    assert "keys" in done.stderr
