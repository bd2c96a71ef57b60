"""Decides which setpoints may be written, and when. It knows no socket and no clock."""

from collections.abc import Iterable
from math import inf

from opfd.bus.client import Setpoints
from opfd.csvfile.elements import TABLE_OF
from opfd.gateways.point_map import PointMap
from opfd.gateways.points import MappedPoint

TOLERANCE_PU = 1e-4  # to which the solver holds a limit; a setpoint this near a bound is put on it


class SetpointWriter:
    """Points are known by their index in `points`, and times are monotonic."""

    def __init__(self, point_map: PointMap) -> None:
        self.points, self._network = point_map.setpoints, point_map.network
        self._repeat_s, self._least_gap_s = point_map.settings.write.repeat_s, point_map.settings.scan_s / 2
        self.targets: dict[int, float] = {}  # raw values of the setpoints in force
        self.blocked: dict[int, str] = {}  # why a setpoint in force is not among them
        self._failed: dict[int, str] = {}
        self._tried: dict[int, tuple[float, float | None]] = {}  # when, and the raw value if it was confirmed

    def take(self, setpoints: Setpoints, manual: Iterable[tuple[str, int | str]] = ()) -> None:
        """They must be fit to apply. Nothing is written to what they, or `manual`, call manual."""
        self.revoke()
        if (theirs := len(setpoints.gens.id)) != (ours := len(self._network.gens)):
            cause = f"the daemon's case has {theirs} units, but the map's has {ours}"
            self.blocked = dict.fromkeys(range(len(self.points)), cause)
            return
        left_alone = {(TABLE_OF[element], number) for element, number in manual}
        left_alone.update((name, number) for name, ids in setpoints.manual.items() for number in ids)
        rows: dict[str, dict[int | str, int]] = {}
        for index, point in enumerate(self.points):
            table = getattr(setpoints, name := TABLE_OF[point.element])
            if point.element not in rows:
                ids = table.bus if point.element == "shunt" else table.id
                rows[point.element] = {number: row for row, number in enumerate(ids)}
            row, column = rows[point.element].get(point.id), getattr(table, point.quantity)
            if row is None or (
                point.element == "dc_line" and point.quantity == "p_from_mw" and not table.controlled[row]
            ):
                self.blocked[index] = "it is not a control of the daemon"
            elif (point.element == "shunt" or table.in_service[row]) and (name, point.id) not in left_alone:
                self._aim(index, point, column[row] if column else None)

    def revoke(self) -> None:
        self.targets, self.blocked = {}, {}

    def forget(self) -> None:
        """The station may have restarted, and lost what was written."""
        self.revoke()
        self._tried.clear()

    def due(self, index: int, now: float) -> float | None:
        """The raw value to write now, if any."""
        if (raw := self.targets.get(index)) is None:
            return None
        point, (tried_at, confirmed) = self.points[index], self._tried.get(index, (-inf, None))
        has_moved = confirmed is not None and abs((raw - confirmed) * point.scale) > point.deadband
        return raw if now - tried_at >= (self._least_gap_s if has_moved else self._repeat_s) else None

    def confirmed(self, index: int, raw: float, now: float) -> None:
        self._tried[index] = now, raw

    def failed(self, index: int, cause: str, now: float) -> None:
        self._tried[index], self._failed[index] = (now, None), cause

    def failures(self) -> dict[int, str]:
        """Each is given at least once, and then until its point is confirmed or has no setpoint in force."""
        failed = self._failed
        self._failed = {
            index: cause
            for index, cause in failed.items()
            if index in self.targets and self._tried.get(index, (0, None))[1] is None
        }
        return failed

    def _aim(self, index: int, point: MappedPoint, value: float | None) -> None:
        margin = TOLERANCE_PU * (self._network.base_mva if point.quantity.endswith(("_mw", "_mvar")) else 1)
        if value is None:
            self.blocked[index] = "the case numbers no such position"
        elif point.min - margin <= value <= point.max + margin:
            self.targets[index] = point.raw(value)
        else:
            self.blocked[index] = f"{value:g} is outside the map's bounds, {point.min:g} to {point.max:g}"
