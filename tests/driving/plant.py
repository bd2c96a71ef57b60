"""The daemon's core in closed loop around PYPOWER's power flow, whose impedances differ from the case's."""

import warnings
from collections import deque
from dataclasses import replace

import numpy as np
from pypower import idx_brch, idx_bus, idx_gen
from pypower.runpf import runpf

from metered import FLOWS
from opfcore import BusKind, Meters
from peers.pypower import QUIET, to_pypower

_FLOW_COLUMNS = idx_brch.PF, idx_brch.QF, idx_brch.PT, idx_brch.QT


class Plant:
    """Its slack takes the balance. It is at the setpoints that it was given `lag` ticks before the last."""

    def __init__(self, network, setpoints, *, lag=0, seed=0, meters=Meters(), saturates=False):  # noqa: B008
        self.network, self.rng, self.meters = network, np.random.default_rng(seed), meters
        self._setpoints, self._saturates = deque([setpoints], maxlen=lag + 1), saturates
        self.solved = None

    def apply(self, setpoints):
        self._setpoints.append(setpoints)

    def step(self, p_load_mw=None, q_load_mvar=None):
        """Solve the power flow, at new loads if any."""
        if p_load_mw is not None:
            buses = replace(self.network.buses, p_load_mw=p_load_mw, q_load_mvar=q_load_mvar)
            self.network = replace(self.network, buses=buses)
        case, gens = to_pypower(self.network), self._setpoints[0]["gens"]
        bus, gen = case["bus"], case["gen"]
        gen[:, idx_gen.PG], gen[:, idx_gen.VG] = gens["p_mw"], np.where(gens["vm_pu"], gens["vm_pu"], 1.0)
        if self.solved:
            bus[:, [idx_bus.VM, idx_bus.VA]] = self.solved["bus"][:, [idx_bus.VM, idx_bus.VA]]
        while True:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                self.solved, converged = runpf(case, QUIET)
            assert converged
            if not (self._saturates and self._saturate(bus, gen)):
                return

    def telemetry(self, *, is_exact=False):
        """Every voltage, load, unit and flow, as arrays."""

        def read(name, values):
            return values.copy() if is_exact else self.rng.normal(values, self.meters.sigma(name, values))

        buses, solved = self.network.buses, self.solved
        loaded = (buses.p_load_mw != 0) | (buses.q_load_mvar != 0)
        tables = {
            "buses": ("id", buses.id, {"vm_pu": self.vm_pu}),
            "loads": (
                "bus",
                buses.id[loaded],
                {"p_mw": buses.p_load_mw[loaded], "q_mvar": buses.q_load_mvar[loaded]},
            ),
            "gens": (
                "id",
                1 + np.arange(len(solved["gen"])),
                {"p_mw": self.p_mw, "q_mvar": solved["gen"][:, idx_gen.QG]},
            ),
            "branches": (
                "id",
                1 + np.arange(len(solved["branch"])),
                dict(zip(FLOWS, self._flows, strict=True)),
            ),
        }
        return {
            table: {key: ids.tolist()}
            | {name: read(name, column).tolist() for name, column in columns.items()}
            for table, (key, ids, columns) in tables.items()
        }

    @property
    def vm_pu(self):
        return self.solved["bus"][:, idx_bus.VM]

    @property
    def p_mw(self):
        return self.solved["gen"][:, idx_gen.PG]

    @property
    def loading(self):
        """Of each branch, as a share of its rating."""
        return np.hypot(self._flows[::2], self._flows[1::2]).max(axis=0) / self.network.branches.rate_mva

    @property
    def voltage_excess_pu(self):
        buses = self.network.buses
        return max((self.vm_pu - buses.vm_max_pu).max(), (buses.vm_min_pu - self.vm_pu).max())

    @property
    def cost(self):
        gens = self.network.gens
        return sum(
            np.polyval(gens.cost[row].coefficients[::-1], self.p_mw[row])
            for row in np.flatnonzero(gens.in_service)
        )

    @property
    def _flows(self):
        return self.solved["branch"][:, _FLOW_COLUMNS].T

    def _saturate(self, bus, gen):
        """Let the buses whose units are beyond their reactive limits hold those; whether there are any."""
        at, runs = self.network.buses.rows(self.network.gens.bus), self.network.gens.in_service
        q, low, high = (
            np.bincount(at, self.solved["gen"][:, column] * runs, len(bus))
            for column in (idx_gen.QG, idx_gen.QMIN, idx_gen.QMAX)
        )
        beyond = ((q > high + 1e-3) | (q < low - 1e-3)) & (bus[:, idx_bus.BUS_TYPE] == BusKind.GENERATOR)
        limit = np.where((q > high)[at], gen[:, idx_gen.QMAX], gen[:, idx_gen.QMIN])
        gen[:, idx_gen.QG] = np.where(beyond[at], limit, gen[:, idx_gen.QG])
        bus[beyond, idx_bus.BUS_TYPE] = BusKind.LOAD
        return beyond.any()
