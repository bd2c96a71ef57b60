"""A problem in the form that the kernels take."""

from collections.abc import Iterator
from functools import cached_property
from itertools import chain

import numpy as np

from opfcore.arrays import Complexes, Floats, Ints
from opfcore.grid.devices import DeviceKind
from opfcore.grid.loads import VoltageDependence
from opfcore.linalg.ordering import Ordering
from opfcore.model.limits import ANGLE, INTERFACE, OVERLOAD, REACTIVE, VOLTAGE
from opfcore.opf.newton import tuning
from opfcore.opf.newton.formulation import imbalance
from opfcore.opf.newton.formulation.grid_arrays import device_arrays, grid_arrays
from opfcore.opf.newton.formulation.inequalities import stacked_rows
from opfcore.opf.newton.formulation.injections import (
    InjectionTable,
    linear_injections,
    reactive_injections,
    real_injections,
)
from opfcore.opf.newton.formulation.links import links
from opfcore.opf.newton.formulation.pieces import Anchor, Pieces
from opfcore.opf.newton.formulation.ranges import price_steps, quantity_ranges, voltage_window
from opfcore.opf.newton.formulation.regime import Regime
from opfcore.opf.newton.formulation.transfers import transfer_injections
from opfcore.opf.newton.layout import GridArrays, Injections
from opfcore.problem.coupling import ControlPlaces
from opfcore.problem.problem import Problem

FIRST_COUPLING_KEY = 2**40  # beyond the place of any other quantity


