"""The daemon's core with the analysis of outages, in one process: a sweep runs when a test says so."""

import pickle

import msgpack

from driving.core import DEMO, Core
from opfd.bus.columns import encode
from opfd.core.security.analysis import Analysis
from opfd.core.security.base_case import BaseCase

# In the built-in network, the loss of any of the first five overloads a branch. The others are harmless.
FEW_OUTAGES = [f"branch:{branch}" for branch in (2, 4, 5, 34, 36, 18, 29)] + ["gen:6"]


class SweptCore(Core):
    def __init__(self, network=DEMO, **settings):
        super().__init__(
            network, **{"security__mode": "monitor", "security__outages": FEW_OUTAGES} | settings
        )
        self.monitor, self.analysis = self.dispatcher.security, Analysis(self.dispatcher.model)

    @property
    def security(self):
        return msgpack.unpackb(encode(self.monitor.message(self.now)))

    def begin(self):
        job = self.monitor.begin_sweep(self.now)
        base = pickle.loads(pickle.dumps(BaseCase.of(job.origin.answer)))
        return self.analysis.begin(base).run()

    def end(self, parts):
        list(parts)
        return self.monitor.take(self.analysis.report(self.monitor.job.number, (), is_whole=True), self.now)

    def sweep(self):
        """And wait out the alarms' delays."""
        assert self.end(self.begin())
        self.wait(2.5)
        return self.security

    def outage_alarms(self, name="active"):
        return {alarm["outage"]: alarm for alarm in self.alarms(name).values() if alarm["outage"]}
