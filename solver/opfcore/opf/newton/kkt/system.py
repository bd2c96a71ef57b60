"""Newton's equations at a point: the steps that every kind of cycle is made of."""

from enum import Enum, auto

import numpy as np

from opfcore.arrays import Floats, Ints
from opfcore.linalg import ldl
from opfcore.linalg.ldl_halves import TwoThreads
from opfcore.opf.newton import tuning
from opfcore.opf.newton.formulation.formulation import Formulation
from opfcore.opf.newton.formulation.transfers import curtailment_price, feeds_surplus
from opfcore.opf.newton.kkt import conditions, direction, matrix
from opfcore.opf.newton.kkt.border import Border, Columns
from opfcore.opf.newton.kkt.coupling import CoupledQuantities
from opfcore.opf.newton.kkt.damping import DampedControls
from opfcore.opf.newton.kkt.links import LinkedInjections
from opfcore.opf.newton.kkt.loads import DependentLoads
from opfcore.opf.newton.kkt.overloads import SharedOverloads
from opfcore.opf.newton.kkt.sinks import SharedSinks
from opfcore.opf.newton.layout import Direction, Duals, Evaluation, Iterate, KktFactors, empty_evaluation
from opfcore.problem.method import Budget


class CycleStatus(Enum):
    """What a cycle comes to."""

    CONTINUE = auto()
    CONVERGED = auto()
    FAILED = auto()  # more cycles of this kind will not help


