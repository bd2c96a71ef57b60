"""Newton's equations at a point: the steps that every kind of cycle is made of."""

from enum import Enum, auto

import numpy as np

from opfcore.arrays import Floats
from opfcore.linalg import ldl
from opfcore.opf.newton import tuning
from opfcore.opf.newton.formulation.formulation import Model
from opfcore.opf.newton.kkt import conditions, direction, matrix
from opfcore.opf.newton.layout import Factors, Point, Pull, Step, empty_terms
from opfcore.problem.method import Budget

VOLTAGE_REACH = 0.01  # per unit or radians: as large a move as one per unit is for a power
DEVICE_REACH = 0.1  # likewise for a tap, a shifter or a shunt
ROUNDING = 1e-15  # of a multiplier: no cycle can remove this


class Progress(Enum):
    """What a cycle comes to."""

    GOING = auto()
    DONE = auto()
    LOST = auto()  # more cycles of this kind will not help


class System:
    """Owns the point and the work arrays. Its model may be replaced by another of the same shape."""

    def __init__(self, model: Model) -> None:
        buses, branches, devices = len(model.order.bus_row), len(model.order.slot), len(model.gear.kind)
        self.model = model
        self.point = Point(np.zeros(buses), np.zeros((buses, 2)), np.zeros(model.quantities))
        self.terms = empty_terms(buses, branches, model.variables)
        self.pull = Pull(*np.zeros((3, model.quantities)))
        shapes = model.variables, (devices, 8), devices, devices, (branches, 6)
        self.factors = Factors(ldl.empty_blocks(model.order.pattern), *map(np.zeros, shapes))
        self.step = Step(np.zeros((buses, 4)), np.zeros(model.quantities))
        self.objective = self.mismatch = np.inf
        self._pressure = np.zeros(devices)  # the Lagrangian's gradient by each device
        self.excess_cost = self._shed_cost = 0.0  # what the limits that give way pay, and the last resorts
        self.shift = 0.0  # what the last factorization added to the curvatures
        self.level = 1.0  # of the prices: one in ordinary times, far more when limits give way

    @property
    def penalty(self) -> float:
        return self.excess_cost + abs(self._shed_cost)

    def adopt(self, model: Model) -> None:
        """Go on from this point with a model whose demand, bounds or branches have changed."""
        if model is not self.model:
            variables = self.point.x[: model.variables]
            variables[:] = variables.clip(model.bounds.low, model.bounds.high)
            self.model = model
        self.evaluate()

    def refit_penalties(self) -> None:
        """A flow is kept as its square, so a fixed penalty on it needs a compliance that follows it."""
        model, penalty = self.model, self.model.problem.settings.penalty
        if penalty.mode == "fixed" and penalty.overload:
            rows = np.flatnonzero(model.rows.quantity >= model.flows.start)
            at = model.rows.quantity[rows]
            loading = np.sqrt(np.maximum(self.point.x[at] / model.rows.bound[rows], 1.0))
            model.rows.compliance[rows] = model.ranges.compliance[at] * loading * (1 + loading) / 2

    def evaluate(self) -> None:
        model = self.model
        self.objective, self.mismatch = conditions.evaluate(
            model.grid, model.sources, model.gear, self.point, self.terms
        )
        self._shed_cost = model.shed_cost(self.point.x)
        self.objective -= self._shed_cost
        if model.problem.objective.user and self.mismatch < np.inf:
            self._add_users_objective()

    def _add_users_objective(self) -> None:
        model, problem, x = self.model, self.model.problem, self.point.x
        vm = x[model.order.bus_place] * problem.topology.live_bus
        value, gradient, curvature = problem.objective.expand(
            *model.outputs(x), vm, problem.topology.live_gen
        )
        ratio = np.nan_to_num(problem.controls.q_per_p)
        self.objective += value / model.scale
        for total, (by_p, by_q, by_vm), power in (
            (self.terms.slope, gradient, 1),
            (self.terms.curvature, curvature, 2),
        ):
            total[model.vm] = (by_vm * problem.topology.live_bus)[model.order.bus_row] / model.scale
            total[model.real] += (by_p + by_q * ratio**power) / model.scale
            total[model.reactive] += by_q / model.scale

    def gauge_prices(self) -> None:
        self.level = max(1.0, float(np.abs(self.point.price[:, 0]).sum()) / len(self.point.va))

    def differentiate(self) -> None:
        model = self.model
        conditions.differentiate(
            model.grid, model.sources, model.gear, self.point, self.terms, self.pull.multiplier
        )
        self._pressure[:] = self.terms.residual[model.devices]

    def factorize(self, budget: Budget, damping: float) -> bool:
        """Assemble and factor, adding curvature until the step leads to a minimum and not a saddle."""
        model, wanted = self.model, 2 * len(self.point.va)
        shift = self.shift * tuning.SHIFT_DECAY
        if shift < tuning.LEAST_SHIFT:
            shift = 0.0
        while shift < tuning.LAST_SHIFT:
            budget.factorizations += 1
            negatives = matrix.assemble(
                model.grid, model.sources, model.gear, self.point, self.terms, self.pull, model.bounds.held,
                self.factors, shift, damping,
            )  # fmt: skip
            count = ldl.factor(model.order.pattern, self.factors.blocks)
            if 0 <= count <= wanted - negatives:
                self.shift = shift
                return True
            shift = shift * tuning.SHIFT_GROWTH if shift else tuning.FIRST_SHIFT
        return False

    def solve(self) -> float:
        """Find the step, and return the share of it that stays where the linear model is of use."""
        model, held = self.model, self.model.bounds.held
        direction.reduce(
            model.grid, model.sources, model.gear, self.terms, self.pull, held, self.factors, self.step
        )
        ldl.solve(model.order.pattern, self.factors.blocks, self.step.bus)
        voltage, angle = direction.expand(
            model.grid, model.sources, model.gear, held, self.factors, self.step
        )
        return 1 / max(1.0, voltage / tuning.VOLTAGE_STEP, angle / tuning.ANGLE_STEP)

    def solve_flow(self) -> float:
        """Like `solve`, for a step that only closes the mismatches and answers the forces."""
        self.terms.bus_residual[:, :2] = self.terms.residual[:] = 0.0
        return self.solve()

    def advance(self, primal: float, dual: float, project: bool = True) -> None:
        direction.advance(self.point, self.step, self.model.bounds, primal, dual, project)
        self.evaluate()

    def stake(self) -> float:
        """The size against which the objective's error is judged."""
        if self.model.problem.objective.name == "losses":
            return max(abs(float(self.terms.flow[:, ::2].sum())), tuning.LEAST_STAKE)
        return max(abs(self.objective), tuning.LEAST_STAKE)

    def gradient_left(self) -> float:
        """What the Lagrangian would gain if each variable moved by its usual reach."""
        of_buses, free = np.abs(self.terms.bus_residual[:, :2]), ~self.model.bounds.held
        by_voltages = of_buses[:, 0].sum() + of_buses[free[: len(of_buses)], 1].sum()
        of_others = np.abs(self.terms.residual) * free
        by_sources, by_devices = of_others[self.model.powers].sum(), of_others[self.model.devices].sum()
        rounding = ROUNDING * np.abs(self.pull.multiplier[self.model.powers]).sum()
        return max(
            float(VOLTAGE_REACH * by_voltages + DEVICE_REACH * by_devices + by_sources - rounding), 0.0
        )

    def sources_regret(self, ease: Floats) -> float:
        """What the sources and devices would gain by moving, at the present prices."""
        return direction.regret(self.terms.residual, self.factors.give, ease)

    def promised_gain(self) -> float:
        """What a step with the present factors would gain: Newton's decrement."""
        self.solve()
        variables = self.model.variables
        by_buses = np.einsum("ij,ij", self.terms.bus_residual[:, :2], self.step.bus[:, :2])
        return abs(float(by_buses + np.einsum("i,i", self.terms.residual, self.step.x[:variables])))

    def multipliers(self) -> Floats:
        """Of each quantity's limits. A held device's is the whole gradient that it resists."""
        multiplier, devices = self.pull.multiplier.copy(), self.model.devices
        if len(self.model.gear.kind):
            multiplier[devices] -= self.model.bounds.held[devices] * self._pressure
        return multiplier
