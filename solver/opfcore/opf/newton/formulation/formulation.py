"""A problem in the form that the kernels take."""

import numpy as np

from opfcore.arrays import Floats, Ints
from opfcore.grid.devices import DeviceKind
from opfcore.linalg.ordering import Ordering
from opfcore.model.limits import ANGLE, OVERLOAD, REACTIVE, VOLTAGE
from opfcore.opf.newton import tuning
from opfcore.opf.newton.formulation.imbalance import imbalance_injections, surplus_tax
from opfcore.opf.newton.formulation.inequalities import QuantityRanges
from opfcore.opf.newton.formulation.injections import InjectionTable, reactive_injections, real_injections
from opfcore.opf.newton.formulation.scaling import Scaling
from opfcore.opf.newton.layout import DeviceArrays, GridArrays, Injections
from opfcore.problem.problem import Problem


class Formulation:
    """With `shedding`, it has the injections of `imbalance.py` too."""

    def __init__(
        self, problem: Problem, order: Ordering, scaling: Scaling, shedding: bool, like: "Formulation | None"
    ) -> None:
        self.problem, self.order, self.shedding = problem, order, shedding
        price_scale, penalty_scale = self.price_scale, self.penalty_scale = scaling
        tables = [real_injections(problem), reactive_injections(problem)]
        if shedding:
            tables[0].cost[:, 1] += surplus_tax(problem, price_scale * penalty_scale)[tables[0].bus]
            tables.append(imbalance_injections(problem, price_scale * penalty_scale))
        self.table = table = InjectionTable(*map(np.concatenate, zip(*tables, strict=True)))
        # Where each kind of quantity is in x.
        buses, branches = len(order.bus_row), len(order.slot)
        sizes = buses, len(tables[0].bus), len(tables[1].bus), 3 * buses * shedding, len(problem.devices)
        edges = np.cumsum([0, *sizes, branches, 2 * branches]).tolist()
        self.vm, self.real, self.reactive, self.shed, self.devices, self.angles, self.flows = map(
            slice, edges, edges[1:]
        )
        self.limited = {VOLTAGE: self.vm, REACTIVE: self.reactive, ANGLE: self.angles, OVERLOAD: self.flows}
        self.powers = slice(buses, self.shed.stop)
        self.variables, self.quantities = self.angles.start, self.flows.stop
        self.owner = np.concatenate([order.bus_row, table.owner])  # of each voltage and injection in x

        same_grid = like and like.problem.circuit is problem.circuit and like.problem.limits is problem.limits
        self.grid: GridArrays = like.grid if like and same_grid else _grid(problem, order)
        self.injections = Injections(
            order.bus_place[table.bus].astype(np.uint32), table.share, table.cost / price_scale
        )
        self.device_arrays = _device_arrays(problem, order)
        self.elements = self.grid, self.injections, self.device_arrays  # each kernel's first arguments
        self.ranges = self._ranges()
        self.bounds = self.ranges.bounds(self.variables)
        self.rows = self.ranges.rows(self.bounds.held)
        self.follow(problem)

    def fits(self, problem: Problem) -> bool:
        """Whether `follow` is enough for this problem."""
        old = self.problem
        same = (
            old.controls is problem.controls
            and old.limits is problem.limits
            and old.devices is problem.devices
        )
        return same and not (self.shedding and old.demand is not problem.demand)

    def bus_of_quantities(self) -> Ints:
        """The bus at which each quantity is, or one that its branch ends at."""
        (near, far), devices = self.grid.ends.T, self.device_arrays
        of_devices = devices.place.copy()
        of_devices[devices.kind != DeviceKind.SHUNT] = near[devices.place[devices.kind != DeviceKind.SHUNT]]
        return np.concatenate([np.arange(self.vm.stop), self.injections.bus, of_devices, near, near, far])

    def has_rows_of(self, other: "Formulation") -> bool:
        """Whether the two differ only in their demand, their costs and where their bounds are."""
        return other is self or (
            self.grid is other.grid and np.array_equal(self.rows.quantity, other.rows.quantity)
        )

    def follow(self, problem: Problem) -> None:
        """Take the problem's demand, and its cost of moving."""
        self.problem = problem
        problem.demand.take(self.order.bus_row, out=self.grid.demand.view(complex)[:, 0], mode="clip")
        if problem.move_weight:
            count = self.real.stop - self.real.start
            table, cost = self.table, self.injections.cost[:count]
            cost[:] = table.cost[:count] / self.price_scale
            if problem.p_last is not None:
                last = problem.p_last[table.owner[:count]] - table.offset[:count]
                weight = np.isfinite(last) * problem.move_weight / self.price_scale
                last = np.nan_to_num(last).clip(table.low[:count], table.high[:count])
                cost[:, :3] += (weight * np.array([last**2, -2 * last, np.ones(count)])).T

    def _ranges(self) -> QuantityRanges:
        problem, table, buses, branches = self.problem, self.table, self.order.bus_row, self.order.branch_row
        controls, devices, live = problem.controls, problem.devices, problem.topology.live_bus
        vm_min, vm_max = (np.where(live, limit, 1.0)[buses] for limit in problem.range(VOLTAGE))
        angle_min, angle_max = (limit[branches] for limit in problem.limits[ANGLE])
        flow_max, no_floor = problem.limits[OVERLOAD][1][branches] / 2, np.full(2 * len(branches), -np.inf)
        low = np.concatenate([vm_min, table.low, devices.low, angle_min, no_floor])
        high = np.concatenate([vm_max, table.high, devices.high, angle_max, flow_max, flow_max])
        soft = np.ones((2, self.quantities), dtype=bool)
        soft[:, self.vm] = (live & ~controls.regulated)[buses]
        soft[:, self.powers], soft[:, self.devices] = (table.soft_low, table.soft_high), False
        cap, inverse_penalty = np.zeros((2, self.quantities))
        for kind, part in self.limited.items():
            factor = kind.fixed_factor(problem.settings)
            cap[part] = kind.cap * self.penalty_scale
            inverse_penalty[part] = self.price_scale / (2 * factor) if factor else 0.0
        gain = np.ones(self.quantities)
        admittance = np.abs(problem.circuit.series[branches])
        gain[self.flows] = np.tile(admittance.clip(1.0, tuning.MAX_ADMITTANCE), 2)
        return QuantityRanges(low, high, soft[0], soft[1], cap, inverse_penalty, gain)

    def outputs(self, x: Floats) -> tuple[Floats, Floats]:
        """Each generator's P and Q."""
        controls, count = self.problem.controls, len(self.problem.controls.p_min)
        p, q = (
            np.bincount(self.owner[part], x[part], minlength=count) for part in (self.real, self.reactive)
        )
        if self.problem.network.gens.q_per_p is not None:
            q += p * np.nan_to_num(controls.q_per_p)
        return p.astype(float, copy=False), q.astype(float, copy=False)

    def shed_cost(self, x: Floats) -> float:
        if not self.shedding:
            return 0.0
        return float(
            np.einsum("i,i", self.injections.cost[self.shed.start - self.powers.start :, 1], x[self.shed])
        )


