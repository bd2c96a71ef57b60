"""The state of the grid: what telemetry has said of each element, laid over the case."""

from collections.abc import Mapping
from types import MappingProxyType
from typing import NamedTuple

import numpy as np

from opfd.bus.columns import Bools, Floats
from opfd.core.fields import FIELDS, HELD, NAMED_LOADS, OCCASIONAL, TABLES, WEIGHED
from opfd.core.imposed import Hold
from opfd.core.model import NetworkModel, Places
from opfd.core.read_times import ReadTimes
from opfd.core.telemetry import Readings

# The share of a state's branches that another case must have, to be taken for the same grid.
SAME_GRID = 0.8


class GridState(NamedTuple):
    """Never changed in place. A column that a message left alone is the same array as before."""

    reported: dict[str, Floats]  # by live field; NaN where telemetry has said nothing
    values: dict[str, Floats]  # the same, with the case's value in place of NaN
    held: dict[str, Bools]  # for the tables that have stale or invalid points
    times: ReadTimes | None = None  # from the first voltage or flow on
    # Only on the state that is solved:
    overridden: Mapping[str, Bools] = MappingProxyType({})  # by field: the rows that have an operator's value
    holds: tuple[Hold, ...] = ()

    @classmethod
    def of(cls, model: NetworkModel, parts: dict[str, bytes], places: Places) -> "GridState":
        """From stored `parts`, whose rows are at `places`. Raises ValueError if they do not fit those.

        A column that they lack was never reported, and one that is no live field is passed over.
        """
        grid, read_at = cls({}, {}, {}), {}
        for name, table in TABLES.items():
            old, new = places.get(name, []), model.places[name]
            old_row = {} if old == new else {place: row for row, place in enumerate(old)}
            rows = np.arange(len(new)) if old == new else [old_row.get(place, -1) for place in new]
            for field in table.fields.values():
                grid.reported[field] = column = _column(parts.get(field), len(old), np.nan)[rows]
                grid.values[field] = np.where(np.isnan(column), FIELDS[field].of(model.network), column)
                if field in WEIGHED:
                    read_at[field] = _column(parts.get(f"read_at_{field}"), len(old), -np.inf)[rows]
            if (held := _column(parts.get(f"held_{name}"), len(old), False)[rows]).any():
                grid.held[name] = held
        for field in HELD:
            grid.reported[field] = grid.values[field] = FIELDS[field].of(model.network)
        if model.whole_switches:  # a stored state may know only the branch
            switches, branches = model.whole_switches
            grid.values["switch_closed"][switches] = grid.values["branch_in_service"][branches]
        clock = parts.get("read_clock")
        return grid._replace(times=ReadTimes.stored(clock, read_at)) if clock else grid

    def moved(self, old: NetworkModel, new: NetworkModel) -> "GridState":
        """This state on an edited case. Nothing of it applies to another grid."""
        return GridState.of(new, self.parts() if is_same_grid(old.places, new.places) else {}, old.places)

    def lay(self, field: str, readings: Readings) -> None:
        """Only on a state that is still being made, whose two maps are its own."""
        for columns in (self.reported, self.values):
            if readings.is_whole:
                columns[field] = readings.values
            else:
                columns[field] = column = columns[field].copy()
                column[readings.rows] = readings.values

    def is_overridden(self, field: str) -> Bools | np.bool_:
        return self.overridden.get(field, np.False_)

    def held_load_share(self, model: NetworkModel) -> float:
        """Of the real power of all loads, each by its magnitude."""
        if "loads" not in self.held and NAMED_LOADS not in self.held:
            return 0.0
        size = np.abs(self.values["p_load_mw"])
        held = size * self.held.get("loads", False)
        if (named := self.held.get(NAMED_LOADS)) is not None:
            each, bus = np.abs(self.values["named_p_mw"]), model.ends["load"][0]
            # Generation beside a load makes the bus's total smaller than either.
            size = np.maximum(size, np.bincount(bus, each, len(size)))
            held = np.where(self.held.get("loads", False), size, np.bincount(bus, each * named, len(size)))
        return float(held.sum() / (size.sum() or 1.0))

    def parts(self) -> dict[str, bytes]:
        """The columns as they are stored."""
        columns = {
            name: column
            for name, column in self.reported.items()
            if name not in OCCASIONAL or not np.isnan(column).all()
        }
        parts = {}
        if self.times:
            columns |= {f"read_at_{field}": column for field, column in self.times.read_at.items()}
            parts["read_clock"] = self.times.clock_part()
        parts |= {name: column.astype("<f8", copy=False).tobytes() for name, column in columns.items()}
        return parts | {f"held_{name}": bytes(self.held.get(name, b"")) for name in TABLES}


def is_same_grid(old: Places, new: Places) -> bool:
    theirs, ours = set(old["branches"]), set(new["branches"])
    return len(theirs & ours) >= SAME_GRID * max(len(theirs), len(ours)) - 1


def _column(stored: bytes | None, length: int, missing: float) -> np.ndarray:
    """With one more row, `missing`, which the elements that are new to the case take."""
    column = np.full(length + 1, missing)
    if stored:
        column[:-1] = np.frombuffer(stored, column.dtype.newbyteorder("<")).reshape(length)
    return column
