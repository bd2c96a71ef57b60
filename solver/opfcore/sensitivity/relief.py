"""Which controls would relieve a violation most, and the bound that stops each."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from opfcore.arrays import Floats
from opfcore.model.limits import LIMIT_KINDS, Element, SoftLimit
from opfcore.powerflow.jacobian import SingularError
from opfcore.results.parts import Violation
from opfcore.results.result import Result
from opfcore.sensitivity.operating_point import ControlKind, OperatingPoint

AT_BOUND = 1e-4  # per unit or radians: a barrier leaves a control this far short of the bound that stops it
WORTH_NAMING = 0.01  # of what the best control does over its range
NO_EFFECT = 1e-7  # in the violation's unit, over a control's range: this is rounding
WIDEST_RANGE = 10.0  # per unit: stands in for the range of a control with no bounds
BLOCK = 64  # violations in one repeat solution, which bounds the memory that they take

_QUANTITIES = {name: kind.quantity for name, kind in LIMIT_KINDS.items() if isinstance(kind, SoftLimit)}
_NOUNS = {kind.name: kind.subject.rpartition(" ")[0] for kind in LIMIT_KINDS.values()}


@dataclass(frozen=True)
class Relief:
    """One control that would reduce a violation. As text, it is a clause for an operator."""

    control: ControlKind
    element: Element
    element_id: int
    direction: Literal["raise", "lower"]
    value: float
    bound: float | None  # where a move in that direction must stop
    unit: str
    at_bound: bool
    effect: float  # the violation's fall, in its own unit, for each `unit` moved
    bound_name: str = ""  # if it is not the control's own maximum or minimum, such as "ramp window"

    def __str__(self) -> str:
        element = {"gen": "generator", "dc_line": "DC line"}.get(self.element, self.element)
        move = f"{self.direction} the {_NOUNS[self.control]} of {element} {self.element_id}"
        if self.bound is None:
            return f"{move} (now {self.value:.5g} {self.unit})"
        side, bound = "maximum" if self.direction == "raise" else "minimum", f"{self.bound:.5g} {self.unit}"
        named = self.bound_name and f"{self.bound_name} at"
        if self.at_bound:
            return f"{move} (stopped by its {named or f'{side} of'} {bound})"
        return f"{move} (now {self.value:.5g}, {named or side} {bound})"


def find_relief(
    result: Result, violations: Sequence[Violation], count: int = 3
) -> tuple[tuple[Relief, ...], ...]:
    """For each violation, up to `count` controls, ranked by what each would do over its whole range.

    Those that can move come first. The best of those that a bound stops is always listed, as a cause.
    A change of one unit's real power is balanced by the others of its island, in proportion to their
    capacity. The answer is empty where no control helps, or where the Jacobian is singular.
    """
    if not violations or result._solution is None:
        return ((),) * len(violations)
    point = OperatingPoint(result)
    span = _spans(point)
    try:
        with np.errstate(all="ignore"):
            return tuple(
                _best(point, excess, span, count) for excess in _excess_rows(point, violations, span)
            )
    except SingularError:
        return ((),) * len(violations)


def _spans(point: OperatingPoint) -> Floats:
    """A unit counts by its capacity and a voltage by its band, since their bounds may be only a window."""
    space, buses = point.space, point.network.buses
    span = space.high - space.low
    span[space.vm] = buses.vm_max_pu - buses.vm_min_pu
    span[space.p] = np.maximum(np.abs(space.low), np.abs(space.high))[space.p]
    return np.where(np.isfinite(span), span, WIDEST_RANGE) * (space.movable & point.listed)


def _excess_rows(point: OperatingPoint, violations: Sequence[Violation], span: Floats) -> Iterator[Floats]:
    """The derivative of each violation's excess by u."""
    for first in range(0, len(violations), BLOCK):
        block = violations[first : first + BLOCK]
        wanted = [(_QUANTITIES[item.kind], _id(point, item)) for item in block if item.kind in _QUANTITIES]
        rows = iter(_shared(point, point.rows(wanted), span) if wanted else ())
        for item in block:
            is_limit = item.kind in _QUANTITIES
            yield next(rows) * np.sign(item.value - item.limit) if is_limit else _imbalance(point, item)


def _id(point: OperatingPoint, violation: Violation) -> int:
    """A reactive limit at a bus is that of a converter there."""
    if violation.element == LIMIT_KINDS[violation.kind].element:
        return violation.element_id
    there = (point.network.gens.bus == violation.element_id) & point.space.problem.topology.live_gen
    return int(np.flatnonzero(there)[-1]) + 1


def _shared(point: OperatingPoint, rows: Floats, span: Floats) -> Floats:
    """Move the balance of each unit's real power from the reference bus to the other units."""
    fleet = point.space.fleet
    gain = fleet.worth(point.linear.jacobian.loss_factors)
    for island in range(len(fleet.reference)):
        units = np.flatnonzero((fleet.island == island) & (span[point.space.p] > 0))
        if len(units) < 2:
            rows[:, units] = 0
            continue
        effect, supply = rows[:, units] * span[units], gain[units] * span[units]
        rows[:, units] -= gain[units] * (effect.sum(axis=1, keepdims=True) - effect) / (supply.sum() - supply)
    return rows


def _imbalance(point: OperatingPoint, violation: Violation) -> Floats:
    """Unserved load or surplus power falls with the island's units, if it is their bounds that cause it."""
    space, row = point.space, np.zeros(len(point.u))
    bus = point.network.buses.rows([violation.element_id])[0]
    island = space.fleet.island_of_bus[bus] if violation.element == "bus" and bus >= 0 else -1
    units, short = np.flatnonzero(space.fleet.island == island), violation.kind == "load_unserved"
    room = (space.high - point.u if short else point.u - space.low)[units]
    if island >= 0 and (room < AT_BOUND).all():
        row[units] = -point.network.base_mva if short else point.network.base_mva
    return row


def _best(point: OperatingPoint, excess: Floats, span: Floats, count: int) -> tuple[Relief, ...]:
    worth = np.nan_to_num(np.abs(excess) * span, posinf=0)
    helpful = np.flatnonzero(worth > max(WORTH_NAMING * worth.max(), NO_EFFECT))
    ranked = helpful[np.argsort(-worth[helpful], kind="stable")]
    room = np.where(excess < 0, point.space.high - point.u, point.u - point.space.low)[ranked]
    possible, stopped = ranked[room >= AT_BOUND], ranked[room < AT_BOUND]
    chosen = [*possible[: max(count - 1, 1) if len(stopped) else count], *stopped][:count]
    return tuple(_relief(point, int(index), float(excess[index])) for index in chosen)


def _relief(point: OperatingPoint, index: int, slope: float) -> Relief:
    control, size = point.control(index), float(point.size[index])
    bound = control.high if slope < 0 else control.low
    band = point.network.buses.vm_max_pu if slope < 0 else point.network.buses.vm_min_pu
    is_window = control.kind == "voltage" and bound != band[index - point.space.vm.start]
    return Relief(
        control=control.kind,
        element=control.element,
        element_id=control.element_id,
        direction="raise" if slope < 0 else "lower",
        value=control.value,
        bound=bound if np.isfinite(bound) else None,
        unit=control.unit,
        at_bound=(bound - control.value) * (1 if slope < 0 else -1) < AT_BOUND * size,
        effect=abs(slope) / size,
        bound_name="move limit" if is_window else "",
    )
