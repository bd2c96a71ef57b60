"""The harness's end of the bus, when the daemon goes away."""

from contextlib import ExitStack

import pytest

from opfd.bus.sockets import Commander
from opfd.simulation.launch import ChildFailed, running_daemon
from opfd.simulation.link import PATIENCE_S, Link


def test_a_daemon_killed_during_a_command_is_noticed_without_waiting_out_the_reply(monkeypatch):
    with running_daemon("demo") as daemon, ExitStack() as stack:
        link = Link(stack, *daemon.endpoints, require_alive=daemon.child.require_alive)
        ask, waits = Commander.ask, []

        def kill_and_ask(commander, command):
            daemon.child.process.kill()
            daemon.child.process.wait()
            waits.append(commander.timeout_s)
            return ask(commander, command)

        monkeypatch.setattr(Commander, "ask", kill_and_ask)
        with pytest.raises(ChildFailed, match="signal 9"):
            link.alarms()
    assert sum(waits) < PATIENCE_S / 2