class KktSystem:
    """Owns the point and the work arrays. Its formulation may be replaced by one with the same variables."""

    def __init__(self, form: Formulation) -> None:
        buses, branches, devices = len(form.order.bus_row), len(form.order.slot), len(form.device_arrays.kind)
        self.point = Iterate(np.zeros(buses), np.zeros((buses, 2)), np.zeros(form.variables))
        self.values = empty_evaluation(buses, branches, form.variables, bool(form.problem.network.interfaces))
        overloads = form.overloads.stop - form.overloads.start
        shapes = form.variables, (devices, 8), devices, (devices, 2), (branches, 6), overloads
        self.factors = KktFactors(ldl.empty_blocks(form.order.pattern), *map(np.zeros, shapes))
        self._ldl = TwoThreads(form.order.pattern, *form.order.halves) if form.order.halves else ldl
        self._loads = DependentLoads() if form.dependence else None
        self._links: LinkedInjections | None = None
        self._damped: DampedControls | None = None
        self._take(form)
        self.objective = self.mismatch = np.inf
        self._device_gradient = np.zeros(devices)  # the Lagrangian's gradient by each device
        self.excess_cost = self._variables_penalty = 0.0  # of the rows, and of priced variables
        self.delta = 0.0  # the inertia correction of the last factorization
        self.price_level = 1.0  # the mean |lambda|: one in ordinary times, far more when limits give way

    def _take(self, form: Formulation) -> None:
        self.form = form
        if len(self.point.x) != form.quantities or not hasattr(self, "duals"):
            self.point = self.point._replace(x=np.resize(self.point.x, form.quantities))
            self.duals = Duals(*np.zeros((3, form.quantities)))
            self.step = Direction(np.zeros((len(self.point.va), 4)), np.zeros(form.quantities))
            self._overloads = (
                SharedOverloads(form, self.duals) if len(self.factors.difference_weight) else None
            )
        self._links = LinkedInjections(form, form.links, self._links) if form.links else None
        self._held = self._links.held if self._links else form.bounds.held  # as the kernels see it
        self._sinks = SharedSinks(form) if form.regime.surplus else None
        self._coupled = CoupledQuantities(form) if form.coupled.stop > form.coupled.start else None
        buses = [each.buses for each in (self._sinks, self._coupled) if each]
        self._border = Border(form, np.concatenate(buses), bool(self._coupled)) if buses else None
        self._take_damping()

    def _take_damping(self) -> None:
        if self._damped:
            self._damped.clear(self.values)
        damping = self.form.problem.damping
        self._damped = DampedControls(self.form, damping) if damping else None

    @property
    def penalty(self) -> float:
        return self.excess_cost + abs(self._variables_penalty)

    def adopt(self, form: Formulation) -> bool:
        """Go on from this point with a formulation whose demand, bounds or branches have changed.

        Returns whether the factors can still be solved with.
        """
        old, had_more = self.form, bool(self._links or self._border)
        if form is not old:
            variables = self.point.x[: form.variables]
            variables[:] = variables.clip(form.bounds.low, form.bounds.high)
            self._take(form)
        elif form.problem.damping is not (self._damped and self._damped.damping):
            self._take_damping()
        self.evaluate()
        return form is old or not (had_more or self._links or self._border or self._loads)

    def holds_limits(self) -> bool:
        """Whether no multiplier is near its cap, but for those of coupling rows."""
        if not self.excess_cost:
            return True
        ranges = self.form.ranges
        has_cap = (ranges.soft_low | ranges.soft_high) & (ranges.inverse_penalty == 0) & (ranges.cap > 0)
        has_cap[self.form.coupling_rows] = False
        return not (has_cap & (np.abs(self.duals.multiplier) > ranges.cap / 2)).any()

    def evaluate(self) -> None:
        form = self.form
        if self._loads or self._sinks:
            added = self._loads.demand(form, self.point) if self._loads else 0.0
            form.grid.demand.view(complex)[:, 0] = form.fixed_demand + added
        if self._sinks:
            self._sinks.add_to_demand(form, self.point)
        if self._damped:
            self._damped.clear(self.values)
        self.objective, self.mismatch = conditions.evaluate(*form.elements, self.point, self.values)
        if self._overloads:
            self._overloads.evaluate(self.point)
        if self._links:
            self.mismatch = max(self.mismatch, self._links.evaluate(self.point))
        if self._coupled:
            self._coupled.evaluate(self.point, self.values)
        if form.regime.priced:
            self._variables_penalty = form.penalty_of_variables(self.point.x)
            self.objective -= self._variables_penalty
        if form.problem.objective.user and self.mismatch < np.inf:
            self._add_users_objective()
        if self._damped:
            self.objective += self._damped.add(self.point, self.values)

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
        if self._coupled:
            self._coupled.price_flows(self.values, self.duals)
        conditions.differentiate(*form.elements, self.point, self.values, self.duals.multiplier)
        if self._coupled:
            self._coupled.differentiate(self.values, self.duals)
        if self._overloads:
            self._overloads.differentiate(self.values)
        if self._sinks:
            self._sinks.differentiate(self.point, self.values)
            self._repay_senders()
        if self._links:
            self._links.differentiate(self.values, self.duals)
        if self._loads:
            self._loads.differentiate(form, self.point, self.values)
        self._device_gradient[:] = self.values.residual[form.devices]

    def _repay_senders(self) -> None:
        """A DC line that feeds a surplus is cut back by just that, whatever its sending end would save."""
        form = self.form
        if lines := form.pieces.lines:
            at = form.taken.start + np.flatnonzero(feeds_surplus(form.problem, form.regime, lines)[::-1])
            bus, share, _ = (column[at - form.powers.start] for column in form.injections)
            price = self.point.price[bus, 0].clip(None, curtailment_price(form.problem) / form.price_scale)
            self.values.residual[at] += share[:, 0] * price

    def factorize(self, budget: Budget, damping: float) -> bool:
        """Assemble and factor, raising delta until the inertia is that of a minimum."""
        form, wanted = self.form, 2 * len(self.point.va)
        delta = self.delta * tuning.DELTA_DECAY
        if delta < tuning.MIN_DELTA:
            delta = 0.0
        if self._overloads:
            self._overloads.eliminate_weights(form, self.factors, damping)
        if self._links:
            self._links.invert(self.point, self.values, self.duals, damping)
        if self._loads:
            self._loads.refresh_shares(form, self.point)
        duals = self._overloads.eliminated if self._overloads else self.duals
        while delta < tuning.MAX_DELTA:
            budget.factorizations += 1
            negatives = matrix.assemble(
                *form.elements, self.point, self.values, duals, self._held, self.factors, delta, damping
            )
            if self._links:
                self._links.add_to_matrix(self.factors)
            if self._loads:
                self._loads.add_to_matrix(form, self.point, self.factors)
            count = self._ldl.factor(form.order.pattern, self.factors.blocks)
            if count >= 0 and self._is_minimum(wanted - negatives - count):
                self.delta = delta
                return True
            delta = delta * tuning.DELTA_GROWTH if delta else tuning.FIRST_DELTA
        return False

    def _is_minimum(self, room: int) -> bool:
        """Factor the border, if there is one. `room` is how many negative eigenvalues are to spare."""
        if not (border := self._border):
            return room >= 0
        parts = [self._sinks.columns(border, self.factors)] if self._sinks else []
        if self._coupled:
            parts.append(self._coupled.columns(border, self.point, self.values, self.duals))
        columns = Columns(*map(np.hstack, zip(*parts, strict=True))) if len(parts) > 1 else parts[0]
        return border.factorize(self.form, self.factors, self._links, columns, room)

    def solve(self) -> float:
        """Find the step, and return the share of it that stays where the linear model is of use."""
        if self._overloads:
            self._overloads.eliminate_offsets(self.values)
        voltage, angle = self._solve_within_border(self.values)
        if border := self._border:
            of_sinks = self._sinks.right_side(self.step) if self._sinks else ()
            of_rows = self._coupled.right_side(self.duals) if self._coupled else ()
            solved = border.solve(self.step, np.concatenate([of_sinks, of_rows]))
            voltage, angle = self._solve_within_border(border.loaded(self.values, solved))
            if self._sinks:
                self._sinks.expand(self.step, solved[: len(of_sinks)])
            if self._coupled:
                self._coupled.expand(border, self.step, solved[len(of_sinks) :])
        if self._overloads:
            self._overloads.expand(self.step)
        return 1 / max(1.0, voltage / tuning.MAX_VOLTAGE_STEP, angle / tuning.MAX_ANGLE_STEP)

    def _solve_within_border(self, values: Evaluation) -> tuple[float, float]:
        form, factors, step = self.form, self.factors, self.step
        duals = self._overloads.eliminated if self._overloads else self.duals
        direction.reduce(*form.elements, values, duals, self._held, factors, step)
        if self._links:
            self._links.reduce(self.point, self.duals, step)
        if self._loads:
            self._loads.reduce(form, factors, step)
        self._ldl.solve(form.order.pattern, factors.blocks, step.bus)
        if self._loads:
            self._loads.before_expanding(form, step)
        longest = direction.expand(*form.elements, self._held, factors, step)
        if self._links:
            self._links.expand(step)
        return longest

    def solve_flow(self) -> float:
        """Like `solve`, for a step that only closes the mismatches and answers the offsets."""
        self.values.bus_residual[:, :2] = self.values.residual[:] = 0.0
        return self.solve()

    def advance(self, primal: float, dual: float, project: bool = True) -> None:
        direction.advance(self.point, self.step, self.form.bounds, primal, dual, project)
        if self._links:
            self._links.advance(dual)
        self.evaluate()

    def unused_imbalances(self) -> Ints:
        """Their places in x. The barrier leaves a little in each, which is not to be named."""
        part = self.form.imbalances
        return part.start + np.flatnonzero(self.point.x[part] < tuning.UNUSED_IMBALANCE)

    def close_flow(self, unused: Ints | None = None) -> None:
        """One step on the kept factors that leaves the prices as they are, and these variables at zero."""
        direction.advance(self.point, self.step, self.form.bounds, self.solve_flow(), 0.0, True)
        if unused is not None:
            self.point.x[unused] = 0.0
        self.evaluate()

    def drop_unused_imbalances(self) -> None:
        """Close the flow without them, or else leave it as it is."""
        unused, (va, _, x) = self.unused_imbalances(), self.point
        if not x[unused].max(initial=0) > tuning.NOTHING_SHED:
            return
        before, self.duals.offset[:] = (va.copy(), x.copy()), 0.0
        for _ in range(tuning.CLOSING_STEPS):
            self.close_flow(unused)
            if self.mismatch < tuning.MISMATCH:
                return
        va[:], x[:] = before
        self.evaluate()

    def objective_size(self) -> float:
        """|f|, against which errors are judged. Where power is cheap, only its worth counts."""
        size = abs(self.objective)
        if self.form.problem.objective.name == "losses":
            size = abs(float(self.values.flow[:, ::2].sum()))
        if self.form.regime.taxed:
            price = np.abs(self.point.price[:, 0]).clip(tuning.LOSSES_PRICE)
            size = min(size, float(price @ np.abs(self.form.grid.demand[:, 0])))
        return max(size, tuning.MIN_OBJECTIVE_SIZE) * self.form.problem.gap_share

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
        gap = direction.optimality_gap(self.values.residual, self.factors.inverse_pivot, relaxation)
        return gap + self._links.optimality_gap(self.values, relaxation) if self._links else gap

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
        if self._links:
            multiplier[self.form.linked] += self._links.price
        return multiplier
