"""A thread that keeps this daemon's lease, watches the cluster, and takes the active role when it is free."""

import threading
import time
from contextlib import suppress
from math import inf
from typing import NamedTuple

from opfd.core.cluster import GridCopy, Member
from opfd.service.background import WakeupPipe
from opfd.service.cluster.etcd import EtcdError
from opfd.service.cluster.keyspace import Keys, Keyspace

WATCH_EVERY_S = 0.05  # of a standby
RENEWALS = 6  # within one time to live
# etcd counts a lease from when it gets a renewal, and the daemon from when it sent it. This share leaves
# room besides for clocks that run at different rates, and for setpoints on their way.
TRUSTED_SHARE = 0.85
UNFIT_WAITS_S = 1.0  # for a daemon that could keep the loop closed, and may be getting a new lease


class Sighting(NamedTuple):
    keys: Keys
    at: float  # steady: when the read began
    lease: int
    lease_s: int
    held_until: float  # steady: no other daemon can be elected before. -inf unless this one is the active


class Election:
    """The loop sets `member` and `least_epoch`, and reads `sighting`, `failure` and `grid`."""

    def __init__(self, keyspace: Keyspace, member: Member, lease_s: int, wakeup: WakeupPipe) -> None:
        self.member, self.least_epoch = member, 0
        self.sighting: Sighting | None = None
        self.failure: str | None = None  # of the last round
        self.grid: tuple[int, GridCopy] | None = None  # with the number of its request
        self._keyspace, self._wakeup, self._lease_s = keyspace, wakeup, lease_s
        self._lease = self._resigned_lease = 0
        self._renewed_at, self._vacant_since = -inf, inf
        self._announced: Member | None = None
        self._is_stopping, self._hurry = False, threading.Event()
        self._thread = threading.Thread(target=self._run, name="election", daemon=True)

    def start(self) -> None:
        self._thread.start()

    def hurry(self) -> None:
        self._hurry.set()

    def resign(self, lease: int) -> None:
        """Give up a lease, with all that is held under it, and go on under a new one."""
        self._resigned_lease = lease
        self.hurry()

    def close(self, timeout_s: float) -> None:
        """Give up the lease, so that a standby need not wait for its end."""
        self._is_stopping = True
        self.hurry()
        self._thread.join(timeout_s)

    def _run(self) -> None:
        while not self._is_stopping:
            self._hurry.clear()
            try:
                is_active, self.failure = self._round(), None
            except Exception as error:  # whatever it is, the daemon must alarm it and try again
                is_active, self.failure = False, str(error)
            self._hurry.wait(min(self._lease_s / RENEWALS, 0.5) if is_active else WATCH_EVERY_S)
        if self._lease:
            with suppress(EtcdError):
                self._keyspace.etcd.revoke(self._lease)

    def _round(self) -> bool:
        self._keep_lease()
        if (member := self.member) != self._announced:
            self._keyspace.announce(member, self._lease)
            self._announced = member
        at, keys = time.monotonic(), self._keyspace.read()
        is_open = member.wants_grid and not (self.grid and self.grid[0] == member.wants_grid)
        if is_open and (grid := self._keyspace.take_grid(member)):
            self.grid = member.wants_grid, grid
        if self._should_stand(member, keys, at):
            self._keyspace.elect(member, self._lease, max(keys.epoch, self.least_epoch) + 1, keys)
            keys = self._keyspace.read()
        is_active, before = keys.active_lease == self._lease, self.sighting
        held_until = self._renewed_at + TRUSTED_SHARE * self._lease_s if is_active else -inf
        self.sighting = Sighting(keys, at, self._lease, self._lease_s, held_until)
        if before is None or before.keys != keys:
            self._wakeup.call_soon()
        return is_active

    def _keep_lease(self) -> None:
        etcd, now = self._keyspace.etcd, time.monotonic()
        if self._lease and self._lease == self._resigned_lease:
            with suppress(EtcdError):  # it runs out by itself
                etcd.revoke(self._lease)
            self._lease = 0
        if self._lease and now - self._renewed_at < self._lease_s / RENEWALS:
            return
        if not (self._lease and etcd.renew(self._lease)):
            (self._lease, self._lease_s), self._announced = etcd.grant(self._lease_s), None
        self._renewed_at = now

    def _should_stand(self, member: Member, keys: Keys, now: float) -> bool:
        self._vacant_since = inf if keys.active else min(self._vacant_since, now)
        if keys.active or not member.ready or self._is_stopping:
            return False
        return not (member.unfit and keys.state) or now - self._vacant_since >= UNFIT_WAITS_S
