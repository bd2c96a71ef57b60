"""A station's process, and a gateway between that and a stand-in for the daemon."""

import asyncio
import csv
import json
import subprocess
import sys
import threading
import time
from contextlib import ExitStack, contextmanager
from pathlib import Path

import msgpack
import tomli_w
import zmq

from driving.live import PATIENCE_S, raw_socket, until
from opfd.csvfile.elements import TABLE_OF
from opfd.gateways.gateway import Gateway
from opfd.gateways.point_map import read_map
from stations.serve import HOST


def rows_of(text):
    return list(csv.DictReader(text.strip().splitlines()))


def write_map(folder, protocol, table, **settings):
    (folder / "points.csv").write_text(table)
    head = {"protocol": protocol, "case": "demo", "points": "points.csv"}
    (path := folder / "rtu.toml").write_text(tomli_w.dumps(head | settings))
    return path


class Station:
    def __init__(self, protocol, rows, **options):
        command = [sys.executable, "-P", Path(__file__).with_name("serve.py")]
        self.process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)
        self.port = self.ask(protocol, rows, options)

    def ask(self, *words):
        print(json.dumps(words), file=self.process.stdin, flush=True)
        return json.loads(self.process.stdout.readline())

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        self.process.kill()
        self.process.communicate()


class StandIn:
    """In the daemon's place: it reads telemetry, and answers each message with the setpoints in `answer`."""

    def __init__(self, stack):
        self._telemetry, self._publish = (
            stack.enter_context(raw_socket(kind)) for kind in (zmq.SUB, zmq.PUB)
        )
        self._telemetry.subscribe("telemetry")
        self.endpoints = [
            [f"tcp://{HOST}:{each.bind_to_random_port(f'tcp://{HOST}')}"]
            for each in (self._telemetry, self._publish)
        ]
        self.answer, self._seq = None, 0

    def next(self, fits=lambda message: True):
        """The first fitting message. Its `feed_alarms` are texts by kind."""
        deadline = time.monotonic() + PATIENCE_S / 3
        while True:
            message = msgpack.unpackb(self._telemetry.recv_multipart()[1])
            message["feed_alarms"] = {each["kind"]: each["text"] for each in message.get("feed_alarms", ())}
            for table in message.keys() & TABLE_OF.values():  # a whole picture leaves out a column of "good"
                message[table].setdefault("quality", ["good"] * len(next(iter(message[table].values()))))
            if self.answer:
                self._seq += 1
                head = {"v": 1, "run": "run", "seq": self._seq, "time": time.time(), "mode": "closed_loop"}
                head |= {"valid_until": time.time() + 30, "based_on": {message["source"]: message["seq"]}}
                self._publish.send_multipart([b"setpoints", msgpack.packb(head | self.answer)])
            if fits(message):
                return message
            assert time.monotonic() < deadline, f"no fitting message came; the last was {message}"

    def meet(self, feed):
        """A bound socket subscribes only while it is polled."""
        until(lambda: feed.send() and self._telemetry.poll(20))

    def alarm(self, kind):
        return self.next(lambda message: kind in message["feed_alarms"])["feed_alarms"][kind]

    def skip(self, count):
        """All that has come, and so many more."""
        now = time.time()
        self.next(lambda message: message["time"] > now)
        for _ in range(count):
            self.next()


@contextmanager
def gateway(path):
    """It runs in a thread. Yields its stand-in daemon."""
    with ExitStack() as stack:
        daemon, loop = StandIn(stack), asyncio.new_event_loop()
        running = loop.create_task(Gateway(read_map(path), *daemon.endpoints).run())
        thread = threading.Thread(target=loop.run_until_complete, args=[asyncio.wait([running])])
        thread.start()
        try:
            yield daemon
        finally:
            loop.call_soon_threadsafe(running.cancel)
            thread.join()
            loop.close()
            assert running.cancelled(), running.exception()


def setpoints(p_mw=50.0, vm_pu=1.02, in_service=True, units=8, **more):
    """For the built-in network, with every unit alike."""
    columns = {"p_mw": p_mw, "q_mvar": 0.0, "vm_pu": vm_pu, "in_service": in_service}
    return {
        "status": "optimal",
        "cost": 0.0,
        "gens": {"id": list(range(1, units + 1))} | {name: [cell] * units for name, cell in columns.items()},
        "branches": {"id": [33], "tap": [1.0125], "shift_deg": [0.0], "tap_position": [-3]},
        "shunts": {"bus": [29], "b_mvar": [1.5]},
    } | more
