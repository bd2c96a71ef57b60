"""A daemon's role in a cluster: what the active one shares, and how a standby takes over from it."""

import hashlib
from dataclasses import fields
from math import inf
from typing import Any

import msgspec
import numpy as np
from msgspec import Struct, structs

from opfd.config import FIXED_AT_START
from opfd.core.checkpoint import DaemonState
from opfd.core.dispatcher import FEED_LOST, SOLVE_FAILED, Dispatcher
from opfd.core.events import Entry, Instant
from opfd.core.grid_state import GridState, is_same_grid
from opfd.core.imposed import Imposed
from opfd.core.model import NetworkModel, Places
from opfd.core.shared_alarms import merge_alarms

VERSION = 1  # of the records below, as etcd holds them

TAKEOVER = "takeover"
MAX_VACANCY_S = 60.0  # after this long with no active daemon, only an operator closes the loop
RECOPY_EVERY_S = 30.0  # of the grid state, at the most, for a feed that keeps losing messages
SHARED_COMMANDS = 50  # entries of the journal, the newest


class Member(Struct, frozen=True):
    run: str
    host: str
    command: str  # its endpoint
    ready: bool = False
    unfit: str | None = None  # why the loop would not stay closed if it took over
    wants_grid: int = 0  # the number of its open request, or 0

    def __str__(self) -> str:
        return f"{self.command} on {self.host}"


class SharedState(Struct, frozen=True):
    run: str
    time: float
    digest: str  # of its case and configuration
    numbering: str  # a digest of the places that its ids refer to
    daemon: DaemonState
    commands: list[Entry]


class GridCopy(Struct, frozen=True):
    numbering: str
    places: Places
    parts: dict[str, bytes]
    sources: dict[str, tuple[int, float]]


