"""opfd as another program sees it: commands in a process, and plain ZeroMQ sockets."""

import json
import subprocess
import sys
import time
from contextlib import ExitStack, contextmanager

import msgpack
import zmq

OPFD = [sys.executable, "-m", "opfd"]
PATIENCE_MS = 120_000


def opfd(*arguments):
    return subprocess.run([*OPFD, *map(str, arguments)], capture_output=True, text=True, check=False)


@contextmanager
def started(*arguments, env=None):
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    with subprocess.Popen([*OPFD, *map(str, arguments)], text=True, env=env, **pipes) as process:
        try:
            yield process
        finally:
            process.terminate()
            process.communicate()


class Client:
    def __init__(self, ready, stack):
        self.ready, self._sockets = ready, {}
        for name, kind in {"telemetry": zmq.XPUB, "publish": zmq.SUB, "command": zmq.REQ}.items():
            socket = self._sockets[name] = stack.enter_context(zmq.Context.instance().socket(kind))
            socket.linger, socket.rcvtimeo = 0, PATIENCE_MS
            socket.connect(ready[name])
        self._sockets["publish"].subscribe("")
        self._sockets["telemetry"].recv()
        self.next("status")

    def ask(self, command, **fields):
        self._sockets["command"].send(
            msgpack.packb({"v": 1, "time": time.time(), "command": command} | fields)
        )
        return msgpack.unpackb(self._sockets["command"].recv())

    def tick(self, seq, **tables):
        message = {"v": 1, "source": "scada", "seq": seq, "time": time.time()} | tables
        self._sockets["telemetry"].send_multipart([b"telemetry", msgpack.packb(message)])
        return self.next("setpoints", lambda setpoints: setpoints["based_on"].get("scada") == seq)

    def next(self, topic, fits=lambda message: True):
        deadline = time.monotonic() + PATIENCE_MS / 1000
        while time.monotonic() < deadline:
            name, payload = self._sockets["publish"].recv_multipart()
            if name.decode() == topic and fits(message := msgpack.unpackb(payload)):
                return message
        raise TimeoutError(f"no fitting {topic} came")


@contextmanager
def ready(case, *flags, env=None):
    """A daemon on free ports, as its log event `ready`, which names them."""
    ports = [f"--{name}=tcp://127.0.0.1:*" for name in ("telemetry", "publish", "command")]
    with started("run", case, *ports, *flags, env=env) as process:
        line = ""
        for line in process.stdout:
            if line.startswith("{") and (event := json.loads(line))["event"] == "ready":
                yield event
                return
        raise RuntimeError(f"the daemon did not start: {line}")


@contextmanager
def running(case, *flags):
    with ready(case, *flags) as event, ExitStack() as stack:
        yield Client(event, stack)
