"""Newton's equations at a point: the steps that every kind of cycle is made of."""

from enum import Enum, auto

import numpy as np

from opfcore.arrays import Floats
from opfcore.linalg import ldl
from opfcore.opf.newton import tuning
from opfcore.opf.newton.formulation.formulation import Formulation
from opfcore.opf.newton.kkt import conditions, direction, matrix
from opfcore.opf.newton.layout import Direction, Duals, Iterate, KktFactors, empty_evaluation
from opfcore.problem.method import Budget


class CycleStatus(Enum):
    """What a cycle comes to."""

    CONTINUE = auto()
    CONVERGED = auto()
    FAILED = auto()  # more cycles of this kind will not help


class KktSystem:
    """Owns the point and the work arrays. Its formulation may be replaced by another of the same shape."""

    def __init__(self, form: Formulation) -> None:
        buses, branches, devices = len(form.order.bus_row), len(form.order.slot), len(form.device_arrays.kind)
        self.form = form
        self.point = Iterate(np.zeros(buses), np.zeros((buses, 2)), np.zeros(form.quantities))
        self.values = empty_evaluation(buses, branches, form.variables)
        self.duals = Duals(*np.zeros((3, form.quantities)))
        shapes = form.variables, (devices, 8), devices, devices, (branches, 6)
        self.factors = KktFactors(ldl.empty_blocks(form.order.pattern), *map(np.zeros, shapes))
        self.step = Direction(np.zeros((buses, 4)), np.zeros(form.quantities))
        self.objective = self.mismatch = np.inf
        self._device_gradient = np.zeros(devices)  # the Lagrangian's gradient by each device
        self.excess_cost = self._shed_cost = 0.0  # the penalties of excesses, and of imbalances
        self.delta = 0.0  # the inertia correction of the last factorization
        self.price_level = 1.0  # the mean |lambda|: one in ordinary times, far more when limits give way

    @property
    def penalty(self) -> float:
        return self.excess_cost + abs(self._shed_cost)

    def adopt(self, form: Formulation) -> None:
        """Go on from this point with a formulation whose demand, bounds or branches have changed."""
        if form is not self.form:
            variables = self.point.x[: form.variables]
            variables[:] = variables.clip(form.bounds.low, form.bounds.high)
            self.form = form
        self.evaluate()

    def refit_penalties(self) -> None:
        """A flow is kept as its square, so a fixed penalty on it needs a k that follows it."""
        form, penalty = self.form, self.form.problem.settings.penalty
        if penalty.mode == "fixed" and penalty.overload:
            rows = np.flatnonzero(form.rows.quantity >= form.flows.start)
            at = form.rows.quantity[rows]
            loading = np.sqrt(np.maximum(self.point.x[at] / form.rows.bound[rows], 1.0))
            form.rows.inverse_penalty[rows] = form.ranges.inverse_penalty[at] * loading * (1 + loading) / 2

    def evaluate(self) -> None:
        form = self.form
        self.objective, self.mismatch = conditions.evaluate(*form.elements, self.point, self.values)
        self._shed_cost = form.shed_cost(self.point.x)
        self.objective -= self._shed_cost
        if form.problem.objective.user and self.mismatch < np.inf:
            self._add_users_objective()

    def _add_users_objective(self) -> None:
        form, problem, x = self.form, self.form.problem, self.point.x
        vm = x[form.order.bus_place] * problem.topology.live_bus
        value, gradient, curvature = problem.objective.expand(*form.outputs(x), vm, problem.topology.live_gen)
        ratio = np.nan_to_num(problem.controls.q_per_p)
        self.objective += value / form.price_scale
        for total, (by_p, by_q, by_vm), power in (
            (self.values.slope, gradient, 1),
            (self.values.curvature, curvature, 2),
        ):
            total[form.vm] = (by_vm * problem.topology.live_bus)[form.order.bus_row] / form.price_scale
            total[form.real] += (by_p + by_q * ratio**power) / form.price_scale
            total[form.reactive] += by_q / form.price_scale

    def update_price_level(self) -> None:
        self.price_level = max(1.0, float(np.abs(self.point.price[:, 0]).sum()) / len(self.point.va))

    def differentiate(self) -> None:
        form = self.form
        conditions.differentiate(*form.elements, self.point, self.values, self.duals.multiplier)
        self._device_gradient[:] = self.values.residual[form.devices]

    def factorize(self, budget: Budget, damping: float) -> bool:
        """Assemble and factor, raising delta until the inertia is that of a minimum."""
        form, wanted = self.form, 2 * len(self.point.va)
        delta = self.delta * tuning.DELTA_DECAY
        if delta < tuning.MIN_DELTA:
            delta = 0.0
        while delta < tuning.MAX_DELTA:
            budget.factorizations += 1
            negatives = matrix.assemble(
                *form.elements, self.point, self.values, self.duals, form.bounds.held,
                self.factors, delta, damping,
            )  # fmt: skip
            count = ldl.factor(form.order.pattern, self.factors.blocks)
            if 0 <= count <= wanted - negatives:
                self.delta = delta
                return True
            delta = delta * tuning.DELTA_GROWTH if delta else tuning.FIRST_DELTA
        return False

    def solve(self) -> float:
        """Find the step, and return the share of it that stays where the linear model is of use."""
        form, held = self.form, self.form.bounds.held
        direction.reduce(
            form.grid,
            form.injections,
            form.device_arrays,
            self.values,
            self.duals,
            held,
            self.factors,
            self.step,
        )
        ldl.solve(form.order.pattern, self.factors.blocks, self.step.bus)
        voltage, angle = direction.expand(*form.elements, held, self.factors, self.step)
        return 1 / max(1.0, voltage / tuning.MAX_VOLTAGE_STEP, angle / tuning.MAX_ANGLE_STEP)

    def solve_flow(self) -> float:
        """Like `solve`, for a step that only closes the mismatches and answers the offsets."""
        self.values.bus_residual[:, :2] = self.values.residual[:] = 0.0
        return self.solve()

    def advance(self, primal: float, dual: float, project: bool = True) -> None:
        direction.advance(self.point, self.step, self.form.bounds, primal, dual, project)
        self.evaluate()

    def objective_size(self) -> float:
        """The size against which the objective's error is judged."""
        problem = self.form.problem
        size = float(self.values.flow[:, ::2].sum()) if problem.objective.name == "losses" else self.objective
        return max(abs(size), tuning.MIN_OBJECTIVE_SIZE) * problem.gap_share

    def dual_infeasibility(self) -> float:
        """The sum of |dL/dx| over the free variables, each times its usual scale."""
        of_buses, free = np.abs(self.values.bus_residual[:, :2]), ~self.form.bounds.held
        by_voltages = of_buses[:, 0].sum() + of_buses[free[: len(of_buses)], 1].sum()
        of_others = np.abs(self.values.residual) * free
        by_injections, by_devices = of_others[self.form.powers].sum(), of_others[self.form.devices].sum()
        rounding = np.finfo(float).resolution * np.abs(self.duals.multiplier[self.form.powers]).sum()
        scaled = tuning.VOLTAGE_SCALE * by_voltages + tuning.DEVICE_SCALE * by_devices + by_injections
        return max(float(scaled - rounding), 0.0)

    def injections_gap(self, relaxation: Floats) -> float:
        """The sum of (dL/dx)^2 / pivot over injections and devices: their gain at the present prices."""
        return direction.optimality_gap(self.values.residual, self.factors.inverse_pivot, relaxation)

    def newton_decrement(self) -> float:
        """|dL/dx . dx| for a step with the present factors: what that step would gain."""
        self.solve()
        variables = self.form.variables
        by_buses = np.einsum("ij,ij", self.values.bus_residual[:, :2], self.step.bus[:, :2])
        return abs(float(by_buses + np.einsum("i,i", self.values.residual, self.step.x[:variables])))

    def multipliers(self) -> Floats:
        """Of each quantity's limits. A held device's is the whole gradient that it resists."""
        multiplier, devices = self.duals.multiplier.copy(), self.form.devices
        if len(self.form.device_arrays.kind):
            multiplier[devices] -= self.form.bounds.held[devices] * self._device_gradient
        return multiplier
