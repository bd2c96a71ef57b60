"""A command loads only what it needs, and Ctrl-C ends its start quietly."""

import os
import signal
import subprocess
import sys

import pytest

OPFD = [sys.executable, "-X", "importtime", "-m", "opfd"]  # which names each import on standard error


@pytest.mark.parametrize(
    ("command", "unneeded"),
    [("--help", "numpy"), ("check demo", "numba"), ("flow demo", "opfcore.opf.newton")],
)
def test_a_command_imports_only_what_it_needs(command, unneeded):
    ended = subprocess.run([*OPFD, *command.split()], capture_output=True, text=True, check=True)
    assert " typer\n" in ended.stderr
    assert f" {unneeded}" not in ended.stderr


@pytest.mark.parametrize(
    ("command", "moment"),
    [("solve demo", "typer"), ("solve demo", "numpy"), ("simulate demo --ticks 1", "compiling")],
)
def test_ctrl_c_during_the_start_gives_no_traceback(tmp_path, command, moment):
    with subprocess.Popen(
        [*OPFD, *command.split()],
        stderr=subprocess.PIPE,
        text=True,
        env=os.environ | {"OPFD_CACHE_DIR": str(tmp_path)},
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),  # a background job ignores it
    ) as process:
        assert any(moment in line for line in process.stderr)
        process.send_signal(signal.SIGINT)
        assert "Traceback" not in process.stderr.read()
    assert process.returncode == 130
