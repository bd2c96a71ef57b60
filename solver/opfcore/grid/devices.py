"""Taps, phase shifters and switched shunts that are controls."""

from dataclasses import dataclass, replace
from enum import IntEnum

import numpy as np

from opfcore.arrays import Bools, Floats, Ints
from opfcore.grid.circuit import Circuit
from opfcore.grid.topology import Topology
from opfcore.model.network import Network
from opfcore.model.settings import Settings


class DeviceKind(IntEnum):
    TAP = 0
    SHIFTER = 1
    SHUNT = 2


@dataclass(frozen=True, eq=False)
class Devices:
    """Taps, then shifters, then shunts. A value is a ratio, radians, or per unit susceptance.

    A device whose bounds are equal is held there: it is off line, not ours to move, or at one of its steps.
    """

    kind: Ints
    row: Ints  # 0-based, of its branch or bus
    low: Floats
    high: Floats
    start: Floats  # the case's value, brought within the bounds
    step: Floats  # between positions, which begin at `low`; zero when continuous

    @classmethod
    def of(cls, network: Network, settings: Settings, topology: Topology) -> "Devices":
        """The settings must be resolved."""
        branches, base = network.branches, network.base_mva
        rows: list[tuple[float | None, ...]] = []
        for tap in settings.taps:
            row = int(tap.branch) - 1
            rows.append((DeviceKind.TAP, row, tap.min, tap.max, branches.tap[row], tap.steps or 0))
        for shifter in settings.shifters:
            row = int(shifter.branch) - 1
            angles = np.radians([shifter.min_deg, shifter.max_deg, branches.shift_deg[row]])
            rows.append((DeviceKind.SHIFTER, row, *angles, shifter.steps or 0))
        shunt_rows = network.buses.rows([shunt.bus for shunt in settings.shunts]) if settings.shunts else ()
        for shunt, row in zip(settings.shunts, shunt_rows, strict=True):
            rows.append(
                (DeviceKind.SHUNT, row, shunt.min_mvar / base, shunt.max_mvar / base, 0, shunt.steps or 0)
            )
        kind, place, low, high, start, steps = np.array(rows, dtype=float).reshape(-1, 6).T.copy()
        step = np.where(steps > 1, (high - low) / np.maximum(steps - 1, 1), 0.0)
        devices = cls(kind.astype(np.int64), place.astype(np.int64), low, high, start.clip(low, high), step)
        is_shunt = devices.kind == DeviceKind.SHUNT
        live = np.concatenate(
            [topology.live_branch[devices.row[~is_shunt]], topology.live_bus[devices.row[is_shunt]]]
        )
        held = devices.picked(branches.held_tap, branches.held_shift_deg, network.buses.held_b_mvar, base)
        is_held = ~np.isnan(held) & live
        at_rest = np.where(is_shunt, 0.0, devices.nearest(devices.start))
        return devices.fixed_at(np.where(is_held, held, at_rest), is_held | ~live)

    def picked(
        self, tap: Floats | None, shift_deg: Floats | None, b_mvar: Floats | None, base_mva: float
    ) -> Floats:
        """Each device's value, from columns of the branches and the buses. NaN where a column is None."""
        values = np.full(len(self), np.nan)
        units = (tap, 1.0), (shift_deg, np.pi / 180), (b_mvar, 1 / base_mva)
        for kind, (column, unit) in zip(DeviceKind, units, strict=True):
            if column is not None:
                values[self.kind == kind] = column[self.row[self.kind == kind]] * unit
        return values

    def __len__(self) -> int:
        return len(self.kind)

    def nearest(self, values: Floats) -> Floats:
        """The real position nearest to each value."""
        stepped = self.step > 0
        count = np.round((values - self.low) / np.where(stepped, self.step, 1.0))
        return np.where(stepped, self.low + count * self.step, values).clip(self.low, self.high)

    def fixed_at(self, values: Floats, held: Bools | None = None) -> "Devices":
        """These devices, with the `held` ones fixed at their `values`: by default, those that have steps."""
        held = self.step > 0 if held is None else held
        low, high, start = (np.where(held, values, column) for column in (self.low, self.high, self.start))
        return replace(self, low=low, high=high, start=start)

    def apply(self, circuit: Circuit, values: Floats) -> Circuit:
        """The circuit with the devices at these values."""
        if not len(self):
            return circuit
        tap, shift, y_bus = circuit.tap.copy(), circuit.shift.copy(), circuit.y_bus.copy()
        taps, shifters, shunts = (self.kind == kind for kind in DeviceKind)
        tap[self.row[taps]] = values[taps]
        shift[self.row[shifters]] = values[shifters]
        y_bus[self.row[shunts]] += 1j * values[shunts]
        return replace(circuit, tap=tap, shift=shift, y_bus=y_bus)
