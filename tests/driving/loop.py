"""The daemon's core in closed loop with the harness's plant, whose controls may stick or lag."""

import tomllib
from collections import deque
from dataclasses import replace

import numpy as np

from driving.core import DEMO, Core, loads
from opfd.builtin import DEMO_CONFIG
from opfd.simulation.plant import ControlValues, Plant

DEVICES = {key: rows for key, rows in tomllib.loads(DEMO_CONFIG.read_text()).items() if key != "telemetry"}
SCAN_S = 5.0


class Loop:
    def __init__(self, network=DEMO, *, noise=0.0, delay=0, seed=0, **settings):
        self.core = Core(network, mode="closed_loop", **(DEVICES if network is DEMO else {}) | settings)
        self.network, self.plant = network, Plant(network, self.core.dispatcher.model.config.settings)
        self.setpoints, self.noise, self.random = self.core.first, noise, np.random.default_rng(seed)
        self.controls = ControlValues.of_case(network).following(self.setpoints, None, network)
        self.on_the_way = deque([self.controls] * delay)
        self.stuck = {}  # (column, row): value
        self.bias_mw = np.zeros(len(network.gens))  # of the units' meters
        self.unreported = 0.0  # share of the load

    def run(self, ticks, factor=1.0, **tables):
        for _ in range(ticks):
            self.tick(factor, **tables)
        return self.setpoints

    def tick(self, factor=1.0, **tables):
        network, buses, true = self.network, self.network.buses, factor * (1 + self.unreported)
        self.on_the_way.append(self.controls.following(self.setpoints, None, network))
        controls = self.on_the_way.popleft()
        for (column, row), value in self.stuck.items():
            values = getattr(controls, column).copy()
            values[row] = value
            controls = controls._replace(**{column: values})
        self.controls = controls._replace(stuck_units=[row + 1 for name, row in self.stuck if name == "p_mw"])
        buses = replace(buses, p_load_mw=true * buses.p_load_mw, q_load_mvar=true * buses.q_load_mvar)
        self.state = self.plant.flow(replace(network, buses=buses), self.controls)
        gens, error = self.state.result.gens, self.noise * self.random.standard_normal(len(network.gens))
        readings = {
            "loads": loads(factor, network),
            "gens": {"id": gens.id.tolist(), "p_mw": (gens.p_mw * (1 + error) + self.bias_mw).tolist()},
            "branches": {
                "id": list(range(1, len(controls.tap) + 1)),
                "tap": controls.tap.tolist(),
                "shift_deg": controls.shift_deg.tolist(),
            },
            "shunts": {"bus": buses.id.tolist(), "b_mvar": controls.b_mvar.tolist()},
        }
        if tables.pop("voltages", False):
            readings["buses"] = {"id": buses.id.tolist(), "vm_pu": self.state.result.buses.vm_pu.tolist()}
            readings["gens"]["q_mvar"] = gens.q_mvar.tolist()
        self.core.wait(SCAN_S)
        self.setpoints = self.core.tick(**readings | tables)

    @property
    def not_following(self):
        return sorted(name for name in self.core.alarms() if name.startswith("not_following"))
