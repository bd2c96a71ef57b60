"""The real power of DC lines, in per unit and file order. Their converters are units."""

from dataclasses import dataclass

import numpy as np

from opfcore.arrays import Bools, Complexes, Floats, Ints
from opfcore.grid.topology import Topology
from opfcore.model.network import Network
from opfcore.model.settings import Settings


@dataclass(frozen=True, eq=False)
class DcLinks:
    """A line takes p from its from bus, and delivers p - loss_fixed - loss_share |p|.

    Powers are zero for a line that is not live.
    """

    bus_count: int
    from_bus: Ints
    to_bus: Ints
    live: Bools
    schedule: Floats  # within low and high
    low: Floats  # equal to high, unless the line is a control
    high: Floats
    # A line between two islands is cut back, down to nothing, if one of them cannot balance otherwise.
    least: Floats
    most: Floats
    loss_fixed: Floats
    loss_share: Floats
    q_from: Floats  # injected at an end that has no converter
    q_to: Floats

    @classmethod
    def of(cls, network: Network, settings: Settings, topology: Topology) -> "DcLinks | None":
        """The settings must be resolved."""
        if (lines := network.dc_lines) is None or not len(lines):
            return None
        live, base = topology.live_dc_line, network.base_mva
        p_min = np.full(len(lines), -np.inf) if lines.p_min_mw is None else lines.p_min_mw
        p_max = np.full(len(lines), np.inf) if lines.p_max_mw is None else lines.p_max_mw
        low, high = np.array([lines.p_from_mw, lines.p_from_mw], dtype=float)
        for line in settings.dc_lines:
            low[int(line.id) - 1] = -np.inf if line.min_mw is None else line.min_mw
            high[int(line.id) - 1] = np.inf if line.max_mw is None else line.max_mw
        low, high = np.where(live, np.clip([low, high], p_min, p_max) / base, 0.0)
        share = np.zeros(len(lines)) if lines.loss_share is None else lines.loss_share
        from_bus, to_bus = network.buses.rows([lines.from_bus, lines.to_bus])
        apart = topology.island[from_bus] != topology.island[to_bus]
        return cls(
            bus_count=len(network.buses),
            from_bus=from_bus,
            to_bus=to_bus,
            live=live,
            schedule=(lines.p_from_mw / base).clip(low, high),
            low=low,
            high=high,
            least=np.minimum(low, low * ~apart),
            most=np.maximum(high, high * ~apart),
            loss_fixed=live * (lines.p_from_mw - lines.p_to_mw - share * np.abs(lines.p_from_mw)) / base,
            loss_share=share,
            q_from=live * lines.q_from_mvar / base,
            q_to=live * lines.q_to_mvar / base,
        )

    def __len__(self) -> int:
        return len(self.live)

    def delivered(self, p: Floats) -> Floats:
        return p - self.loss_fixed - self.loss_share * np.abs(p)

    def gain(self, p: Floats) -> Floats:
        """The derivative of `delivered`."""
        return 1 - np.where(p < 0, -self.loss_share, self.loss_share)

    def demand(self, p: Floats) -> Complexes:
        """What the lines draw at each bus."""
        power = np.zeros(self.bus_count, dtype=complex)
        np.add.at(power, self.from_bus, p - 1j * self.q_from)
        np.add.at(power, self.to_bus, -self.delivered(p) - 1j * self.q_to)
        return power