class Formulation:
    """Each part of x is a slice: see `layout.py`. Those that the regime has no use for are empty."""

    def __init__(
        self,
        problem: Problem,
        order: Ordering,
        regime: Regime,
        last_vm: Floats | None = None,
        anchor: Anchor | None = None,
        like: "Formulation | None" = None,
    ) -> None:
        self.problem, self.order, self.regime, self.last_vm = problem, order, regime, last_vm
        self.price_scale, self.penalty_scale, _ = problem.scaling
        self.pieces = Pieces(problem, regime, anchor or Anchor.at_schedule(problem))
        parts = self._injection_tables()
        self.table = table = InjectionTable(*map(np.concatenate, zip(*chain(*parts), strict=True)))
        if regime.surplus:
            self.sink_shares = imbalance.sink_shares(problem)[order.bus_row]
        buses, branches = len(order.bus_row), len(order.slot)
        sizes = [sum(len(each.bus) for each in part) for part in parts]
        edges = np.cumsum([0, buses, *sizes, len(problem.devices), branches, 2 * branches]).tolist()
        slices = list(map(slice, edges, edges[1:]))
        self.vm, self.real, self.reactive, self.taken, self.delivered = slices[:5]
        self.sinks, self.local_sinks, self.shed, self.last_resorts, self.overloads = slices[5:10]
        self.devices, self.angles, self.flows = slices[10:]
        self.powers = slice(buses, self.devices.start)
        self.imbalances = slice(self.sinks.start, self.overloads.start)
        self.variables = self.angles.start
        self.owner = np.concatenate([order.bus_row, table.owner])  # of each voltage and injection in x
        self.links = links(self)
        keys = problem.coupling.key if problem.coupling else np.empty(0, np.int64)
        counts = len(self.links.bus) if self.links else 0, len(problem.network.interfaces), len(keys)
        edges = np.cumsum([self.flows.stop, *counts]).tolist()
        self.linked, self.interfaces, self.coupling_rows = map(slice, edges, edges[1:])
        self.coupled, self.quantities = slice(self.interfaces.start, edges[-1]), edges[-1]
        self.limited = {VOLTAGE: self.vm, REACTIVE: self.reactive, ANGLE: self.angles, OVERLOAD: self.flows}
        self.limited[INTERFACE] = self.interfaces

        same_grid = like and like.problem.circuit is problem.circuit and like.problem.limits is problem.limits
        self.grid: GridArrays = like.grid if like and same_grid else grid_arrays(problem, order)
        self.injections = Injections(
            order.bus_place[table.bus].astype(np.uint32), table.share, table.cost / self.price_scale
        )
        self.device_arrays = device_arrays(problem, order)
        self.elements = self.grid, self.injections, self.device_arrays  # each kernel's first arguments
        self.ranges = quantity_ranges(self)
        self.bounds = self.ranges.bounds(self.variables)
        layers = [self.ranges, *price_steps(self), *voltage_window(self)]
        keys = np.append(np.arange(self.coupling_rows.start), FIRST_COUPLING_KEY + keys)
        self.rows, self.slots = stacked_rows(layers, self.bounds.held, keys)
        self.shed_shares = self.injections.share.view(complex)[self.of_injections(self.shed), 0]
        self.dependence: VoltageDependence | None = None
        self.follow(problem)

    def fits(self, problem: Problem, last_vm: Floats | None) -> bool:
        """Whether `follow` is enough for this problem."""
        if self.regime.surplus and last_vm is not None:
            drift = np.inf if self.last_vm is None else np.abs(last_vm - self.last_vm).max()
            if drift > tuning.SURPLUS_VOLTAGE_STEP / 4:
                return False
        old = self.problem
        same = (
            old.controls is problem.controls
            and old.limits is problem.limits
            and old.devices is problem.devices
            and old.circuit is problem.circuit
            and old.objective is problem.objective
            and old.capability is problem.capability
            and (old.dc_links is problem.dc_links or not self.pieces.lines)
        )
        if old.coupling or problem.coupling:
            same = same and bool(
                old.coupling and problem.coupling and old.coupling.has_limits_of(problem.coupling)
            )
        if not (same and self.regime.priced) or old.demand is problem.demand:
            return same
        # Shedding is scaled by each bus's load when this was made, and so are the steps of its price.
        size, then = np.abs(problem.load)[self.order.bus_row], self.ranges.high[self.shed]
        is_near = ((size <= tuning.RESCALE * then) & (then <= tuning.RESCALE * size)).all()
        return bool(is_near) and len(problem.prices.unserved.starts) == 1

    def bus_of_quantities(self) -> Ints:
        """The bus at which each quantity is, or one that its branch ends at."""
        (near, far), devices = self.grid.ends.T, self.device_arrays
        of_devices = devices.place.copy()
        of_devices[devices.kind != DeviceKind.SHUNT] = near[devices.place[devices.kind != DeviceKind.SHUNT]]
        of_links = self.order.bus_place[self.links.bus] if self.links else near[:0]
        of_variables = np.arange(self.vm.stop), self.injections.bus, of_devices
        return np.concatenate([*of_variables, near, near, far, of_links, *self._bus_of_coupled()])

    def _bus_of_coupled(self) -> Iterator[Ints]:
        """The from bus of an interface's first branch, and the bus that each row names."""
        topology, place = self.problem.topology, self.order.bus_place
        if (signs := topology.interface_signs) is not None:
            yield place[topology.from_bus[np.append(signs.indices, 0)[signs.indptr[:-1]]]]
        if rows := self.problem.coupling:
            yield place[rows.bus]

    def has_rows_of(self, other: "Formulation") -> bool:
        """Whether the two differ only in their demand, their costs and where their bounds are."""
        is_alike = self.grid is other.grid and self.quantities == other.quantities
        return other is self or (is_alike and np.array_equal(self.slots, other.slots))

    def follow(self, problem: Problem) -> None:
        """Take the problem's demand, its coupling rows, and its cost of moving."""
        self.problem = problem
        rows, demand = self.order.bus_row, self.grid.demand.view(complex)[:, 0]
        problem.demand.take(rows, out=demand, mode="clip")
        if self.pieces.lines:
            demand.real = problem.load.real[rows]
        if problem.dependence:
            self.dependence = VoltageDependence(*(part[rows] for part in problem.dependence))
        if problem.dependence or self.regime.surplus:
            self.fixed_demand = demand.copy()  # to which each evaluation adds the rest
        if self.regime.priced:
            self._load_shares, cost = imbalance.shedding_terms(problem, rows, self.ranges.high[self.shed])
            self.injections.cost[self.of_injections(self.shed), 1] = cost / self.price_scale
            if not problem.dependence:
                self.shed_shares[:] = self._load_shares
        if problem.move_weight:
            count = self.real.stop - self.real.start
            table, cost = self.table, self.injections.cost[:count]
            cost[:] = table.cost[:count] / self.price_scale
            if problem.p_last is not None:
                last = problem.p_last[table.owner[:count]] - table.offset[:count]
                weight = np.isfinite(last) * problem.move_weight / self.price_scale
                last = np.nan_to_num(last).clip(table.low[:count], table.high[:count])
                cost[:, :3] += (weight * np.array([last**2, -2 * last, np.ones(count)])).T

    @cached_property
    def control_places(self) -> ControlPlaces:
        return ControlPlaces.of(self.problem.network, len(self.problem.devices))

    @cached_property
    def control_variables(self) -> tuple[Ints, Ints]:
        """The places in x that make up u, and the place in u that each adds to."""
        u = self.control_places
        owned = (self.vm, u.vm), (self.real, u.p), (self.reactive, u.q)
        controls = [place.start + self.owner[part] for part, place in owned]
        controls += [np.r_[u.dc][: self.taken.stop - self.taken.start], np.r_[u.devices]]
        return np.r_[: self.taken.stop, self.devices], np.concatenate(controls)

    def sheddable(self, power: Complexes) -> Complexes:
        """What one unit of each bus's shedding takes off this part of its load."""
        size = self.ranges.high[self.shed]
        power = power / np.where(size > 0, size, np.inf)
        power.imag[self._load_shares.real < 0] = 0.0
        return power

    def shed_shares_at(self, vm: Floats) -> Complexes:
        return (
            self._load_shares + self.sheddable(self.dependence.rise(vm))
            if self.dependence
            else self.shed_shares
        )

    def of_injections(self, part: slice) -> slice:
        """Where a part of x is in the injections' arrays."""
        return slice(part.start - self.powers.start, part.stop - self.powers.start)

    def _injection_tables(self) -> list[list[InjectionTable]]:
        problem, regime, real = self.problem, self.regime, real_injections(self.problem)
        sinks, local_sinks, shed, last_resorts, overloads = [], [], [], [], []
        if regime.taxed:
            real.cost[:, 1] += imbalance.tax(problem, regime)[real.bus]
        if regime.surplus:
            local_sinks = [imbalance.local_sinks(problem, regime.surplus)]
            sinks = [imbalance.sinks(problem, regime.surplus)]
        if regime.priced:
            shed = [imbalance.load_shedding(problem, self.order.bus_row)]
            last_resorts = imbalance.last_resorts(problem, regime.surplus)
        if regime.priced and not OVERLOAD.fixed_factor(problem.settings):
            rows, price = self.order.branch_row, problem.prices.limits[OVERLOAD].rises[0]
            most = np.where(problem.limits[OVERLOAD][1][rows] < np.inf, np.inf, 0.0)
            overloads = [linear_injections(problem, problem.topology.from_bus[rows], 0.0, price, most)]
        pieces, in_box = self.pieces, self.pieces.line < 0
        reactive = reactive_injections(problem, pieces.saturated * in_box, pieces.released * in_box)
        ends = (
            transfer_injections(problem, regime, pieces.lines, pieces.direction) if pieces.lines else [[], []]
        )
        return [[real], [reactive], *ends, sinks, local_sinks, shed, last_resorts, overloads]

    def outputs(self, x: Floats) -> tuple[Floats, Floats]:
        """Each generator's P and Q."""
        controls, count = self.problem.controls, len(self.problem.controls.p_min)
        p, q = (
            np.bincount(self.owner[part], x[part], minlength=count) for part in (self.real, self.reactive)
        )
        if self.problem.network.gens.q_per_p is not None:
            q += p * np.nan_to_num(controls.q_per_p)
        return p.astype(float, copy=False), q.astype(float, copy=False)

    def penalty_of_variables(self, x: Floats) -> float:
        """What shedding, the last resorts and the first step of overloads pay."""
        part = slice(self.shed.start, self.overloads.stop)
        return float(np.einsum("i,i", self.injections.cost[self.of_injections(part), 1], x[part]))
