"""Pairs of an outage and a limit, linearized: plain data that one thread makes and another optimizes with.

    s = constant + slope @ u[controls] + by_load @ (load - the load then)

So a row stays right, to first order, as the loads move. Its limits are those of the present problem.
"""

import io
import zipfile
from collections.abc import Sequence
from dataclasses import dataclass, fields
from itertools import chain
from operator import is_not

import numpy as np
from numpy.typing import NDArray

from opfcore.arrays import Complexes, Floats, Ints
from opfcore.errors import InputError
from opfcore.model.limits import OVERLOAD, VOLTAGE
from opfcore.model.live_fields import replaced
from opfcore.problem.control_vector import controls_of
from opfcore.problem.coupling import ControlPlaces, CouplingRows, Damping
from opfcore.problem.problem import Problem
from opfcore.results.result import Result
from opfcore.results.security import BindingPair
from opfcore.security.emergency_limits import VM_PER_SHARE
from opfcore.security.outages import Outage
from opfcore.security.pairs.rows import Row, RowKind, key_parts, row_limits
from opfcore.security.pairs.selection import BINDING

VERSION = 1  # of `to_bytes`


@dataclass(frozen=True, eq=False, repr=False)
class WatchedPairs:
    """Made by `Watch.refresh`, for `Tracker.watch`. It never changes, so any thread may read it."""

    _count: Ints  # of the pairs, and of the network's branches
    _key: Ints  # of each row
    _outage: NDArray[np.str_]
    _controls: Ints
    _slope: Complexes
    _constant: Complexes
    _by_load: NDArray[np.float32]  # real and imaginary parts in turn, both ways
    _load: Complexes
    _weight: Floats  # of the damping
    _centre: Floats

    @classmethod
    def _of(
        cls, problem: Problem, pairs: Sequence[list[Row]], outages: Sequence[Outage], damping: Damping
    ) -> "WatchedPairs":
        load, nothing, rows = problem.load, np.zeros(len(damping.centre)), [*chain(*pairs)]
        slope = np.array([row.by_control for row in rows], dtype=complex).reshape(-1, len(nothing))
        controls = np.flatnonzero(slope.any(axis=0))
        return cls(
            np.array([len(pairs), len(problem.network.branches)]),
            np.array([row.key for row in rows], dtype=np.int64),
            np.array([outages[row.outage].name for row in rows], dtype=str),
            controls,
            slope.take(controls, axis=1),
            np.array([row.at(nothing, load) for row in rows], dtype=complex),
            np.array([row.by_load for row in rows], dtype=np.float32).reshape(-1, 2 * len(load)),
            load,
            *damping,
        )

    def __len__(self) -> int:
        return int(self._count[0])

    def _check(self, problem: Problem) -> None:
        sizes = len(problem.load), len(problem.network.branches)
        controls = ControlPlaces.of(problem.network, len(problem.devices)).dc.stop
        if (*sizes, controls) != (len(self._load), self._count[1], len(self._centre)):
            raise InputError(f"the watched pairs are of another network than {problem.network.name}")

    def binding(self, result: Result) -> tuple[BindingPair, ...]:
        """Those that hold back a result that was solved with these pairs, the dearest first."""
        problem, solution = result._problem, result._solution
        if not (solution and (rows := problem.coupling) and solution.coupling_price is not None):
            return ()
        if not np.array_equal(rows.key, self._key):
            raise InputError("the result was solved with other pairs")
        network, price, found = problem.network, solution.coupling_price, dict[object, BindingPair]()
        outages, kinds, elements = key_parts(problem, rows.key)
        limit = np.where(price > 0, rows.high, rows.low)
        binds = np.isfinite(limit) & (rows.excess(controls_of(problem, solution)) > -BINDING * abs(limit))
        for row in np.flatnonzero(binds & (price != 0) & (kinds != RowKind.END_DIFFERENCE)):
            kind = OVERLOAD if rows.is_circle[row] else VOLTAGE
            scale, number = kind.scale(network.base_mva), int(kind.ids(network)[elements[row]])
            named = (
                kind.sides[bool(price[row] > 0)],
                kind.element,
                number,
                float(limit[row] * scale),
                kind.unit,
            )
            pair = found.setdefault(
                (outages[row], kind, number), BindingPair(*named, 0.0, str(self._outage[row]))
            )
            pair.price += float(abs(price[row]) * problem.objective.unit / scale)
        worth = {"pu": VM_PER_SHARE}  # of the whole limit, so that flows and voltages compare
        return tuple(sorted(found.values(), key=lambda pair: -pair.price * worth.get(pair.unit, pair.limit)))

    def to_bytes(self) -> bytes:
        """Exact, so that a solve can be repeated from a recording."""
        file = io.BytesIO()
        np.savez(file, version=VERSION, **{each.name: getattr(self, each.name) for each in fields(self)})
        return file.getvalue()

    @classmethod
    def from_bytes(cls, data: bytes) -> "WatchedPairs":
        try:
            with np.load(io.BytesIO(data), allow_pickle=False) as arrays:
                if (version := arrays["version"]) != VERSION:
                    raise InputError(
                        f"the watched pairs are of version {version}, but this opfd reads {VERSION}"
                    )
                return cls(*(arrays[each.name] for each in fields(cls)))
        except InputError:
            raise
        except (ValueError, KeyError, OSError, EOFError, TypeError, zipfile.BadZipFile):
            raise InputError("the watched pairs are damaged") from None


class PairRows:
    """Puts some pairs on one problem after another."""

    def __init__(self, pairs: WatchedPairs, problem: Problem) -> None:
        pairs._check(problem)
        self.pairs, self._last = pairs, problem
        self._damping = Damping(pairs._weight, pairs._centre) if pairs._weight.any() else None
        self._rows = self._limited(problem)

    def put_on(self, problem: Problem) -> Problem:
        if any(map(is_not, _limited_by(problem), _limited_by(self._last))):
            self._rows = self._limited(problem)
        self._last, pairs = problem, self.pairs
        rise = pairs._by_load @ (problem.load - pairs._load).view(float).astype(np.float32)
        rows = self._rows._replace(constant=pairs._constant + rise.view(np.complex64))
        return replaced(problem, coupling=rows, damping=self._damping)

    def correct_prices(self, result: Result) -> None:
        """More load at a bus also moves the rows themselves, which the bus's own multipliers leave out."""
        problem, solution = result._problem, result._solution
        if not (solution and (rows := problem.coupling) and (price := solution.coupling_price) is not None):
            return
        pull = price * np.where(rows.is_circle, np.sign(rows.values(controls_of(problem, solution))), 1)
        pull *= problem.objective.unit / problem.network.base_mva
        rise = (pull.view(float).astype(np.float32) @ self.pairs._by_load).reshape(-1, 2).T
        result.buses.price_p[:] += rise[0] * problem.topology.live_bus
        result.buses.price_q[:] += rise[1] * problem.topology.live_bus

    def _limited(self, problem: Problem) -> CouplingRows:
        pairs, (_, kind, bus) = self.pairs, key_parts(problem, self.pairs._key)
        is_branch, limits = kind != RowKind.VOLTAGE, row_limits(problem, pairs._key)
        bus[is_branch] = problem.topology.from_bus[bus[is_branch]]
        terms = pairs._controls, pairs._slope, pairs._constant
        return CouplingRows(pairs._key, kind == RowKind.FLOW, bus, *terms, *limits)


def _limited_by(problem: Problem) -> tuple[object, ...]:
    """What the rows' limits are made from."""
    return problem.limits, problem.case.branches.rate_emergency_mva