class Role:
    """A standby is always advisory. The cluster's mode is in the shared state."""

    def __init__(self, dispatcher: Dispatcher, now: Instant) -> None:
        self._dispatcher = dispatcher
        self.is_active = False
        self.wants_grid = 0
        self.revision = 0  # counts the changes to what is solved that no telemetry has made
        self._requests = 0
        self._first_mode = dispatcher.mode, dispatcher.suspended  # for a cluster that has none yet
        self._shared: SharedState | None = None
        self._copy: GridCopy | None = None  # the last, without its columns
        self._has_grid = False  # it has missed no long stretch of telemetry
        self._gaps, self._recopied_at = 0, -inf
        self.active_seen = Instant(-inf, -inf)  # when a daemon was last known to hold the lease
        self._digests: tuple[NetworkModel, str, str] | None = None
        self._adopted: tuple[str, Imposed] | None = None  # the last that was shared, with its numbering
        dispatcher.mode, dispatcher.suspended, dispatcher.active_until = "advisory", None, -inf
        dispatcher.alarms.clear_now(TAKEOVER, now)

    @property
    def digest(self) -> str:
        return self._of_model()[1]

    @property
    def numbering(self) -> str:
        return self._of_model()[2]

    def unfit(self, now: Instant) -> str | None:
        dispatcher = self._dispatcher
        if not dispatcher.ready:
            return "it is still starting"
        if self._shared and self._shared.digest != self.digest:
            return "its case or configuration is not the active daemon's"
        if silence := dispatcher.intake.silent(now, -inf):
            return f"it has had {silence}"
        if not self._has_grid:
            return "it has not got the grid state from the active daemon"
        if dispatcher.alarms.is_active(SOLVE_FAILED):
            return "its last solve failed"
        if dispatcher.held_load_share() > dispatcher.model.config.telemetry.max_held_share:
            return "too much of its load is held"
        return None

    def advance(self, now: Instant) -> None:
        """Let time pass, and ask for the grid state where this daemon's own may lack something."""
        dispatcher, intake = self._dispatcher, self._dispatcher.intake
        if self.is_active:
            if dispatcher.suspended is None:
                dispatcher.alarms.clear_now(TAKEOVER, now)
            return
        if dispatcher.alarms.is_active(FEED_LOST):
            self._has_grid = False
            if self._copy is not None:  # a copy would be old by the time that the feed is back
                self.wants_grid, intake.recent = 0, None
                return
        if self.wants_grid:
            return
        if intake.gaps + intake.restarts != self._gaps and now.steady - self._recopied_at >= RECOPY_EVERY_S:
            self._recopied_at = now.steady
        elif self._has_grid and (self._shared is None or self._places(self._shared) is not None):
            return
        self._gaps, self._requests = intake.gaps + intake.restarts, self._requests + 1
        self.wants_grid = self._requests
        intake.keep_recent()

    def grid_copy(self, now: Instant) -> GridCopy:
        places, parts, daemon = self._dispatcher.checkpoint(now)
        return GridCopy(self.numbering, places, parts, daemon.sources)

    def take_grid(self, copy: GridCopy, now: Instant) -> None:
        """Call it between solves."""
        dispatcher, model = self._dispatcher, self._dispatcher.model
        if is_same_grid(copy.places, model.places):
            dispatcher.intake.rebase(GridState.of(model, copy.parts, copy.places), copy.sources, now)
            self.revision += 1
            dispatcher.events.log("info", "grid state copied", based_on=dispatcher.intake.based_on())
        self._copy, self._has_grid = structs.replace(copy, parts={}), True
        self.wants_grid, dispatcher.intake.recent, dispatcher.wants_solve = 0, None, True
        self._apply_shared(now)

    def shared_state(self, now: Instant) -> SharedState:
        dispatcher = self._dispatcher
        daemon = dispatcher.daemon_state(now)
        for alarm in daemon.alarms:  # each daemon finds these for itself
            alarm.relief, alarm.condition = [], structs.replace(alarm.condition, related=())
        commands = [entry for entry in dispatcher.events.recent if entry.kind == "command" and entry.ok]
        self._shared = SharedState(
            dispatcher.run, now.unix, self.digest, self.numbering, daemon, commands[-SHARED_COMMANDS:]
        )
        return self._shared

    def operators_state(self) -> object:
        """What must be shared as soon as it changes."""
        dispatcher = self._dispatcher
        marks = {
            name: (alarm.acknowledged, alarm.shelved_until)
            for name, alarm in dispatcher.alarms.alarms.items()
            if alarm.acknowledged or alarm.shelved_until
        }
        imposed = dispatcher.interventions.imposed
        held = [(hold.cell, hold.cause, hold.is_fixed) for hold in imposed.holds]
        return dispatcher.mode, dispatcher.suspended, self.digest, marks, imposed.overrides, held

    def drifting_state(self) -> object:
        """What may change with each tick, and is shared now and then: the alarms, and where holds stand."""
        return self._dispatcher.alarms.changes, self._dispatcher.interventions.imposed

    def follow(self, shared: SharedState, now: Instant) -> None:
        """Take what an active daemon has shared. What this one shared itself is no newer than what it has."""
        if shared.run == self._dispatcher.run or shared is self._shared or self.is_active:
            return
        self._shared, events = shared, self._dispatcher.events
        known = {(entry.time, entry.event) for entry in events.recent if entry.kind == "command"}
        for entry in shared.commands:
            if (entry.time, entry.event) not in known and entry.time > self._journal_begins():
                events.journal(entry)
        self._apply_shared(now)

    def take_over(self, epoch: int, until: float, now: Instant) -> None:
        """Call it between solves."""
        dispatcher, shared = self._dispatcher, self._shared
        mode, suspended = (shared.daemon.mode, shared.daemon.suspended) if shared else self._first_mode
        self._adopted = None  # its own solves may have moved a hold since
        self._apply_shared(now)
        unfit = self.unfit(now)
        if not unfit and now.steady - self.active_seen.steady > MAX_VACANCY_S:
            unfit = f"it saw no active daemon for {MAX_VACANCY_S:g} s"
        dispatcher.events.journal(Entry(now.unix, "daemon", "active", text=f"epoch {epoch}"))
        dispatcher.epoch, dispatcher.active_until, dispatcher.wants_solve = epoch, until, True
        dispatcher.mode, dispatcher.suspended = mode, suspended
        if shared and mode == "closed_loop" and unfit:
            text = f"This daemon took over with the loop open, because {unfit}"
            dispatcher.alarms.fault(TAKEOVER, "high", text, now)
            dispatcher.suspend(text, now)
        self.is_active = self._has_grid = True
        self.wants_grid, dispatcher.intake.recent = 0, None

    def step_down(self, reason: str, now: Instant) -> None:
        dispatcher = self._dispatcher
        self.shared_state(now)  # which it goes on from, if no other daemon is active in between
        if dispatcher.mode == "closed_loop":
            dispatcher.revoke(reason, now)
        dispatcher.mode, dispatcher.suspended, dispatcher.active_until = "advisory", None, -inf
        dispatcher.events.journal(Entry(now.unix, "daemon", "standby", text=reason), "warning")
        dispatcher.alarms.clear_now(TAKEOVER, now)
        self.is_active, self._gaps = False, dispatcher.intake.gaps + dispatcher.intake.restarts
        self._adopted = None

    def _of_model(self) -> tuple[NetworkModel, str, str]:
        model = self._dispatcher.model
        if self._digests is None or self._digests[0] is not model:
            places = msgspec.msgpack.encode(model.places, order="deterministic")
            self._digests = model, digest_of(model), hashlib.sha256(places).hexdigest()
        return self._digests

    def _journal_begins(self) -> float:
        """An entry from before this may have been journalled already, and have left the memory since."""
        recent = self._dispatcher.events.recent
        return recent[0].time if len(recent) == recent.maxlen else -inf

    def _places(self, shared: SharedState) -> Places | None:
        """Those that its ids refer to, if they are known."""
        if shared.numbering == self.numbering:
            return self._dispatcher.model.places
        return self._copy.places if self._copy and self._copy.numbering == shared.numbering else None

    def _apply_shared(self, now: Instant) -> None:
        dispatcher, shared = self._dispatcher, self._shared
        if shared is None or shared.run == dispatcher.run or (places := self._places(shared)) is None:
            return
        if self._adopted != (shared.numbering, imposed := shared.daemon.imposed):
            self._adopted = shared.numbering, imposed
            standing = tuple(each for each in imposed.overrides if not each.has_ended(now.unix))
            dispatcher.interventions.take(Imposed(standing, imposed.holds), places, now)
            dispatcher.wants_solve = True
        if shared.numbering == self.numbering:  # else an alarm's id may mean another element
            seen = self.active_seen.unix if self.active_seen.unix > -inf else now.unix
            merge_alarms(dispatcher.alarms, shared.daemon.alarms, shared.time, seen, now)


def digest_of(model: NetworkModel) -> str:
    """Of all that decides setpoints. A file's name, its comments and each machine's own settings do not."""

    def plain(value: Any) -> Any:
        if not isinstance(value, np.ndarray | np.generic):
            raise NotImplementedError(type(value).__name__)
        with np.errstate(over="ignore"):  # two processors may differ in a derived number's last bit
            return value.astype("<f4").tobytes() if value.dtype.kind == "f" else value.tolist()

    network = {each.name: getattr(model.network, each.name) for each in fields(model.network)}
    config = structs.asdict(model.config)
    left_out = ("name", "warnings", "matpower_columns", *FIXED_AT_START)
    kept = [{key: value for key, value in each.items() if key not in left_out} for each in (network, config)]
    return hashlib.sha256(msgspec.msgpack.encode(kept, enc_hook=plain, order="deterministic")).hexdigest()
