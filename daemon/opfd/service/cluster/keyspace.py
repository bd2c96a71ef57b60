"""What a cluster keeps in etcd, under /opfd/NAME/, and the transactions that change it.

    now/members/RUN   each daemon's `Member`, under its lease
    now/active        the active one's, under its lease
    now/epoch         a count, raised in the transaction that writes `active`
    now/state         the `SharedState`
    now/serial        the number of the last write of `state` in this epoch
    grid/RUN/N/I      part I of the grid state that a daemon asked for as its request N, under its lease

A write of the active daemon holds only while `active` has the revision that it was elected with, so one
that arrives late changes nothing.
"""

import zlib
from typing import NamedTuple, TypeVar

import msgspec

from opfd.core.cluster import VERSION, GridCopy, Member, SharedState
from opfd.service.cluster.etcd import Etcd, EtcdError, Json, below, delete, put, unchanged

PART_BYTES = 500_000  # etcd takes 1.5 MB in a request

Record = TypeVar("Record")


class Keys(NamedTuple):
    """One consistent reading of now/."""

    active: Member | None
    active_lease: int
    active_revision: int
    epoch: int
    epoch_revision: int
    members: dict[int, Member]  # by lease
    state: SharedState | None


class Keyspace:
    def __init__(self, etcd: Etcd, name: str) -> None:
        self.etcd, self._now, self._grid = etcd, f"/opfd/{name}/now/", f"/opfd/{name}/grid/"
        self._state: tuple[bytes, SharedState] | None = None

    def read(self) -> Keys:
        found = self.etcd.read(self._now)
        active, epoch, state = found.get("active"), found.get("epoch"), found.get("state")
        try:
            if state and (self._state is None or self._state[0] != state.value):
                self._state = state.value, _unpacked(state.value, SharedState)
            members = (each for key, each in found.items() if key.startswith("members/"))
            return Keys(
                _unpacked(active.value, Member) if active else None,
                *((active.lease, active.revision) if active else (0, 0)),
                *((int(epoch.value), epoch.revision) if epoch else (0, 0)),
                {each.lease: _unpacked(each.value, Member) for each in members},
                self._state[1] if state and self._state else None,
            )
        except (ValueError, zlib.error, msgspec.DecodeError) as error:
            raise EtcdError(f"the keys under {self._now} cannot be read: {error}") from None

    def announce(self, member: Member, lease: int) -> None:
        self.etcd.write(put(f"{self._now}members/{member.run}", _packed(member), lease))

    def elect(self, member: Member, lease: int, epoch: int, seen: Keys) -> bool:
        """Make a member the active one, unless that has changed since `seen`."""
        return self.etcd.write(
            put(f"{self._now}active", _packed(member), lease),
            put(f"{self._now}epoch", b"%d" % epoch),
            put(f"{self._now}serial", _digits(0)),
            provided=[self._same_active(seen), unchanged(f"{self._now}epoch", seen.epoch_revision)],
        )

    def share(self, state: SharedState, serial: int, seen: Keys) -> bool:
        return self.etcd.write(
            put(f"{self._now}state", _packed(state)),
            put(f"{self._now}serial", _digits(serial)),
            provided=[self._same_active(seen), below(f"{self._now}serial", _digits(serial + 1))],
        )

    def send_grid(self, grid: GridCopy, member: Member, lease: int, seen: Keys) -> None:
        packed, folder = _packed(grid), f"{self._grid}{member.run}/"
        self.etcd.write(delete(folder), provided=[self._same_active(seen)])
        # The first part is written last, and says that all are there.
        for start in reversed(range(0, len(packed), PART_BYTES)):
            part = put(f"{folder}{member.wants_grid}/{start:012d}", packed[start : start + PART_BYTES], lease)
            self.etcd.write(part, provided=[self._same_active(seen)])

    def take_grid(self, member: Member) -> GridCopy | None:
        folder = f"{self._grid}{member.run}/{member.wants_grid}/"
        parts = self.etcd.read(folder)
        if f"{0:012d}" not in parts:
            return None
        try:
            grid = _unpacked(b"".join(parts[key].value for key in sorted(parts)), GridCopy)
        except (ValueError, zlib.error, msgspec.DecodeError) as error:
            raise EtcdError(f"the keys under {folder} cannot be read: {error}") from None
        self.etcd.write(delete(folder))
        return grid

    def _same_active(self, seen: Keys) -> Json:
        return unchanged(f"{self._now}active", seen.active_revision)


def _digits(number: int) -> bytes:
    return b"%020d" % number  # etcd compares values as text


def _packed(record: object) -> bytes:
    return bytes([VERSION]) + zlib.compress(msgspec.msgpack.encode(record), 1)


def _unpacked(value: bytes, kind: type[Record]) -> Record:
    if value[:1] != bytes([VERSION]):
        raise ValueError(f"they are not of version {VERSION}, which this opfd reads")
    return msgspec.msgpack.decode(zlib.decompress(value[1:]), type=kind)
