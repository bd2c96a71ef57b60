"""Constraint adaptation: moves each limit by the offset between the plant and the model.

    model + offset + back-off + margin <= limit

The offset is the filtered difference of a reading from the model's power flow at the same loads and
controls. The back-off is three standard deviations of two noises: that which the filter leaves in the
offset, and that of the loads, by which the plant misses what the setpoints were made for.

The balance of power has an offset too. Wrong impedances bias the estimated loads and the losses, and the
slack would make up for that beyond its bounds.
"""

from typing import NamedTuple

import numpy as np

from opfcore import Result, working_base
from opfd.bus.columns import Bools, Floats
from opfd.core.fields import FLOWS
from opfd.core.grid_state import GridState
from opfd.core.model import NetworkModel
from opfd.core.observing.back_offs import BackOffs
from opfd.core.observing.offsets import OffsetFilter
from opfd.core.topology import Islands

# So much of a back-off is waived: an excess that no meter can tell is not worth its cost.
WAIVED_OF_RATING, WAIVED_VOLTAGE_PU = 0.0015, 0.0003
# A regulator holds its bus's voltage whatever the impedances. So an offset there counts only from the first
# of these many standard deviations on, and in full from the second.
SIGNIFICANT = 2.5, 4.0
# An offset changes with the flows. With those near it a share m away from their running mean, the filter's
# gain is sqrt(MEAN_GAIN * AGILITY * m), within the memories' bounds. On a ramp it then lags by little.
MEAN_GAIN, AGILITY, LEAST_MEMORY, MOST_MEMORY = 0.1, 2.0, 5.0, 50.0
# No offset is larger: of a voltage; of a flow, by its rating; of reactive power, by its range or the base.
MOST_VOLTAGE_PU, MOST_OF_RATING, MOST_OF_RANGE = 0.1, 0.25, 0.5
# Nor is a back-off: by the rating, and by the width of a band or a range.
MOST_BACK_OFF_OF_RATING, MOST_BACK_OFF_OF_WIDTH = 0.05, 0.2
MOST_OF_LOAD = 0.02  # nor is that of an island's balance
NEAR = 2  # branches from a switching, within which offsets start afresh


class Correction(NamedTuple):
    """Of one kind of limit, for each element, in the limit's unit."""

    offset: Floats  # the plant less the model
    back_off: Floats  # with the margin


