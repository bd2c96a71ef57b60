"""Keeps what is imposed on a solve: it takes operators' commands, ends overrides, and renews the holds."""

from collections.abc import Iterable
from math import isfinite
from operator import is_, itemgetter
from typing import Any, TypeVar

from msgspec import structs

from opfcore import InputError, Result
from opfd.bus.commands import AboutElement, Manual, Release, SetOverride
from opfd.bus.protocol import Rejected
from opfd.core.alarms import AlarmList, Refused
from opfd.core.events import Entry, Events, Instant
from opfd.core.fields import MANUAL, TABLES
from opfd.core.following import Following
from opfd.core.following_alarms import NOT_FOLLOWING, update_alarms
from opfd.core.grid_state import GridState, is_same_grid
from opfd.core.imposed import Hold, Imposed, Override
from opfd.core.manual import manual_holds
from opfd.core.model import NetworkModel, Places
from opfd.core.overlay import Overlay
from opfd.core.telemetry import TelemetryMessage

MAX_OVERRIDES = 1000  # each is in every status message

_FLAGS = itemgetter(*MANUAL.values())

Item = TypeVar("Item", Override, Hold)


class Interventions:
    _is_applied = False  # the last setpoints went out in closed loop

    def __init__(self, model: NetworkModel, events: Events, alarms: AlarmList, now: Instant) -> None:
        self._events, self._alarms = events, alarms
        self.imposed = Imposed()  # replaced only when it changes
        self.adopt(model, self.imposed, model.places, now)

    def adopt(self, model: NetworkModel, imposed: Imposed, places: Places, now: Instant) -> None:
        """Go on under this model, with what was imposed on the elements at those `places`."""
        self._model, self._overlay = model, Overlay(model)
        self._following = Following(model, self._overlay.kinds.values())
        self.take(imposed, places, now)

    def take(self, imposed: Imposed, places: Places, now: Instant) -> None:
        """Go on with what an earlier run, or another daemon, imposed on the elements at those `places`."""
        self._automatic: tuple[object, ...] = (None,)  # the columns `manual`, when they last held nothing
        model, kinds, overrides = self._model, self._overlay.kinds, []
        for old, new in zip(imposed.overrides, _moved(imposed.overrides, places, model), strict=True):
            if new is None:
                self._note("dropped", old, "the case has no such element any more", now)
            else:
                overrides.append(new)
        self.imposed = Imposed(tuple(overrides))
        holds = [
            hold
            for hold in _moved(imposed.holds, places, model)
            if hold
            and (kind := kinds.get((hold.table, hold.column)))
            and kind.is_control[model.row(hold.table, hold.id)]
            and (hold.cause == "manual" or model.config.following.enabled)
        ]
        self._hold(tuple(holds), now)

    def overridden(self, grid: GridState) -> GridState:
        return self._overlay.with_overrides(grid, self.imposed.overrides)

    def to_solve(self, grid: GridState, last: Result | None, now: Instant) -> GridState:
        """`last` says where a control is that has just become manual, and is not measured."""
        flags = _FLAGS(grid.values)
        if not self.imposed and all(map(is_, flags, self._automatic)):
            return grid
        self.expire(now)
        grid, old = self.overridden(grid), self.imposed.holds
        before = {hold.cell: hold for hold in old}
        new = {hold.cell: hold for hold in old if hold.cause != "manual"}
        for kind in self._overlay.kinds.values():
            holds = manual_holds(self._model, kind, grid, before, last, is_applied=self._is_applied)
            new |= {hold.cell: hold for hold in holds}
        if new != before:
            self._hold(tuple(new.values()), now)
        if not self.imposed:
            self._automatic = flags
        return self._overlay.with_holds(grid, self.imposed.holds)

    def review(
        self,
        grid: GridState,
        messages: list[TelemetryMessage],
        applied: tuple[Result, Result] | None,
        now: Instant,
    ) -> None:
        """Compare a solve's readings with the last two results that were `applied`; None in open loop."""
        old, following, self._is_applied = self.imposed.holds, self._following, applied is not None
        new = following.review(old, grid, messages, applied) if applied else following.pause(old)
        if new is not old:
            self._hold(new, now)

    def expire(self, now: Instant) -> bool:
        """Whether any override has ended."""
        ended = [each for each in self.imposed.overrides if each.has_ended(now.unix)]
        for each in ended:
            self._remove(each.cell)
            self._note("expired", each, "its time is over", now)
        return bool(ended)

    def execute(self, command: AboutElement, grid: GridState, now: Instant) -> dict[str, Any]:
        """The fields of the reply. Raises `Refused` with nothing changed."""
        number = self._id(command)
        match command:
            case SetOverride():
                if not (command.reason or "").strip():
                    raise Refused("an override needs a `reason`")
                if command.duration_s > (most_s := self._model.config.commands.max_override_s):
                    raise Refused(f"an override can last for {most_s:g} s at most")
                return self._override(command, command.column, command.value, grid, now)
            case Release():
                if not self._remove((command.table, number, command.column)):
                    raise Refused(f"{self._label(command.table, number)} has no override of {command.column}")
            case Manual():
                return self._set_manual(command, number, grid, now)
        return {}

    def journalled(self, command: AboutElement) -> tuple[str, str]:
        """The subject and the text of a command that has been carried out."""
        number = self._id(command)
        label, span_s = self._label(command.table, number), getattr(command, "duration_s", None)
        match command:
            case SetOverride():
                text = f"{command.column} of {label} is {command.value:g}"
            case Manual():
                text = f"{label} is {'manual' if command.manual else 'automatic'}"
            case _:
                text = f"{getattr(command, 'column', '')} of {label} follows telemetry again"
        text += f" for {span_s:g} s" if span_s else ""
        return _subject(command.table, number), text + (f": {command.reason}" if command.reason else "")

    def manual_ids(self) -> dict[str, list[int]]:
        """By table."""
        ids: dict[str, set[int]] = {}
        for hold in self.imposed.holds:
            if hold.cause == "manual":
                ids.setdefault(hold.table, set()).add(hold.id)
        return {table: sorted(numbers) for table, numbers in ids.items()}

    def status(self) -> dict[str, Any]:
        return {
            "overrides": [structs.asdict(each) for each in self.imposed.overrides],
            "fixed": [
                {name: getattr(hold, name) for name in ("table", "id", "column", "cause", "value")}
                for hold in self.imposed.holds
                if hold.is_fixed
            ],
        }

    def _set_manual(self, command: Manual, number: int, grid: GridState, now: Instant) -> dict[str, Any]:
        table, row = command.table, self._model.row(command.table, number)
        if not any(kind.table == table and kind.is_control[row] for kind in self._overlay.kinds.values()):
            raise Refused(f"{self._label(table, number)} is no control: opfd does not move it anyway")
        if command.manual:
            return self._override(command, "manual", 1.0, grid, now) | {"manual": True}
        self._remove((table, number, "manual"))
        holds = self.imposed.holds
        self._hold(tuple(h for h in holds if (h.table, h.id, h.cause) != (table, number, NOT_FOLLOWING)), now)
        self._following.forget(table, number)
        return {"manual": table in MANUAL and bool(grid.values[MANUAL[table]][row])}

    def _override(
        self, command: Manual | SetOverride, column: str, value: float, grid: GridState, now: Instant
    ) -> dict[str, Any]:
        table, number, fields = command.table, self._id(command), TABLES[command.table].fields
        if column not in fields:
            raise Refused(f"{table} has no column {column!r}; there are {', '.join(fields)}")
        if not isfinite(value):
            raise Refused(f"{column} cannot be {value:g}")
        until = command.duration_s and now.unix + command.duration_s
        new = Override(
            table, number, column, float(value), now.unix, until, command.user, command.reason or None
        )
        others = tuple(each for each in self.imposed.overrides if each.cell != new.cell)
        try:
            (part,) = self._overlay.as_telemetry((new,))
            part = self._overlay.merger.checked(self._overlay.with_overrides(grid, others), part)
        except Rejected as rejection:
            raise Refused(str(rejection)) from None
        if not (taken := [(name, each.values[0]) for name, each in part.columns.items() if len(each.rows)]):
            raise Refused(f"{column} cannot be {value:g}")
        new = structs.replace(new, column=taken[0][0], value=float(taken[0][1]))  # a position is now a ratio
        if len(others := tuple(each for each in others if each.cell != new.cell)) >= MAX_OVERRIDES:
            raise Refused(f"there are {MAX_OVERRIDES} overrides already")
        self.imposed = Imposed((*others, new), self.imposed.holds)
        return {"until": until}

    def _id(self, command: AboutElement) -> int:
        if command.table not in TABLES:
            raise Refused(f"there is no table {command.table!r}; there are {', '.join(TABLES)}")
        try:
            element = "shunt" if command.table == "shunts" else TABLES[command.table].element
            return self._model.names.id(element, command.id)
        except InputError as error:
            raise Refused(f"the command {error}") from None

    def _remove(self, cell: tuple[str, int, str]) -> bool:
        cell = (*cell[:2], cell[2].removesuffix("_position"))
        kept = tuple(each for each in self.imposed.overrides if each.cell != cell)
        if is_removed := len(kept) < len(self.imposed.overrides):
            self.imposed = Imposed(kept, self.imposed.holds)
        return is_removed

    def _hold(self, holds: tuple[Hold, ...], now: Instant) -> None:
        self.imposed = Imposed(self.imposed.overrides, holds)
        update_alarms(self._alarms, self._model, self._overlay.kinds, holds, now)

    def _label(self, table: str, number: int) -> str:
        return "the shunt at " * (table == "shunts") + self._model.label(TABLES[table].element, number)

    def _note(self, event: str, override: Override, why: str, now: Instant) -> None:
        text = f"{override.column} is no longer {override.value:g}: {why}"
        entry = Entry(now.unix, "override", event, _subject(override.table, override.id), text)
        self._events.journal(structs.replace(entry, user=override.user, reason=override.reason))


def _subject(table: str, number: int) -> str:
    return f"{TABLES[table].element}:{number}"


def _moved(items: Iterable[Item], old: Places, model: NetworkModel) -> list[Item | None]:
    """With the ids that their elements have in the model; None for an element that it lacks."""
    moved: list[Item | None] = []
    rows: dict[str, dict[tuple[int, ...], int]] = {}
    is_same = bool(items) and is_same_grid(old, model.places)
    for item in items:
        if item.table not in rows:
            rows[item.table] = {place: row for row, place in enumerate(model.places[item.table])}
        place = (item.id, 1) if TABLES[item.table].element == "bus" else old[item.table][item.id - 1]
        row = rows[item.table].get(place) if is_same else None
        moved.append(None if row is None else structs.replace(item, id=int(model.ids[item.table][row])))
    return moved
