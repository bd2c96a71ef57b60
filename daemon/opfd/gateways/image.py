"""The process image: each point's newest raw value and quality, and the telemetry that they make."""

from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from opfd.csvfile.elements import TABLE_OF
from opfd.gateways.points import MEASURED, VALID, MappedPoint

Tables = dict[str, dict[str, list[Any]]]


class PointQuality(IntEnum):
    """From the best to the worst."""

    GOOD = 0
    SUBSTITUTED = 1
    STALE = 2
    INVALID = 3


_WORDS = np.array([quality.name.lower() for quality in PointQuality], object)


class _TableLayout(NamedTuple):
    keys: dict[str, NDArray[np.object_]]  # the columns that say which element a row is
    points: dict[str, NDArray[np.intp]]  # for each quantity, each row's point; -1 where it has none


class ProcessImage:
    """A link fills `raw` and `quality`, in the order of `points`."""

    def __init__(self, points: list[MappedPoint]) -> None:
        self.points = points
        self.raw = np.zeros(len(points))
        self.quality = np.full(len(points), PointQuality.STALE, np.int8)
        self._scale, self._offset, self._min, self._max = (
            np.array([getattr(point, name) for point in points], float)
            for name in ("scale", "offset", "min", "max")
        )
        self.is_state = np.array([point.carried.is_state for point in points], bool)
        self._offset[self.is_state & (self._scale < 0)] = 1.0
        self._layouts = _layouts(points)
        self._manual_flags = [index for index, point in enumerate(points) if point.quantity == "manual"]

    def lose(self) -> None:
        self.quality[:] = PointQuality.STALE

    def manual_elements(self) -> set[tuple[str, int | str]]:
        """Those whose `manual` point is set, or cannot be read."""
        is_manual = (self._values() != 0) | (self.quality >= PointQuality.STALE)
        return {(self.points[at].element, self.points[at].id) for at in self._manual_flags if is_manual[at]}

    def telemetry(self) -> tuple[Tables, Tables]:
        """Every row, with the quality of its worst point; and the sound states and limits of the bad rows.

        The daemon takes nothing from a bad row, but a breaker must not go unseen for a meter beside it.
        """
        values = self._values()
        is_plausible = np.isfinite(values) & (self._min <= values) & (values <= self._max)
        quality = np.where(
            is_plausible | (self.quality == PointQuality.STALE), self.quality, PointQuality.INVALID
        )
        cells = np.where(self.is_state, (values == 1).astype(object), values.astype(object))
        cells[quality >= PointQuality.STALE] = None
        # At -1, the point that a row does not have.
        cells, quality = np.append(cells, np.array([None])), np.append(quality, PointQuality.GOOD)
        is_zero = np.append(values == 0, False)
        whole, rescued = {}, {}
        for table, (keys, points) in self._layouts.items():
            worst = np.max([quality[at] for at in points.values()], axis=0)
            is_trusted = np.ones(len(worst), bool)
            if (flags := points.get(VALID)) is not None:
                is_trusted = (quality[flags] < PointQuality.STALE) & ~is_zero[flags]
                worst[(quality[flags] < PointQuality.STALE) & is_zero[flags]] = PointQuality.INVALID
            columns = keys | {name: cells[at] for name, at in points.items() if name != VALID}
            whole[table] = {name: column.tolist() for name, column in columns.items()}
            whole[table]["quality"] = _WORDS[worst].tolist()
            kept = {name: at for name, at in points.items() if name != VALID and name not in MEASURED}
            has_sound = np.any(
                [(at >= 0) & (quality[at] < PointQuality.STALE) for at in kept.values()], axis=0
            )
            if (rows := has_sound & is_trusted & (worst >= PointQuality.STALE)).any():
                rescued[table] = {name: columns[name][rows].tolist() for name in (*keys, *kept)}
        return whole, rescued

    def _values(self) -> NDArray[np.float64]:
        with np.errstate(all="ignore"):
            return self.raw * self._scale + self._offset


def _layouts(points: list[MappedPoint]) -> dict[str, _TableLayout]:
    rows: dict[str, dict[int | str, dict[str, int]]] = {}
    for index, point in enumerate(points):
        rows.setdefault(point.element, {}).setdefault(point.id, {})[point.quantity] = index
    layouts = {}
    for element, of_id in rows.items():
        ids, is_name = np.array(list(of_id), object), np.array([isinstance(each, str) for each in of_id])
        keys = {"bus" if element in ("load", "shunt") else "id": np.where(is_name, np.array(None), ids)}
        if is_name.any():
            keys["name"] = np.where(is_name, ids, np.array(None))
        quantities = dict.fromkeys(name for row in of_id.values() for name in row)
        places = {name: np.array([row.get(name, -1) for row in of_id.values()]) for name in quantities}
        layouts[TABLE_OF[element]] = _TableLayout(keys, places)
    return layouts
