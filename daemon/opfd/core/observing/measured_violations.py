"""Finds the limits that are broken in the plant, from its readings.

A quantity at its limit reads beyond it half of the time. So its excess z, in standard deviations, is summed
from scan to scan (Page's CUSUM): s = max(0, s + z - SLACK).
"""

from dataclasses import dataclass

import numpy as np

from opfcore import LIMIT_KINDS, Violation
from opfd.bus.columns import Floats
from opfd.core.fields import FLOWS
from opfd.core.grid_state import GridState
from opfd.core.model import NetworkModel
from opfd.core.observing.corroboration import estimated_columns
from opfd.core.observing.feedback import ratings
from opfd.core.observing.scanner import Scan
from opfd.core.observing.unmetered import LEAST_VM_PU

SLACK = 0.75
# Noise takes a quantity at its limit to this sum once in about 100,000 scans.
RAISE_AT, CLEAR_AT, MOST_SUM = 7.0, 3.0, 9.0
AT_ONCE = 5.0  # standard deviations, in one scan
# An estimate stands in for a missing reading, with this many times a meter's standard deviation.
OF_AN_ESTIMATE = 5.0
_KINDS = "voltage_low", "voltage_high", "reactive_low", "reactive_high", "overload"


@dataclass(frozen=True)
class MeasuredViolation(Violation):
    measured: bool = True


class LimitWatch:
    def __init__(self, model: NetworkModel) -> None:
        self._model, network = model, model.network
        counts = [len(network.buses)] * 2 + [len(network.gens)] * 2 + [len(network.branches)]
        self._starts, self._sum = np.cumsum([0, *counts]), np.zeros(sum(counts))
        self._standing: dict[int, MeasuredViolation] = {}

    def watch(self, scan: Scan, grid: GridState) -> tuple[MeasuredViolation, ...]:
        vm, q, flows = self._quantities(scan, grid)
        limits = grid.values
        limit = np.concatenate(
            [
                limits["vm_min_pu"],
                limits["vm_max_pu"],
                limits["q_min_mvar"],
                limits["q_max_mvar"],
                ratings(grid),
            ]
        )
        value, sigma = np.concatenate([vm, vm, q, q, flows], axis=1)
        z = (value - limit) / sigma
        for low in (0, 2):
            z[self._starts[low] : self._starts[low + 1]] *= -1
        is_new = z == z
        np.copyto(self._sum, np.where(z > AT_ONCE, MOST_SUM, self._sum + z - SLACK), where=is_new)
        self._sum.clip(0, MOST_SUM, out=self._sum)
        for at in self._standing:
            if not is_new[at] and not self._is_metered(at, scan):
                self._sum[at] -= SLACK
        self._standing = {at: each for at, each in self._standing.items() if self._sum[at] > CLEAR_AT}
        for at in np.flatnonzero((self._sum > CLEAR_AT) & (z > 0)).tolist():
            if self._sum[at] >= RAISE_AT or at in self._standing:
                self._standing[at] = self._violation(at, float(value[at]), float(limit[at]))
        return tuple(self._standing.values())

    def _quantities(self, scan: Scan, grid: GridState) -> tuple[Floats, Floats, Floats]:
        """Voltages, reactive outputs and loadings: a row of values, NaN for no news, and one of sigmas."""
        model, meters, sound, ends = (
            self._model,
            self._model.config.meters,
            scan.sound,
            self._model.ends["branch"],
        )
        vm = np.array([sound["vm_pu"], meters.sigma("vm_pu", sound["vm_pu"])])
        q_mvar = np.where(grid.values["gen_in_service"] != 0, sound["q_mvar"], np.nan)
        p, q = _by_end(sound)
        is_read = (p == p) | (q == q)
        if estimate := scan.solved:
            # A reading that is borne out or may well be the sound one counts, as does the estimate for none.
            for (field, row), suspect in scan.suspects.items():
                if field == "vm_pu" and suspect.reading.ambiguous and suspect.scans > 1:
                    vm[0, row] = suspect.reading.value
            seen = estimated_columns(estimate)
            stands_in, unmetered = scan.unmetered(ends)
            vm[0, stands_in] = seen["vm_pu"][stands_in]
            vm[1, stands_in] *= OF_AN_ESTIMATE
            p_seen, q_seen = _by_end(seen)
            p, q = np.where(p == p, p, p_seen), np.where(q == q, q, q_seen)
            mva, voltage = np.sqrt(p * p + q * q), seen["vm_pu"]
        else:
            unmetered = np.zeros(ends.shape[1], bool)
            mva, voltage = np.hypot(np.nan_to_num(p), np.nan_to_num(q)), np.nan_to_num(scan.readings["vm_pu"])
        vm[0, vm[0] < LEAST_VM_PU] = np.nan
        if model.config.ratings == "current":
            mva = mva / np.where(voltage > LEAST_VM_PU, voltage, 1.0)[ends]
        is_read |= unmetered
        at_ends = np.where(is_read, mva, np.nan)
        loading = np.fmax(at_ends[0], at_ends[1])
        sigma = meters.sigma("p_mw", loading) * np.where(unmetered, OF_AN_ESTIMATE, 1.0)
        return vm, np.array([q_mvar, meters.sigma("q_mvar", q_mvar)]), np.array([loading, sigma])

    def _locate(self, at: int) -> tuple[str, int]:
        part = int(np.searchsorted(self._starts, at, "right")) - 1
        return _KINDS[part], at - int(self._starts[part])

    def _is_metered(self, at: int, scan: Scan) -> bool:
        """Whether a sound reading of it still counts, though it was not renewed in this scan."""
        kind, row = self._locate(at)
        fields = {"voltage": ("vm_pu",), "reactive": ("q_mvar",), "overload": FLOWS}[LIMIT_KINDS[kind].name]
        return any(
            np.isnan(scan.sound[field][row])
            and not np.isnan(scan.readings[field][row])
            and (field, row) not in scan.suspects
            for field in fields
        )

    def _violation(self, at: int, value: float, limit: float) -> MeasuredViolation:
        name, row = self._locate(at)
        kind = LIMIT_KINDS[name]
        element_id = int(self._model.network.buses.id[row]) if kind.element == "bus" else row + 1
        return MeasuredViolation(name, kind.element, element_id, value, limit, kind.unit, 0.0)


def _by_end(columns: dict[str, Floats]) -> tuple[Floats, Floats]:
    """Real and reactive flows, each with a row for the from ends and one for the to ends."""
    flows = np.array([columns[name] for name in FLOWS])
    return flows[::2], flows[1::2]
