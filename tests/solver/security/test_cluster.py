"""Outages on a real Dask cluster, on loopback."""

import socket
import subprocess
import sys

import pytest

import opfcore
from equipped import read
from opfcore import Security, Settings
from opfcore.security import workers

distributed = pytest.importorskip("distributed")

NETWORK = read("case30_as")
PAIRS = Settings(security=Security(outages=("branch_pairs",)))
LOOPBACK = "127.0.0.1"


@pytest.fixture
def cluster(tmp_path):
    """The scheduler's address, and two workers that nothing restarts."""
    options = {"host": LOOPBACK, "protocol": "tcp://", "dashboard_address": f"{LOOPBACK}:0"}
    with distributed.LocalCluster(n_workers=0, scheduler_kwargs={"dashboard": False}, **options) as local:
        command = [sys.executable, "-m", "distributed.cli.dask_worker", local.scheduler_address]
        command += ["--host", LOOPBACK, "--dashboard-address", f"{LOOPBACK}:0", "--no-dashboard"]
        command += ["--no-nanny", "--nthreads", "1", "--local-directory", str(tmp_path)]
        processes = [subprocess.Popen(command, stderr=subprocess.DEVNULL) for _ in range(2)]
        try:
            local.wait_for_workers(2, timeout=120)
            yield local.scheduler_address, processes
        finally:
            for process in processes:
                process.kill()
                process.wait()


def test_a_worker_that_is_killed_loses_no_outage(cluster, monkeypatch):
    (address, processes), progress = cluster, []
    monkeypatch.setattr(workers, "MOST_IN_TASK", 16)

    def kill_one(done, total):
        progress.append(done)
        processes[0].kill()

    here = opfcore.contingencies(NETWORK, PAIRS)
    there = opfcore.contingencies(NETWORK, PAIRS, scheduler=address, on_progress=kill_one)
    assert progress[0] < progress[-1] == 41 * 40 // 2
    assert there.to_dict() | {"solve_ms": 0} == here.to_dict() | {"solve_ms": 0}


def test_a_scheduler_that_does_not_answer_is_named(monkeypatch):
    monkeypatch.setattr(workers, "CONNECT_S", 0.2)
    with socket.socket() as closed:
        closed.bind((LOOPBACK, 0))
        address = f"tcp://{LOOPBACK}:{closed.getsockname()[1]}"
        with pytest.raises(opfcore.InputError, match=f"cannot reach a Dask scheduler at {address}"):
            opfcore.contingencies(NETWORK, at="case", scheduler=address)
