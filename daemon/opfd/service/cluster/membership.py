"""Keeps the daemon's role abreast of the election, and writes what the active one shares."""

import socket
import time
from collections.abc import Callable
from concurrent.futures import Future
from functools import partial
from math import inf
from typing import Any

from msgspec import structs

from opfcore import InputError
from opfd.config import Config
from opfd.core.alarms import Refused
from opfd.core.cluster import Member, Role
from opfd.core.dispatcher import Dispatcher
from opfd.core.events import Instant
from opfd.service import clock
from opfd.service.background import WakeupPipe, Worker
from opfd.service.cluster.election import Election, Sighting
from opfd.service.cluster.etcd import Etcd, EtcdServers
from opfd.service.cluster.keyspace import Keyspace

ETCD_UNREACHABLE, NO_STANDBY = "etcd_unreachable", "no_standby"
NO_STANDBY_AFTER_S = 10.0
SHARE_DRIFT_EVERY_S = 5.0  # what no operator has touched; etcd keeps each write until it compacts
WRITE_TIMEOUT_S = 2.0
JOIN_S = 2.0  # how long `ready` waits for a role

Done = Callable[[str | None], None]  # told None, or why it failed


class NotActive(Refused):
    def __init__(self, active: Member | None) -> None:
        where = f"the active one is {active}" if active else "none is known to be active"
        super().__init__(f"this daemon is a standby; {where}")
        self.fields = {"role": "standby", "active": active and active.command}


def etcd_servers(config: Config) -> EtcdServers | None:
    if bool(config.cluster.etcd) != bool(config.cluster.name):
        raise InputError("--etcd and --cluster go together: give both or neither")
    return EtcdServers(config.cluster, insecure=config.bus.insecure) if config.cluster.etcd else None


