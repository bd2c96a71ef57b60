"""What a solve or a power flow returns. Tables list every element in file order."""

from collections.abc import Callable
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from opfcore.arrays import Floats, Ints
from opfcore.model.live_fields import LIVE_FIELDS, updated
from opfcore.model.network import Network
from opfcore.problem.method import Solution
from opfcore.problem.problem import Problem
from opfcore.results.parts import BindingLimit, ResultTable, Violation
from opfcore.results.security import SecurityResult

Status = Literal["optimal", "violated", "partial", "failed", "solved"]


@dataclass(frozen=True, eq=False)
class BusResults(ResultTable):
    id: Ints
    vm_pu: Floats
    va_deg: Floats
    price_p: Floats  # $/MWh; for losses, MW at the slack for each MW of load
    price_q: Floats
    # These add up to price_p. They take a factorization, and so are worked out when first read.
    price_energy: Floats = field(init=False)
    price_congestion: Floats = field(init=False)
    price_loss: Floats = field(init=False)

    def __getattr__(self, name: str) -> Floats:
        if name not in (names := ("price_energy", "price_congestion", "price_loss")):
            raise AttributeError(f"'BusResults' object has no attribute {name!r}")
        price, split = self.price_p, vars(self).get("_split")
        parts = split(price) if split else (price.copy(), np.zeros(len(price)), np.zeros(len(price)))
        vars(self).update(zip(names, parts, strict=True))
        return vars(self)[name]


@dataclass(frozen=True, eq=False)
class GenResults(ResultTable):
    id: Ints
    bus: Ints
    p_mw: Floats
    q_mvar: Floats
    vm_pu: Floats  # of the bus that it regulates


@dataclass(frozen=True, eq=False)
class BranchResults(ResultTable):
    id: Ints
    tap: Floats
    shift_deg: Floats
    p_from_mw: Floats
    q_from_mvar: Floats
    p_to_mw: Floats
    q_to_mvar: Floats


@dataclass(frozen=True, eq=False)
class ShuntResults(ResultTable):
    """The switched shunts only."""

    bus: Ints
    b_mvar: Floats


@dataclass(frozen=True, eq=False)
class DcLineResults(ResultTable):
    id: Ints
    p_from_mw: Floats  # taken from the from bus
    p_to_mw: Floats  # delivered to the to bus
    q_from_mvar: Floats  # injected, by its converter too if that is among the generators
    q_to_mvar: Floats
    vm_from_pu: Floats  # the setpoint, for an end that holds a voltage
    vm_to_pu: Floats


NO_DC_LINES = DcLineResults(np.empty(0, np.int64), *[np.empty(0)] * 6)


@dataclass(frozen=True, eq=False, kw_only=True)
class Result:
    """A `failed` result has no numbers: its tables are empty, and its cost and losses are NaN."""

    status: Status
    cost: float  # $/h of generation, without penalties; zero for a case with no costs
    losses_mw: float
    objective: float  # what was minimized, without penalties: $/h, MW of losses, or the user's value
    cycles: int
    factorizations: int
    solve_ms: float
    buses: BusResults = field(repr=False)
    gens: GenResults = field(repr=False)
    branches: BranchResults = field(repr=False)
    shunts: ShuntResults = field(repr=False)
    controlled_branches: Ints = field(repr=False)  # ids of those whose tap or shift is a control
    violations: tuple[Violation, ...]  # the largest penalty first
    warnings: tuple[str, ...]
    _problem: Problem = field(repr=False)
    _solution: Solution | None = field(repr=False)
    _find_binding: Callable[[], tuple[BindingLimit, ...]] = field(default=tuple, repr=False)
    method: str = "newton"  # that gave the answer; if it stood in for another, the last warning says why
    dc_lines: DcLineResults = field(default=NO_DC_LINES, repr=False)
    security: SecurityResult | None = field(default=None, repr=False)  # unless its mode is "off"

    @cached_property
    def binding(self) -> tuple[BindingLimit, ...]:
        """The bounds and limits that bind, each with its price."""
        return self._find_binding()

    @property
    def network(self) -> Network:
        """Under the conditions that it was solved for."""
        return self._problem.case

    def under(self, **limits: ArrayLike) -> "Result":
        """The same point with other limits or bounds, given as to `Tracker.update`, for analysing outages.

        Nothing is solved or judged anew. It keeps no `binding` or parts of prices, so it is quick to pickle.
        """
        if unknown := limits.keys() - LIVE_FIELDS.keys():
            raise TypeError(f"{min(unknown)} is not a live field")
        problem, solution = self._problem, self._solution
        if (
            limits
            and (case := updated(problem.case, dict.fromkeys(LIVE_FIELDS) | limits)) is not problem.case
        ):
            problem = problem.under(case)
        solution = solution and replace(solution, limit_prices=dict)
        return replace(
            self, buses=replace(self.buses), _problem=problem, _solution=solution, _find_binding=tuple
        )

    def to_dict(self) -> dict[str, Any]:
        """Plain values for JSON or msgpack. A failed result's NaNs become None."""
        numbers = {"cost": self.cost, "losses_mw": self.losses_mw, "objective": self.objective}
        return {
            "status": self.status,
            **(dict.fromkeys(numbers) if self.status == "failed" else numbers),
            "cycles": self.cycles,
            "factorizations": self.factorizations,
            "solve_ms": self.solve_ms,
            **{
                name: getattr(self, name).to_dict()
                for name in ("buses", "gens", "branches", "shunts", "dc_lines")
            },
            "violations": [asdict(violation) for violation in self.violations],
            "binding": [vars(limit).copy() for limit in self.binding],
            "warnings": list(self.warnings),
            **({"security": self.security.to_dict()} if self.security else {}),
        }
