"""The function f to minimize: cost, losses, or the user's own."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from opfcore.arrays import Bools, Floats
from opfcore.errors import InputError
from opfcore.model.costs import CostTable


class Variables(NamedTuple):
    """What a user's objective may depend on, or its derivatives by them; all in file order."""

    p_mw: Floats  # of each generator
    q_mvar: Floats
    vm_pu: Floats  # of each bus


class ObjectiveValue(NamedTuple):
    value: float
    gradient: Variables
    curvature: Variables | None = None  # each variable's own second derivative; `newton` needs them


UserObjective = Callable[[Variables], ObjectiveValue]


def of_first_units(user: UserObjective, count: int) -> UserObjective:
    """For a working network, whose converters follow the `count` units that the user knows."""

    def objective(point: Variables) -> ObjectiveValue:
        def padded(p: Floats, q: Floats, vm: Floats) -> Variables:
            rest = np.zeros(len(point.p_mw) - count)
            return Variables(np.append(p, rest), np.append(q, rest), vm)

        known = Variables(point.p_mw[:count], point.q_mvar[:count], point.vm_pu)
        value, gradient, curvature = ObjectiveValue(*user(known))
        return ObjectiveValue(value, padded(*gradient), curvature and padded(*curvature))

    return objective


class Expansion(NamedTuple):
    """An objective to second order, by per unit P and Q of each generator and V of each bus."""

    value: float
    gradient: tuple[Floats, Floats, Floats]
    curvature: tuple[Floats, Floats, Floats]


@dataclass(frozen=True, eq=False)
class Objective:
    """Curves in each unit's P and Q, plus the user's function if there is one.

    Losses are the real power of the slack units (section III), since all other power is fixed.
    """

    name: str  # "cost", "losses" or "user"
    p_curves: CostTable
    q_curves: CostTable
    base_mva: float
    user: UserObjective | None = None

    @property
    def unit(self) -> float:
        """What a result shows for one unit of this objective: losses are per unit inside, MW outside."""
        return self.base_mva if self.name == "losses" else 1.0

    def value(self, p: Floats, q: Floats, vm: Floats, running: Bools) -> float:
        if self.user:
            return self.expand(p, q, vm, running).value
        total = self.p_curves.value(p) @ running
        return float(total if self.q_curves.is_zero else total + self.q_curves.value(q) @ running)

    def expand(self, p: Floats, q: Floats, vm: Floats, running: Bools) -> Expansion:
        if self.user is None:
            flat = np.zeros(len(vm))
            return Expansion(
                self.value(p, q, vm, running),
                (self.p_curves.slope(p) * running, self.q_curves.slope(q) * running, flat),
                (self.p_curves.curvature(p) * running, self.q_curves.curvature(q) * running, flat),
            )
        point = Variables(p * self.base_mva, q * self.base_mva, vm.copy())
        value, gradient, curvature = ObjectiveValue(*self.user(point))
        curvature = curvature or Variables(*map(np.zeros_like, point))
        return Expansion(
            float(value),
            _per_unit("gradient", gradient, point, self.base_mva),
            _per_unit("curvature", curvature, point, self.base_mva**2),
        )


def _per_unit(what: str, given: Variables, point: Variables, factor: float) -> tuple[Floats, Floats, Floats]:
    p, q, vm = (np.asarray(column, dtype=float) for column in given)
    for name, column, variable in zip(Variables._fields, (p, q, vm), point, strict=True):
        if column.shape != variable.shape or not np.isfinite(column).all():
            raise InputError(f"the objective's {what} by {name} must be {len(variable)} finite numbers")
    return p * factor, q * factor, vm