class Membership:
    def __init__(
        self, servers: EtcdServers, dispatcher: Dispatcher, command: str, wakeup: WakeupPipe
    ) -> None:
        self._config = config = dispatcher.model.config.cluster
        now, host, name = clock.now(), socket.gethostname(), str(config.name)
        for everywhere in ("//0.0.0.0:", "//[::]:"):
            command = command.replace(everywhere, f"//{host}:")
        member = Member(dispatcher.run, host, config.advertise or command)
        self._dispatcher, self._role = dispatcher, Role(dispatcher, now)
        # A member of etcd that does not answer must leave time to renew at the next.
        watched = Keyspace(Etcd(servers, config.lease_s / 4), name)
        self._election = Election(watched, member, config.lease_s, wakeup)
        self._election.least_epoch = dispatcher.known_epoch
        self._keyspace, self._writer = Keyspace(Etcd(servers, WRITE_TIMEOUT_S), name), Worker("etcd", wakeup)
        self._held: Sighting | None = None  # the newest of this daemon's term as the active one
        self._given_up = 0  # an epoch that was handed over
        self._serial, self._shared_at = 0, -inf
        self._shared: tuple[object, object] | None = None  # the operators' state, and the drifting one
        self._served: set[tuple[int, int]] = set()  # requests for the grid state: lease and number
        self._started = self._standby_at = now.steady
        self.advance(now)
        self._election.start()

    def join(self, between_solves: Callable[[], object]) -> None:
        """After the first solve, wait briefly for a role and the grid state that goes with it."""
        deadline = time.monotonic() + JOIN_S
        while True:
            self.advance(now := clock.now())
            between_solves()
            if self._role.is_active or not self._role.wants_grid or now.steady > deadline:
                return
            time.sleep(0.01)

    def advance(self, now: Instant) -> None:
        """All that cannot wait for the end of a solve."""
        role, election, sighting = self._role, self._election, self._election.sighting
        self.keep_or_leave(now)
        if sighting and sighting.keys.active and (role.is_active or sighting.held_until == -inf):
            role.active_seen = Instant(now.unix - now.steady + sighting.at, sighting.at)
        role.advance(now)
        unfit = None if role.is_active else role.unfit(now)
        member = structs.replace(
            election.member, ready=self._dispatcher.ready, unfit=unfit, wants_grid=role.wants_grid
        )
        if member != election.member:
            election.member = member
            election.hurry()
        if sighting:
            election.least_epoch = self._dispatcher.known_epoch = max(
                election.least_epoch, sighting.keys.epoch
            )
        if self._held and not self._writer.backlog:
            self._share_if_changed(now)
            self._send_grids(self._held, now)
        self._report(sighting, now)

    def keep_or_leave(self, now: Instant) -> None:
        if self._held is None or (sighting := self._election.sighting) is None:
            return
        if sighting.keys.epoch == self._held.keys.epoch and now.steady < sighting.held_until:
            self._held, self._dispatcher.active_until = sighting, sighting.held_until
        else:
            self._step_down("This daemon could not keep its lease in etcd", now)

    def between_solves(self) -> bool:
        """Follow the active daemon, or take over. Says whether the state to solve was replaced."""
        role, sighting, now = self._role, self._election.sighting, clock.now()
        if role.is_active or sighting is None:
            return False
        revision = role.revision
        if sighting.keys.state:
            role.follow(sighting.keys.state, now)
        if (grid := self._election.grid) and grid[0] == role.wants_grid:
            role.take_grid(grid[1], now)
        if now.steady < sighting.held_until and sighting.keys.epoch != self._given_up:
            role.take_over(sighting.keys.epoch, sighting.held_until, now)
            self._held, self._shared, self._standby_at = sighting, None, now.steady
            self._served.clear()
            self.advance(now)
        return role.revision != revision

    def require_active(self, now: Instant) -> None:
        self.keep_or_leave(now)
        if self._held is None:
            raise NotActive(self._other_active(now))

    def share(self, now: Instant, then: Done = lambda failure: None) -> None:
        """`then` is told None once etcd has the state, and so any daemon that takes over will."""
        if self._held is None:
            then("This daemon is no longer the active one")
            return
        self._serial, self._shared_at = self._serial + 1, now.steady
        self._shared = self._role.operators_state(), self._role.drifting_state()
        write = partial(self._keyspace.share, self._role.shared_state(now), self._serial, self._held.keys)
        self._writer.do(write, partial(self._written, then))

    def successor(self, wanted: str | None) -> tuple[int, Member]:
        """The standby to hand over to, with its lease. Raises `Refused` if that would open the loop."""
        assert self._held is not None
        standbys = self._standbys(self._held)
        if wanted:
            standbys = {
                lease: each for lease, each in standbys.items() if wanted in (each.command, each.host)
            }
        for lease, member in sorted(standbys.items(), key=lambda item: item[1].unfit is not None):
            if member.ready and not (member.unfit and self._dispatcher.mode == "closed_loop"):
                return lease, member
            raise Refused(f"{member} cannot take over as things are, because {member.unfit}")
        raise Refused(f"there is no standby{f' at {wanted}' if wanted else ''}")

    def hand_over(self, lease: int, member: Member, now: Instant, then: Done) -> None:
        """Leave the loop first, and then give the role to the successor in one transaction."""
        held, state = self._held, self._role.shared_state(now)
        assert held is not None
        self._step_down(f"An operator handed over to {member}", now)
        self._given_up, self._serial = held.keys.epoch, (serial := self._serial + 1)

        def transfer() -> bool:
            is_shared = self._keyspace.share(state, serial, held.keys)
            return is_shared and self._keyspace.elect(member, lease, held.keys.epoch + 1, held.keys)

        def done(failure: str | None) -> None:
            if failure:  # the transaction may still be on its way, so this epoch cannot go on
                self._election.resign(held.lease)
            self._election.hurry()
            then(failure)

        self._writer.do(transfer, partial(self._written, done))

    def close(self, timeout_s: float) -> None:
        """A standby goes on in the mode that this daemon had."""
        if self._held:
            self.share(clock.now())
            self._writer.wait(timeout_s)
        self._election.close(timeout_s)

    def _step_down(self, reason: str, now: Instant) -> None:
        self._held = None
        self._role.step_down(reason, now)

    def _share_if_changed(self, now: Instant) -> None:
        is_due = now.steady - self._shared_at >= SHARE_DRIFT_EVERY_S
        if (
            self._shared is None
            or self._shared[0] != self._role.operators_state()
            or (is_due and self._shared[1] != self._role.drifting_state())
        ):
            self.share(now)

    def _written(self, then: Done, done: Future[bool]) -> None:
        if done.exception() is None and done.result():
            then(None)
            return
        failure = str(done.exception() or "another daemon is active")
        self._dispatcher.events.log_sparingly(clock.now(), "etcd write failed", "state", cause=failure)
        self._shared = None
        then(f"etcd did not confirm it: {failure}")

    def _send_grids(self, held: Sighting, now: Instant) -> None:
        members = self._standbys(held)
        self._served &= (
            requests := {(lease, each.wants_grid) for lease, each in members.items() if each.wants_grid}
        )
        for request in requests - self._served:
            self._served.add(request)
            lease = request[0]
            send = partial(
                self._keyspace.send_grid, self._role.grid_copy(now), members[lease], lease, held.keys
            )
            self._writer.do(send, partial(self._grid_sent, request))

    def _grid_sent(self, request: tuple[int, int], done: Future[None]) -> None:
        if (error := done.exception()) is not None:
            self._dispatcher.events.log_sparingly(clock.now(), "etcd write failed", "grid", cause=str(error))
            self._served.discard(request)

    def _standbys(self, sighting: Sighting) -> dict[int, Member]:
        keys = sighting.keys
        return {lease: each for lease, each in keys.members.items() if lease != keys.active_lease}

    def _other_active(self, now: Instant) -> Member | None:
        if (sighting := self._election.sighting) is None or now.steady - sighting.at > sighting.lease_s:
            return None
        active = sighting.keys.active
        return active if active and active.run != self._dispatcher.run else None

    def _report(self, sighting: Sighting | None, now: Instant) -> None:
        alarms, failure = self._dispatcher.alarms, self._election.failure
        is_cut_off = now.steady - (sighting.at if sighting else self._started) > self._config.lease_s
        if is_cut_off and failure:
            alarms.fault(
                ETCD_UNREACHABLE, "high", f"This daemon cannot be active without etcd. {failure}", now
            )
        elif sighting and not is_cut_off:
            alarms.clear_now(ETCD_UNREACHABLE, now)
        standbys = list(self._standbys(sighting).values()) if sighting and not is_cut_off else []
        if not self._held or any(not each.unfit for each in standbys):
            self._standby_at = now.steady
            alarms.clear_now(NO_STANDBY, now)
        elif now.steady - self._standby_at > NO_STANDBY_AFTER_S:
            text = (
                f"{standbys[0]} would open the loop, because {standbys[0].unfit}"
                if standbys
                else "There is none"
            )
            alarms.fault(NO_STANDBY, "medium", f"No standby is ready. {text}", now)
        active = self._election.member if self._held else self._other_active(now)
        self._dispatcher.cluster = {
            "name": self._config.name,
            "lease_s": sighting and sighting.lease_s,
            "etcd_error": failure,
            "active": active and _described(active) | {"epoch": sighting and sighting.keys.epoch},
            "standbys": [_described(each) | {"unfit": each.unfit} for each in standbys],
        }


def _described(member: Member) -> dict[str, Any]:
    return {"run": member.run, "host": member.host, "command": member.command}
