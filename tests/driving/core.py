"""The daemon's core with the real solver, but no socket, and a clock that a test moves."""

from pathlib import Path

import msgpack
import msgspec

import opfcore
from opfd.builtin import DEMO_CASE
from opfd.bus.columns import encode
from opfd.bus.commands import decode_command
from opfd.config import Config, overridden
from opfd.core import handlers
from opfd.core.checkpoint import Checkpoint, DaemonState
from opfd.core.dispatcher import Dispatcher
from opfd.core.events import Instant
from opfd.core.model import NetworkModel
from opfd.core.solver import Solver

CASES = Path(__file__).parents[1] / "cases"
DEMO = opfcore.read_case(DEMO_CASE)
EPOCH = 1.8e9

# In the built-in network, the mine is at the end of a long line: 27 - 28 - 29 - 30.
MINE = 30
MINE_ALARM = "voltage_low:bus:30"
VALLEY_TRANSFORMER = 37


def mine(p_mw, q_mvar=4.0, **more):
    """At 12 MW the mine's voltage holds. From 14 MW it does not, and from 18 MW it falls far."""
    return {"bus": [MINE], "p_mw": [p_mw], "q_mvar": [q_mvar], **more}


def loads(factor, network=DEMO, **more):
    """Every bus's load, so many times the case's."""
    buses = network.buses
    p_mw, q_mvar = (factor * buses.p_load_mw).tolist(), (factor * buses.q_load_mvar).tolist()
    return {"bus": buses.id.tolist(), "p_mw": p_mw, "q_mvar": q_mvar, **more}


def model(network=DEMO, **settings):
    """Settings go by their keys in the file, with two underscores for a dot."""
    return NetworkModel(network, overridden(Config(), {k.replace("__", "."): v for k, v in settings.items()}))


def telemetry(seq=1, time=EPOCH, source="scada", **fields):
    return msgpack.packb({"v": 1, "source": source, "seq": seq, "time": time, **fields})


class Core:
    def __init__(self, network=DEMO, *, solved=True, **settings):
        self.elapsed_s, self.seq = 1000.0, 0
        self.dispatcher = Dispatcher(model(network, **settings), "run", self.now)
        self.solver = Solver(self.dispatcher.model)
        self.first = self.solve() if solved else None

    @property
    def now(self):
        return Instant(EPOCH + self.elapsed_s, self.elapsed_s)

    @property
    def status(self):
        return self.dispatcher.status(self.now)

    @property
    def state(self):
        return msgpack.unpackb(encode(self.dispatcher.answer.state))

    @property
    def estimate(self):
        return msgpack.unpackb(encode(self.dispatcher.answer.estimate))

    def alarms(self, name="active"):
        listed = msgpack.unpackb(encode(self.dispatcher.alarms.lists()))[name]
        return {alarm["id"]: alarm for alarm in listed}

    def wait(self, seconds):
        self.elapsed_s += seconds
        self.dispatcher.advance(self.now)

    def send(self, **fields):
        self.seq += 1
        return self.dispatcher.take(telemetry(**{"seq": self.seq, "time": self.now.unix} | fields), self.now)

    def solve(self):
        task = self.dispatcher.begin(self.now)
        result = self.solver.solve(task.grid, pairs=task.pairs)
        withheld = task.is_closed_loop and self.solver.withholds(result, task.last_applied)
        seen = self.solver.observation
        setpoints = self.dispatcher.setpoints(task, result, self.now, withheld=withheld, observation=seen)
        if setpoints:
            self.solver.note_published(result, setpoints)
        self.dispatcher.review(task, result, self.now)
        return setpoints and msgpack.unpackb(encode(setpoints))

    def tick(self, **fields):
        assert self.send(**fields), self.status["last_rejection"]
        return self.solve()

    def command(self, name, **fields):
        """The reply's fields. Raises `Refused`."""
        command = decode_command(msgpack.packb({"v": 1, "command": name, "time": self.now.unix, **fields}))
        reply = handlers.execute(self.dispatcher, command, self.now)
        handlers.journal(self.dispatcher, command, handlers.Sender(), self.now)
        return reply

    def restart(self):
        """From a checkpoint, as it is stored."""
        old = self.dispatcher
        places, parts, daemon = old.checkpoint(self.now)
        daemon = msgspec.json.decode(msgspec.json.encode(daemon), type=DaemonState)
        self.dispatcher, self.solver = Dispatcher(old.model, "next", self.now), Solver(old.model)
        self.dispatcher.restore(Checkpoint(places, parts, daemon), self.now)
        return self.solve()

    def fail(self):
        """A solve that ends with an error in place of a result."""
        self.dispatcher.review(self.dispatcher.begin(self.now), None, self.now, "it broke")

    def reload(self, network=DEMO, **settings):
        self.dispatcher.adopt(model(network, **settings), self.now)
        old, self.solver = self.solver, Solver(self.dispatcher.model)
        self.solver.follow(old)
        return self.solve()
