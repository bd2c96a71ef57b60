"""What a contingency analysis returns."""

from collections.abc import Iterable
from dataclasses import dataclass, field, fields, replace
from enum import IntEnum
from functools import cached_property
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from opfcore.arrays import Bools, Floats, Ints
from opfcore.model.limits import OVERLOAD, POWER, VOLTAGE
from opfcore.problem.problem import Problem
from opfcore.results.parts import BindingLimit, ResultTable, Violation


class ExcessKind(IntEnum):
    OVERLOAD = 0
    VOLTAGE = 1
    POWER = 2  # of the slack, where the units that share have no room left


class Excesses(NamedTuple):
    """Quantities near or beyond an emergency limit, in per unit."""

    outage: Ints  # its row in the list
    kind: Ints  # of ExcessKind
    element: Ints  # the row of the branch, bus or generator
    value: Floats
    limit: Floats
    is_high: Bools  # the limit is an upper one
    violated: Bools  # beyond it, and by more than before the outage

    def take(self, which: Ints | Bools) -> "Excesses":
        return Excesses._make(column[which] for column in self)

    def violations(self, problem: Problem) -> list[Violation]:
        network, prices, found = problem.network, problem.prices, dict[int, Violation]()
        # A voltage's further steps would outweigh the limits before the outage.
        priced = (OVERLOAD, prices.post_outage), (VOLTAGE, prices.limits[VOLTAGE]), (POWER, None)
        for number, (kind, price) in enumerate(priced):
            rows = np.flatnonzero(self.kind == number)
            own, scale = self.take(rows), kind.scale(network.base_mva)
            excess = np.abs(own.value - own.limit)
            paid = excess * (price.rises[0] * problem.objective.unit if price else 0.0)
            columns = rows, own.is_high, kind.ids(network)[own.element], own.value * scale, own.limit * scale
            for row, side, element, value, limit, penalty in zip(
                *(column.tolist() for column in (*columns, paid)), strict=True
            ):
                found[row] = Violation(
                    kind.sides[side], kind.element, element, value, limit, kind.unit, penalty
                )
        return [found[row] for row in range(len(found))]


@dataclass(frozen=True)
class OutageViolation(Violation):
    """An emergency limit that is exceeded after an outage."""

    outage: str


@dataclass
class BindingPair(BindingLimit):
    """An emergency limit that holds secure dispatch back. One that gives way has the price of its excess."""

    outage: str


@dataclass(frozen=True, eq=False)
class OutageResults(ResultTable):
    """An outage that is `unsolved` has NaN for its loading and voltages."""

    name: NDArray[np.object_]
    status: NDArray[np.object_]  # "secure", "violated" or "unsolved"
    worst_loading: Floats  # share of the emergency rating
    worst_branch: Ints  # 0 if no branch with a rating carries anything
    vm_min_pu: Floats  # of the buses that stay energized
    vm_max_pu: Floats
    lost_load_mw: Floats
    lost_gen_mw: Floats

    def to_dict(self) -> dict[str, list[Any]]:
        columns = super().to_dict()
        return {name: [cell if cell == cell else None for cell in cells] for name, cells in columns.items()}


@dataclass(frozen=True, eq=False, kw_only=True)
class SecurityResult:
    """With no power flow before the outages, the status is `failed` and there are no rows."""

    status: Literal["secure", "violated", "failed"]
    solve_ms: float
    outages: OutageResults = field(repr=False)
    rows: Ints = field(repr=False)  # of each of `outages` in the list that was analysed, rising
    standing: tuple[Violation, ...] = field(repr=False)  # of emergency limits, before any outage
    warnings: tuple[str, ...]
    _excesses: Excesses = field(repr=False)
    _problem: Problem = field(repr=False)
    # Of secure dispatch: how far the objective is above the unsecured optimum's, and what keeps it there.
    cost: float | None = None
    binding: tuple[BindingPair, ...] = field(default=(), repr=False)

    @cached_property
    def violations(self) -> tuple[OutageViolation, ...]:
        """The largest penalty first."""
        found = self._excesses.take(self._excesses.violated)
        found = found.take(np.lexsort((found.element, found.kind, found.outage)))
        names = self.outages.name[self.rows.searchsorted(found.outage)]
        pairs = zip(found.violations(self._problem), names, strict=True)
        named = (OutageViolation(**vars(violation), outage=name) for violation, name in pairs)
        return tuple(sorted(named, key=lambda violation: -violation.penalty))

    def ranking(self) -> Ints:
        """Positions in `outages`, the gravest first: unsolved, violated, then secure.

        Within those, the order is by the largest excess as a share of its limit, and then by loading.
        """
        table, found = self.outages, self._excesses.take(self._excesses.violated)
        excess = np.zeros(len(self.rows))
        share = np.abs(found.value - found.limit) / np.where(found.limit == 0, 1.0, np.abs(found.limit))
        np.maximum.at(excess, self.rows.searchsorted(found.outage), share)
        return np.lexsort((-np.nan_to_num(table.worst_loading), -excess, table.status != "unsolved"))

    @staticmethod
    def joined(parts: "Iterable[SecurityResult]") -> "SecurityResult":
        """One result from at least one part. A later part replaces what an earlier one has of an outage."""
        parts = list(parts)[::-1]
        rows, kept = np.unique(np.concatenate([part.rows for part in parts]), return_index=True)
        names = [column.name for column in fields(OutageResults)]
        table = OutageResults(
            *(np.concatenate([getattr(part.outages, name) for part in parts])[kept] for name in names)
        )
        numbers = np.arange(len(parts))
        source = numbers.repeat([len(part.rows) for part in parts])[kept]
        found = Excesses._make(map(np.concatenate, zip(*(part._excesses for part in parts), strict=True)))
        found_in = numbers.repeat([len(part._excesses.outage) for part in parts])
        return replace(
            parts[0],
            status="failed" if parts[0].status == "failed" else verdict(table),
            solve_ms=sum(part.solve_ms for part in parts),
            outages=table,
            rows=rows,
            _excesses=found.take(source[rows.searchsorted(found.outage)] == found_in),
        )

    def to_dict(self) -> dict[str, Any]:
        """Plain values for JSON or msgpack. NaN becomes None."""
        enforced = {"cost": self.cost, "binding": [vars(pair).copy() for pair in self.binding]}
        return {
            "status": self.status,
            "solve_ms": self.solve_ms,
            "outages": self.outages.to_dict(),
            "violations": [vars(violation).copy() for violation in self.violations],
            "standing": [vars(violation).copy() for violation in self.standing],
            "warnings": list(self.warnings),
            **(enforced if self.cost is not None else {}),
        }


def verdict(outages: OutageResults) -> Literal["secure", "violated"]:
    return "secure" if (outages.status == "secure").all() else "violated"
