"""The one interface between a problem and the methods that solve it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol, runtime_checkable

from opfcore.arrays import Complexes, Floats
from opfcore.model.limits import LimitKind
from opfcore.problem.problem import Problem

MISMATCH_TOLERANCE = 1e-6  # per unit at any bus: a point that balances this well is a power flow
OVERTIME_CYCLES = 5  # between two tries at closing a power flow, once the time is up


@dataclass
class Budget:
    """What one solve may spend, and what it has spent. A method counts its work here."""

    max_cycles: int
    out_of_time: Callable[[], bool] = lambda: False
    cycles: int = 0
    factorizations: int = 0
    sure_cycles: int = 1  # time never denies these
    has_ended: bool = False  # a cycle was denied

    def take_cycle(self) -> bool:
        """Count one more cycle if there is room for it."""
        if self.cycles >= self.max_cycles or (self.cycles >= self.sure_cycles and self.out_of_time()):
            self.has_ended = True
            return False
        self.cycles += 1
        return True

    def go_into_overtime(self) -> bool:
        """Allow a few more cycles whatever the time; False if it is the cycles that have run out."""
        self.sure_cycles = self.cycles + OVERTIME_CYCLES
        return self.cycles < self.max_cycles


# The objective's fall for each per unit or radian that a limit is relaxed: positive where the upper one
# binds, negative where the lower one does. It is by element, with a branch's two ends together; each kind
# of device has the prices of all the devices.
LimitPrices = dict[LimitKind, Floats]


@dataclass(frozen=True, eq=False, kw_only=True)
class Solution:
    """A power flow within the control bounds: per unit, in file order, zero where not live.

    The arrays are the solution's own, and no later cycle writes to them.
    """

    converged: bool  # it is the optimum too
    vm: Floats
    va: Floats
    p: Floats
    q: Floats
    devices: Floats
    price_p: Floats  # the objective's rise for each per unit of load at a bus
    price_q: Floats
    limit_prices: Callable[[], LimitPrices]  # worked out on demand, as most ticks never ask
    unserved: Complexes | None = None  # demand that is shed at each bus
    surplus: Floats | None = None  # real power that is made at each bus, and that nothing can take
    dc_p: Floats | None = None  # what each DC line takes at its from end; None if all keep their schedule
    coupling_price: Floats | None = None  # of each of the problem's coupling rows, as in `LimitPrices`


class Method(Protocol):
    """Keeps whatever helps the next solve. Every problem it is given has the same elements."""

    default_max_cycles: int

    def solve(self, problem: Problem, budget: Budget) -> Solution | None:
        """Improve on the last point until the optimum or the budget's end; None if no flow is found.

        Given the same problem again, it goes on from where it stopped. What it does depends on the
        clock only through `budget.take_cycle`, so that a run can be repeated from its cycle counts.
        """
        ...


@runtime_checkable
class Preparing(Protocol):
    """A method that can use the time between two ticks."""

    def prepare(self, solved: Problem, expected: Problem) -> None:
        """Go on from the optimum of one problem to that of another, which differs only in its demand."""
        ...


@runtime_checkable
class Resuming(Protocol):
    """A method that can take over again after another has stood in for it."""

    def go_on_from(self, problem: Problem, solution: Solution) -> None: ...
