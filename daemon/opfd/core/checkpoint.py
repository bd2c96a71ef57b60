"""What outlives a run: the grid state, each feed's place in its numbering, alarms and overrides."""

from typing import NamedTuple

from msgspec import Struct

from opfd.bus.protocol import Mode
from opfd.core.alarms import Alarm
from opfd.core.imposed import Imposed
from opfd.core.model import Places


class DaemonState(Struct):
    case: str
    mode: Mode
    suspended: str | None
    sources: dict[str, tuple[int, float]]  # the newest seq, and its stamp
    heard: float | None  # Unix time of the last usable telemetry
    alarms: list[Alarm]
    epoch: int = 0  # the highest of its cluster, in case etcd loses its data
    imposed: Imposed = Imposed()


class Checkpoint(NamedTuple):
    places: Places
    parts: dict[str, bytes]  # of the grid state
    daemon: DaemonState
