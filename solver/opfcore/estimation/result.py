"""What an estimate returns. Tables list every element in file order; what is not energized has zeros."""

from collections.abc import Callable
from dataclasses import asdict, dataclass, field
from functools import cached_property
from typing import Any, Literal, NamedTuple

from opfcore.arrays import Floats, Ints
from opfcore.results.parts import ResultTable
from opfcore.results.result import BranchResults


@dataclass(frozen=True, eq=False)
class BusEstimates(ResultTable):
    id: Ints
    vm_pu: Floats
    va_deg: Floats


@dataclass(frozen=True, eq=False)
class LoadEstimates(ResultTable):
    """A row for each bus: what it draws at its estimated voltage."""

    bus: Ints
    p_mw: Floats
    q_mvar: Floats


@dataclass(frozen=True, eq=False)
class GenEstimates(ResultTable):
    id: Ints
    p_mw: Floats
    q_mvar: Floats


@dataclass(frozen=True)
class BadReading:
    """A reading that was dropped. A wrong breaker state is a branch's `in_service`, as 0 or 1."""

    element: str
    element_id: int
    quantity: str
    value: float
    estimate: float
    ambiguous: bool = False  # an error in another reading would explain the residuals as well


class CriticalReading(NamedTuple):
    element: str
    element_id: int
    quantity: str


@dataclass(frozen=True, eq=False, kw_only=True)
class Estimate:
    """A `failed` estimate has a reason, and empty tables."""

    status: Literal["solved", "failed"]
    reason: str
    solve_ms: float
    buses: BusEstimates = field(repr=False)
    branches: BranchResults = field(repr=False)
    loads: LoadEstimates = field(repr=False)
    gens: GenEstimates = field(repr=False)
    bad: tuple[BadReading, ...]
    unobservable: Ints  # ids of the buses whose voltage rests on pseudo-measurements
    model_error: float  # the share of a flow that the test for bad data allowed for wrong impedances
    _find_critical: Callable[[], tuple[CriticalReading, ...]] = field(default=tuple, repr=False)

    @cached_property
    def critical(self) -> tuple[CriticalReading, ...]:
        """The readings that no other one checks: an error in them passes into the estimate unseen."""
        return self._find_critical()

    def to_dict(self) -> dict[str, Any]:
        """Plain values for JSON or msgpack."""
        return {
            **{name: getattr(self, name) for name in ("status", "reason", "solve_ms", "model_error")},
            **{name: getattr(self, name).to_dict() for name in ("buses", "branches", "loads", "gens")},
            "bad": [asdict(reading) for reading in self.bad],
            "critical": [reading._asdict() for reading in self.critical],
            "unobservable": self.unobservable.tolist(),
        }
