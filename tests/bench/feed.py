"""A lean feed that times a daemon's answers over loopback TCP."""

import time
from pathlib import Path
from typing import NamedTuple

import msgspec
import numpy as np
import zmq

from opfd.bus import sockets

PATIENCE_S = 300  # a full solve of the largest case, on a busy machine
_SOURCE = "bench"


class Tick(NamedTuple):
    seconds: float  # from sending the telemetry to receiving its final setpoints
    setpoints: dict
    cycles: int  # with those of any partial answers before
    factorizations: int


def ask(daemon, command, **fields):
    with sockets.Commander(daemon.endpoints.command, timeout_s=PATIENCE_S) as commander:
        return commander.ask(command, **fields)


def memory_mb(daemon, field="VmRSS"):
    """Resident memory now, or with `VmHWM` at its peak."""
    lines = Path(f"/proc/{daemon.child.process.pid}/status").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith(field)) / 1024


def encode(**tables):
    """The costly part of a message, for `Feed.message`."""
    return msgspec.msgpack.encode(tables, enc_hook=np.ndarray.tolist)


def load_table(network):
    """Every bus that has a load."""
    buses = network.buses
    loaded = (buses.p_load_mw != 0) | (buses.q_load_mvar != 0)
    return {"bus": buses.id[loaded], "p_mw": buses.p_load_mw[loaded], "q_mvar": buses.q_load_mvar[loaded]}


def to_and_fro(steps):
    """A walk and its way back, which can be repeated without a jump."""
    return steps + steps[-2:0:-1]


class Feed:
    def __init__(self, daemon):
        self.seq = 0
        self._sender = sockets.Feed(daemon.endpoints.telemetry)
        self._listener = sockets.Subscriber(daemon.endpoints.publish, ["setpoints"])
        self._sender.wait_until_joined(PATIENCE_S)
        self._listener.wait_until_joined(PATIENCE_S)
        self.tick(encode())

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        self._sender.close()
        self._listener.close()

    def message(self, tables):
        """The next message. A small map's first byte holds its length, so two maps join as bytes."""
        self.seq += 1
        header = msgspec.msgpack.encode({"v": 1, "source": _SOURCE, "seq": self.seq, "time": time.time()})
        return b"".join([bytes([header[0] + (tables[0] & 0x0F)]), header[1:], tables[1:]])

    def send(self, payload):
        self._sender.socket.send(b"telemetry", zmq.SNDMORE)
        self._sender.socket.send(payload)

    def receive(self, flags=0):
        """The time of receipt, the seq that is answered, and the setpoints; or `zmq.Again`."""
        self._listener.socket.recv(flags)
        payload = self._listener.socket.recv()
        received = time.perf_counter()
        setpoints = msgspec.msgpack.decode(payload)
        return received, setpoints["based_on"].get(_SOURCE, 0), setpoints

    def tick(self, tables, patience_s=PATIENCE_S):
        """Send one message and wait for its final setpoints."""
        self._listener.socket.rcvtimeo = round(1000 * patience_s)
        payload, cycles, factorizations = self.message(tables), 0, 0
        sent = time.perf_counter()
        self.send(payload)
        while True:
            received, seq, setpoints = self.receive()
            if seq == self.seq:
                cycles += setpoints["cycles"]
                factorizations += setpoints["factorizations"]
                if setpoints["settled"]:
                    return Tick(received - sent, setpoints, cycles, factorizations)

    def play(self, networks, pause_s=0.0):
        """Send each network's loads as soon as the last has been answered."""
        ticks = []
        for tables in [encode(loads=load_table(network)) for network in networks]:
            if pause_s:
                time.sleep(pause_s)
            ticks.append(self.tick(tables))
        return ticks


def median_seconds(ticks):
    return float(np.median([tick.seconds for tick in ticks]))
