"""The daemon's core with the analysis of outages, in one process: a sweep runs when a test says so."""

import pickle
from math import inf

import msgpack

from driving.core import DEMO, Core
from driving.plant import Plant
from metered import with_column
from opfd.bus.columns import encode
from opfd.core.security.analysis import Analysis
from opfd.core.security.base_case import BaseCase

# In the built-in network, the loss of any of the first five overloads a branch. The others are harmless.
FEW_OUTAGES = [f"branch:{branch}" for branch in (2, 4, 5, 34, 36, 18, 29)] + ["gen:6"]

# As in PYPOWER's power flow, and with flows alone judged.
BY_SLACK = {"security__q_limits": False, "security__sharing": "slack", "security__voltage_margin_pu": inf}


def loading_after(network, setpoints, branch):
    """By PYPOWER, as shares of the emergency ratings."""
    in_service = network.branches.in_service.copy()
    in_service[branch - 1] = False
    plant = Plant(with_column(network, "branches", in_service=in_service), setpoints)
    plant.step()
    return plant.loading / 1.2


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

    def refresh(self):
        """Whether one was due."""
        if (answer := self.monitor.begin_refresh()) is None:
            return False
        base, refresher = pickle.loads(pickle.dumps(BaseCase.of(answer))), self.analysis.refresher
        self.dispatcher.take_pairs(
            refresher.refresh(base, refresher.rows(self.analysis.sweep.known(), base)), self.now
        )
        return True

    def settle(self):
        """Sweep, refresh and solve as the daemon does with no new telemetry. Gives the further setpoints."""
        published = []
        while not self.status["security"]["settled"]:
            if self.dispatcher.wants_solve:
                published.append(self.solve())
            elif self.monitor.enforcement.owes_solve:
                self.wait(0.1)
            elif not self.refresh():
                self.end(self.begin())
        return published
