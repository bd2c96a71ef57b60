"""What was seen of the plant ahead of one solve, and the `estimate` message that tells of it."""

from dataclasses import asdict, dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np

from opfcore import Violation
from opfd.bus.columns import Floats, pack
from opfd.core.fields import FIELDS, TABLES, WEIGHED
from opfd.core.grid_state import GridState
from opfd.core.model import NetworkModel
from opfd.core.observing.feedback import Correction
from opfd.core.observing.scanner import Scan

NO_READINGS = "no voltage or flow has been read lately"
MOST_LISTED = 1000  # of the critical and of the missing readings
_TABLES = "buses", "branches", "loads", "gens"
_OFFSETS = {"voltage": ("buses", "pu"), "reactive": ("gens", "mvar"), "overload": ("branches", "mva")}


@dataclass(frozen=True, eq=False)
class Observation:
    """Never changes, so its message can be made on another thread."""

    model: NetworkModel
    reported: GridState
    grid: GridState  # with estimated loads, and the true limits
    scan: Scan
    violations: tuple[Violation, ...]  # as measured
    corrections: dict[str, Correction]  # by the kind of limit; empty without feedback
    lasting_offsets: tuple[Violation, ...]  # the value is the offset, and the limit what counts as large

    @property
    def failure(self) -> str | None:
        """Why the optimizer has the reported loads, though it should have estimated ones."""
        if not self.model.config.estimator.enabled or self.scan.solved:
            return None
        return self.scan.estimate.reason if self.scan.estimate else NO_READINGS

    @cached_property
    def message(self) -> dict[str, Any] | None:
        if not self.model.config.estimator.enabled:
            return None
        model, estimate, suspects = self.model, self.scan.estimate, self.scan.suspects.values()
        missing = self._missing()
        critical = estimate.critical if estimate else ()
        return {
            "status": "solved" if self.scan.solved else "failed",
            "reason": self.failure or "",
            "solve_ms": estimate.solve_ms if estimate else 0.0,
            "model_error": estimate.model_error if estimate else 0.0,
            **{name: _packed(getattr(estimate, name)) if estimate else _empty(name) for name in _TABLES},
            "bad": [asdict(each.reading) | {"corroborated": each.is_corroborated} for each in suspects],
            "unobservable": estimate.unobservable if estimate else [],
            "critical": [each._asdict() for each in critical[:MOST_LISTED]],
            "critical_count": len(critical),
            "missing": missing[:MOST_LISTED],
            "missing_count": len(missing),
            "readings": self._readings(),
            "violations": [asdict(each) for each in self.violations],
            "offsets": {
                table: {
                    "id": model.packed_ids[table],
                    f"offset_{unit}": pack(self.corrections[kind].offset),
                    f"back_off_{unit}": pack(self.corrections[kind].back_off),
                }
                for kind, (table, unit) in _OFFSETS.items()
                if self.corrections
            },
            "network_version": model.version,
        }

    def _readings(self) -> dict[str, dict[str, Any]]:
        """In the shape of telemetry, with the columns that have any."""
        tables: dict[str, dict[str, Any]] = {}
        devices = {field: self.reported.reported[field] for field in ("tap", "shift_deg", "shunt_b_mvar")}
        for field, column in (self.scan.readings | devices).items():
            if not np.isnan(column).all() and (place := FIELDS[field].reported_as):
                ids = {TABLES[place[0]].key: self.model.packed_ids[place[0]]}
                tables.setdefault(place[0], ids)[place[1]] = pack(column)
        return tables

    def _missing(self) -> list[dict[str, Any]]:
        """The meters that have reported, but whose reading no longer counts."""
        missing = []
        for field, (element, quantity) in WEIGHED.items():
            last: Floats = self.reported.reported[field]
            rows = np.isnan(self.scan.readings[field]) & ~np.isnan(last) & ((last != 0) | (element != "load"))
            if rows.any() and (place := FIELDS[field].reported_as):
                ids = self.model.ids[place[0]][rows].tolist()
                missing += [{"element": element, "element_id": each, "quantity": quantity} for each in ids]
        return missing


def _packed(table: Any) -> dict[str, Any]:
    return {column.name: pack(getattr(table, column.name)) for column in fields(table)}


def _empty(table: str) -> dict[str, Any]:
    return {TABLES[table].key: []}
