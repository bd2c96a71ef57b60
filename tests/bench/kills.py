"""Fifty kills at random moments, after each of which every acknowledged command must be there.

A daemon with a state folder, in closed loop, is sent `shelve` commands as fast as it replies. After every
fifth kill, another daemon is killed while it starts.
"""

import itertools
import tempfile
import threading
import time

import numpy as np

from bench.feed import ask
from bench.long_line import LONG_LINE, raised_alarms
from bench.tables import Table, equal
from opfd.bus import sockets
from opfd.simulation.launch import FREE_PORTS, Child, running_daemon

KILLS = 50
LIFE_S = 0.3  # the longest that a daemon takes commands before its kill
DURING_START_EVERY = 5  # lives; a further kill then falls while the folder is being opened
REPLY_S = 0.5
SHELF_S = 3600.0


def run(options):
    random, numbers, count = np.random.default_rng(0), itertools.count(), options.count or KILLS
    acknowledged, shelved_until, alarm = [], 0.0, None
    total = lost = forgotten = closed = 0
    with tempfile.TemporaryDirectory() as folder:
        for life in range(count + 1):
            began = time.monotonic()
            with running_daemon(LONG_LINE, "--state-dir", folder) as daemon:
                start_s = time.monotonic() - began
                journal = ask(daemon, "journal", limit=10_000)["journal"]
                texts = " ".join(entry["text"] or "" for entry in journal)
                lost += sum(reason not in texts for reason in acknowledged)
                shelf = [entry["shelved_until"] for entry in ask(daemon, "alarms")["alarms"]["shelved"]]
                forgotten += max(shelf, default=0.0) < shelved_until
                closed += ask(daemon, "status")["status"]["mode"] != "advisory"
                if life == count:
                    break
                alarm = alarm or raised_alarms(daemon)[0]["id"]
                replies = dict(_command_until_killed(daemon, alarm, numbers, random.uniform(0, LIFE_S)))
            acknowledged, shelved_until = list(replies), max([shelved_until, *replies.values()])
            total += len(acknowledged)
            if life % DURING_START_EVERY == 0:
                with Child("run", str(LONG_LINE), *FREE_PORTS.flags, "--state-dir", folder) as child:
                    time.sleep(random.uniform(0.3, 1) * start_s)
                    child.process.kill()
    header = ["Kills", "Commands acknowledged", "Not in the journal", "Not in force", "Back in closed loop"]
    return [
        Table("kills", header, [[count, f"{total:,}", *(equal(n, 0) for n in (lost, forgotten, closed))]])
    ]


def _command_until_killed(daemon, alarm, numbers, life_s):
    """Closes the loop, then shelves the alarm again and again. Yields each acknowledged reason and end."""
    with sockets.Feed(daemon.endpoints.telemetry) as feed:
        feed.wait_until_joined()
        feed.send()
        while not ask(daemon, "mode", mode="closed_loop")["ok"]:
            feed.send()
    killer = threading.Timer(life_s, daemon.child.process.kill)
    with sockets.Commander(daemon.endpoints.command, timeout_s=REPLY_S) as commander:
        killer.start()
        while daemon.child.process.poll() is None:
            reason = f"<{next(numbers)}>"
            try:
                reply = commander.ask("shelve", alarm=alarm, duration_s=SHELF_S, reason=reason)
            except sockets.NoAnswer:
                continue
            if not reply["ok"]:
                raise RuntimeError(f"the daemon refused to shelve {alarm}: {reply['error']}")
            yield reason, reply["shelved_until"]
