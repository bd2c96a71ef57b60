"""An outage, and the network that it leaves."""

from collections.abc import Sequence
from itertools import chain
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from opfcore.arrays import Ints
from opfcore.errors import InputError
from opfcore.model.live_fields import LIVE_FIELDS, updated
from opfcore.model.network import Network

_IN_SERVICE = {"branches": "branch_in_service", "gens": "gen_in_service", "dc_lines": "dc_in_service"}


class Outage(NamedTuple):
    """Elements that are lost together, by their ids."""

    name: str
    branches: tuple[int, ...] = ()
    gens: tuple[int, ...] = ()
    dc_lines: tuple[int, ...] = ()


class Members(NamedTuple):
    """What each outage of a list has of one table: outage k has rows[start[k] : start[k + 1]]."""

    start: Ints
    rows: Ints

    @classmethod
    def of(cls, outages: Sequence[Outage], table: str, network: Network) -> "Members":
        """Raises `InputError` for an id that the network lacks."""
        ids, count = list(map(attrgetter(table), outages)), len(getattr(network, table) or ())
        if not any(ids):
            return cls(np.zeros(len(ids) + 1, np.int64), np.empty(0, np.int64))
        start = np.fromiter(chain([0], map(len, ids)), np.int64).cumsum()
        rows = np.fromiter(chain.from_iterable(ids), np.int64) - 1
        if len(wrong := np.flatnonzero((rows < 0) | (rows >= count))):
            name = outages[start.searchsorted(wrong[0], "right") - 1].name
            raise InputError(
                f"outage {name!r} has {rows[wrong[0]] + 1} among its {table}, but {network.name} has {count}"
            )
        return cls(start, rows)

    @property
    def counts(self) -> Ints:
        return np.diff(self.start)


def tripped(network: Network, outage: Outage) -> Network:
    columns = dict.fromkeys(LIVE_FIELDS)
    for table, keyword in _IN_SERVICE.items():
        if len(rows := Members.of([outage], table, network).rows):
            columns[keyword] = in_service = LIVE_FIELDS[keyword].of(network).copy()
            in_service[rows] = False
    return updated(network, columns)
