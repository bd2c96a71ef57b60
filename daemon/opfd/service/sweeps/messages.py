"""What the daemon and the sweep's process send each other, pickled, over a pair of pipes."""

from typing import NamedTuple

from opfcore import Network, Outage
from opfd.config import Config
from opfd.core.security.analysis import SweepReport
from opfd.core.security.base_case import BaseCase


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


class AskOutage(NamedTuple):
    number: int
    name: str


class OutageState(NamedTuple):
    number: int  # of the question
    fields: dict[str, bytes] | None  # each value encoded; None if there is no such outage


class Crash(NamedTuple):
    traceback: str


Order = UseModel | StartSweep | AskOutage
Notice = SweepReport | OutageState | Crash
