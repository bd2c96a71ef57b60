"""What the daemon and the sweep's process send each other, pickled, over a pair of pipes."""

from typing import NamedTuple

from opfcore import Network, Outage, WatchedPairs
from opfd.config import Config
from opfd.core.security.base_case import BaseCase
from opfd.core.security.reports import SweepReport


class UseModel(NamedTuple):
    """All that went before is forgotten."""

    network: Network
    config: Config
    outages: tuple[Outage, ...]
    warnings: tuple[str, ...]


class StartSweep(NamedTuple):
    """It ends any that is under way."""

    number: int
    base: BaseCase


class Refresh(NamedTuple):
    number: int
    base: BaseCase


class NewPairs(NamedTuple):
    number: int  # of the refresh
    rows: list[int]  # of the outages that it analysed
    pairs: WatchedPairs | None  # None if the last are still right


class AskOutage(NamedTuple):
    number: int
    name: str


class OutageState(NamedTuple):
    number: int  # of the question
    fields: dict[str, bytes] | None  # each value encoded; None if there is no such outage


class Crash(NamedTuple):
    traceback: str


Order = UseModel | StartSweep | Refresh | AskOutage
Notice = SweepReport | NewPairs | OutageState | Crash