def _grid(problem: Problem, order: Ordering) -> GridArrays:
    circuit, topology, row = problem.circuit, problem.topology, order.branch_row
    admittance = np.stack(
        [circuit.series, circuit.series + circuit.y_from, circuit.series + circuit.y_to], axis=1
    )
    island = topology.island[order.bus_row]
    last = np.zeros(len(topology.reference) + 1, np.uint32)
    last[island] = np.arange(len(island))
    return GridArrays(
        ends=order.ends,
        slot=order.slot,
        admittance=admittance.take(row, axis=0).view(float),
        inverse_rate=1 / problem.limits[OVERLOAD][1][row],
        setting=np.stack([1 / circuit.tap[row], circuit.shift[row]], axis=1),
        diagonal=order.pattern.start[:-1],
        shunt=circuit.y_bus[order.bus_row, None].view(float),
        demand=np.zeros((len(island), 2)),
        dead=np.flatnonzero(island < 0).astype(np.uint32),
        references=last[:-1],
    )


def _device_arrays(problem: Problem, order: Ordering) -> DeviceArrays:
    kind, row = problem.devices.kind, problem.devices.row
    taps, shifters, shunts = (np.flatnonzero(kind == each) for each in DeviceKind)
    place = np.concatenate([order.branch_place[row[kind != DeviceKind.SHUNT]], order.bus_place[row[shunts]]])
    tap_on, partner = np.full(len(order.slot), -1), np.full(len(kind), -1)
    tap_on[row[taps]] = taps
    partner[shifters] = tap_on[row[shifters]]
    return DeviceArrays(kind, place.astype(np.uint32), partner)