class Feedback:
    def __init__(self, model: NetworkModel) -> None:
        self.model, network = model, model.network
        buses, branches = len(network.buses), len(network.branches)
        self._filter, self._base = OffsetFilter(2 * buses + 4 * branches), working_base(network)
        self._balance, self._islands = OffsetFilter(buses), Islands(model)  # as a share of each bus's load
        # Its quantities: each bus's voltage, the reactive output of its units together, and `FLOWS`.
        self._vm, self._q, self._flows = slice(buses), slice(buses, 2 * buses), slice(2 * buses, None)
        self._unit_bus = model.ends["gen"][0]
        self.back_offs = BackOffs()
        self._mean_mw: Floats | None = None  # of the model's flows
        self._memory = np.full(buses, MOST_MEMORY)

    def learn(self, sound: dict[str, Floats], flow: Result, grid: GridState) -> None:
        """`flow` is the model's, at the loads and controls of the `sound` readings."""
        meters, is_running = self.model.config.meters, flow.gens.vm_pu > 0
        vm = np.where(flow.buses.vm_pu > 0, sound["vm_pu"] - flow.buses.vm_pu, np.nan)
        q = self._at_buses(np.where(is_running, sound["q_mvar"] - flow.gens.q_mvar, 0.0))
        q[self._at_buses(is_running) == 0] = np.nan
        q_variance = self._at_buses(np.where(is_running, meters.sigma("q_mvar", sound["q_mvar"]) ** 2, 0.0))
        read = np.array([sound[name] for name in FLOWS]).reshape(2, 2, -1)  # by end, then P and Q
        own = read - np.array([getattr(flow.branches, name) for name in FLOWS]).reshape(read.shape)
        own[..., flow.branches.tap == 0] = np.nan
        # An end with no meter goes by the other. Real losses differ too little to keep the ends apart.
        is_missing, flow_variance = np.isnan(own), meters.sigma("p_mw", read) ** 2
        flows = np.where(is_missing, -own[::-1], own)
        flow_variance = np.where(is_missing, flow_variance[::-1], flow_variance)
        flows[:, 0] = (flows[:, 0] - flows[::-1, 0]) / 2
        flow_variance[:, 0] /= np.where(is_missing[:, 0].any(axis=0), 1, 2)
        q_range = self._at_buses(np.nan_to_num(self._q_range(grid), posinf=0.0) * is_running)
        bounds = (
            np.full(len(vm), MOST_VOLTAGE_PU),
            MOST_OF_RANGE * np.maximum(q_range, self._base),
            np.tile(MOST_OF_RATING * ratings(grid), 4),
        )
        memory = self._memory = self._memory_at(flow.branches.p_from_mw)
        self._filter.add(
            np.concatenate([vm, q, flows.ravel()]),
            np.concatenate([meters.sigma("vm_pu", vm) ** 2, q_variance, flow_variance.ravel()]),
            np.concatenate(bounds),
            np.concatenate([memory, memory, np.tile(memory[self.model.ends["branch"]].min(axis=0), 4)]),
        )

    def learn_balance(self, p_mw: Floats, is_slack: Bools, flow: Result, grid: GridState) -> None:
        """From the outputs of the units that took the balance of the `flow`, whose loads had the offset."""
        island = self._islands.labels(grid)
        at, count = island[self._unit_bus[is_slack]], len(island)
        short = np.bincount(at, (p_mw - flow.gens.p_mw)[is_slack], count)
        variance = np.bincount(at, self.model.config.meters.sigma("p_mw", p_mw[is_slack]) ** 2, count)
        load = np.bincount(island, np.abs(grid.values["p_load_mw"]), count)
        load[(load == 0) | (variance == 0)] = np.nan
        sample = self._balance.offset + (short / load)[island]
        self._balance.add(sample, (variance / load**2)[island], MOST_OF_LOAD, float(self._memory.mean()))

    def learn_scatter(self, flow: Result, setpoints: Result) -> None:
        """From the model's flow at these setpoints, under the loads that came after them."""
        planned, came = (
            np.concatenate(
                [
                    each.buses.vm_pu,
                    self._at_buses(each.gens.q_mvar),
                    *(getattr(each.branches, name) for name in FLOWS),
                ]
            )
            for each in (setpoints, flow)
        )
        self._filter.add_miss(came - planned)

    def balanced(self, p_load_mw: Floats) -> Floats:
        return p_load_mw + self._balance.offset * np.abs(p_load_mw)

    def fade(self, readings: dict[str, Floats]) -> None:
        """The offsets that have none of these."""
        self._balance.fade(np.full(self._vm.stop, np.isnan(readings["p_mw"]).all()))
        flows = np.isnan([readings[name] for name in FLOWS]).reshape(2, -1).all(axis=0)
        q = self._at_buses(~np.isnan(readings["q_mvar"])) == 0
        self._filter.fade(np.concatenate([np.isnan(readings["vm_pu"]), q, flows, flows]))

    def start_afresh(self, at_bus: Bools) -> None:
        """Near these buses."""
        ends, near = self.model.ends["branch"], at_bus.copy()
        for _ in range(NEAR - 1):
            near[ends[:, near[ends].any(axis=0)]] = True
        self._filter.reset(np.concatenate([near, near, np.tile(near[ends].any(axis=0), 4)]))

    def corrections(self, grid: GridState, at: Result, is_regulated: Bools) -> dict[str, Correction]:
        """By the kind of limit. A flow's depends on its direction, which is taken `at` this result."""
        config, offset, uncertainty = (
            self.model.config.feedback,
            self._filter.offset,
            self._filter.uncertainty,
        )
        band = grid.values["vm_max_pu"] - grid.values["vm_min_pu"]
        sigma, (low, high) = np.sqrt(uncertainty[self._vm]), SIGNIFICANT
        significance = (np.abs(offset[self._vm]) / np.maximum(sigma, 1e-12) - low) / (high - low)
        counts = np.where(is_regulated, significance.clip(0, 1), 1.0)
        voltage = self.back_offs.of(
            "voltage", counts * sigma, MOST_BACK_OFF_OF_WIDTH * band, WAIVED_VOLTAGE_PU
        )
        voltage = np.minimum(voltage + config.voltage_margin_pu, band / 2)

        # The units of one bus share its correction by their ranges.
        q_range = self._q_range(grid)
        weight = np.where(at.gens.vm_pu > 0, q_range.clip(1e-9, 1e9), 0.0)
        share = weight / np.maximum(self._at_buses(weight)[self._unit_bus], 1e-9)
        sigma = np.sqrt(uncertainty[self._q])[self._unit_bus] * share
        reactive = self.back_offs.of("reactive", sigma, MOST_BACK_OFF_OF_WIDTH * q_range)
        reactive = reactive + config.reactive_margin * np.nan_to_num(q_range, posinf=0.0)
        return {
            "voltage": Correction(counts * offset[self._vm], voltage),
            "reactive": Correction(offset[self._q][self._unit_bus] * share, reactive),
            "overload": self._of_flows(grid, at),
        }

    def _of_flows(self, grid: GridState, at: Result) -> Correction:
        model = np.array([getattr(at.branches, name) for name in FLOWS]).reshape(2, 2, -1)
        plant = model + self._filter.offset[self._flows].reshape(model.shape)
        squares = plant**2
        in_model, in_plant = np.sqrt((model**2).sum(axis=1)), np.sqrt(squares.sum(axis=1))
        uncertainty = (squares * self._filter.uncertainty[self._flows].reshape(model.shape)).sum(axis=1)
        noise = (np.sqrt(uncertainty) / np.maximum(in_plant, 1e-12)).max(axis=0)
        if self.model.config.ratings == "current":
            ends, vm = self.model.ends["branch"], np.where(at.buses.vm_pu > 0, at.buses.vm_pu, 1.0)
            in_model, in_plant = in_model / vm[ends], in_plant / (vm + self._filter.offset[self._vm])[ends]
        rating, margin = ratings(grid), self.model.config.feedback.overload_margin
        offset = (in_plant.max(axis=0) - in_model.max(axis=0)).clip(
            -MOST_OF_RATING * rating, MOST_OF_RATING * rating
        )
        back_off = self.back_offs.of(
            "overload", noise, MOST_BACK_OFF_OF_RATING * rating, WAIVED_OF_RATING * rating
        )
        return Correction(offset, back_off + margin * np.nan_to_num(rating, posinf=0.0))

    def _memory_at(self, p_mw: Floats) -> Floats:
        """For each bus, in samples."""
        mean = p_mw if self._mean_mw is None else self._mean_mw
        self._mean_mw, ends = mean + MEAN_GAIN * (p_mw - mean), self.model.ends["branch"].ravel()
        moved, size = (
            np.bincount(ends, np.tile(np.abs(each), 2), self._vm.stop) for each in (p_mw - mean, p_mw)
        )
        memory = np.sqrt(size / np.maximum(MEAN_GAIN * AGILITY * moved, 1e-12))
        return memory.clip(LEAST_MEMORY, MOST_MEMORY)

    def _q_range(self, grid: GridState) -> Floats:
        return np.maximum(grid.values["q_max_mvar"] - grid.values["q_min_mvar"], 0.0)

    def _at_buses(self, of_units: Floats | Bools) -> Floats:
        return np.bincount(self._unit_bus, of_units, self._vm.stop).astype(float)


def ratings(grid: GridState) -> Floats:
    """Infinite where there is none."""
    rate_mva = grid.values["rate_mva"]
    return np.where(rate_mva > 0, rate_mva, np.inf)
