"""Lays out the power flow before any outage as the kernels' tables."""

from typing import Any, NamedTuple

import numpy as np

from opfcore.arrays import Bools, Floats, Ints
from opfcore.model.limits import REACTIVE
from opfcore.model.network import BusKind
from opfcore.powerflow.equations import add_up
from opfcore.powerflow.iteration import LEAST_GAIN
from opfcore.powerflow.power_flow import PowerFlow
from opfcore.powerflow.sharing import UNBOUNDED
from opfcore.security.batch.special_cases import SpecialCases
from opfcore.security.batch.tables import NOT_LIVE, SPECIAL, Origin, Records, record_type
from opfcore.security.emergency_limits import EmergencyLimits, Thresholds
from opfcore.security.full_flow import Supply

# The error that may remain in a bus's mismatch, as a share of the least rating there, or of 1 per unit.
FLOW_TOLERANCE = 2e-4
STEP_TOLERANCE = 2e-5  # and in its angle in radians, and in its voltage
PRICED_STEP_TOLERANCE = 1e-6  # for an optimizer, which multiplies an error by the price of a limit
LEAST_RATING = 1e-3  # per unit: a smaller one counts as this
# Single precision resolves a change of a quarter radian to this, and a flow to its admittance times this.
ANGLE_RESOLUTION = 1.5e-8
# Per unit. With more, as in a bus coupler, pivots need double precision to be right near a voltage collapse.
MOST_ADMITTANCE = 2e5


class PlacedOrigin(NamedTuple):
    origin: Origin
    branch_place: Ints  # of each row of the network; or NOT_LIVE, or SPECIAL
    unit_place: Ints


class OriginBuilder:
    """`flow` must be solved, with no reactive limits."""

    def __init__(self, flow: PowerFlow, special: SpecialCases) -> None:
        assert flow.flow
        self.flow, self.solved, self.special, self.problem = flow, flow.flow, special, flow.problem
        self.topology, self.order = flow.problem.topology, flow.pattern.order
        self.place, self.bus_row = self.order.bus_place, self.order.bus_row
        self.branch_row = self.order.branch_row[self.topology.live_branch[self.order.branch_row]]
        self.ends = np.array([self.topology.from_bus, self.topology.to_bus])[:, self.branch_row]
        self.admittance = np.abs(flow.equations.circuit.series[self.branch_row])
        self.pilot = np.arange(len(self.place))
        self.pilot[flow.control.sharing.bus] = flow.control.sharing.pilot
        live = np.flatnonzero(self.topology.live_gen)
        bus = self.topology.gen_bus[live]
        self.unit_row = live[np.lexsort((bus, self.pilot[bus]))]
        self.precision: type = np.float32

    def build(
        self, limits: EmergencyLimits, thresholds: Thresholds, supply: Supply, before: Floats
    ) -> PlacedOrigin:
        """`before` is each generator's output before any outage."""
        problem, rating = self.problem, limits.rating[self.branch_row]
        if (self.admittance > MOST_ADMITTANCE).any():
            self.precision = np.float64
        listed = np.split(thresholds.listed, thresholds.first[1:-1], axis=1)
        security, tolerance = problem.settings.security, self._tolerances(rating)
        shares = security.sharing == "capacity"
        is_stiff = 2 * ANGLE_RESOLUTION * self.admittance > tolerance[self.ends].min(axis=0)
        factors = self._loss_factors() if shares else np.zeros(len(self.place), complex)
        plants = self._plants(tolerance)
        units = self._units(plants, factors, supply, before, listed[2])
        origin = Origin(
            terms=self._terms(factors, units, is_stiff),
            buses=self._buses(supply, listed[1]),
            branches=self._branches(is_stiff),
            flows=self._flows(rating, listed[0][1]),
            links=self._links(),
            units=units,
            lines=self._table("lines", **self._capability_lines()),
            plants=plants,
            islands=self._islands(),
            weights=(1 / tolerance[self.bus_row]).astype(self.precision),
            step_tolerance=PRICED_STEP_TOLERANCE if thresholds.near else STEP_TOLERANCE,
            first_bus=int(thresholds.first[1]),
            first_gen=int(thresholds.first[2]),
            shares=shares,
            switches=bool(security.q_limits),
            on_current=problem.settings.ratings == "current",
            has_groups=len(self.flow.control.sharing.bus) > 0,
            has_dc_ties=self.special.has_dc_ties,
        )
        special = self.special
        return PlacedOrigin(
            origin, _places(self.branch_row, special.branches), _places(self.unit_row, special.gens)
        )

    def _table(self, name: str, rows: Ints | slice = slice(None), /, **columns: Any) -> Records:
        """Of these rows of the columns."""
        table = np.zeros(len(next(iter(columns.values()))[rows]), record_type(name, self.precision))
        for field, column in columns.items():
            table[field] = column[rows]
        return table

    def _at_buses(self, of_branches: Floats) -> Floats:
        return add_up(self.ends.ravel(), np.tile(of_branches, 2), len(self.place))

    def _tolerances(self, rating: Floats) -> Floats:
        least = np.ones(len(self.place))
        np.minimum.at(least, self.ends.ravel(), np.tile(rating, 2))
        return FLOW_TOLERANCE * np.maximum(least, LEAST_RATING)

    def _loss_factors(self) -> Any:
        jacobian = self.flow.jacobian
        if jacobian.factored_at is None:
            jacobian.factor(self.solved.state)
        return jacobian.loss_factors

    def _terms(self, loss_factors: Any, units: Records, is_stiff: Bools) -> Records:
        state, dependence = self.solved.state, self.flow.equations.dependence
        quadratic, linear = self.flow.equations.circuit.y_bus.conj(), np.zeros(len(self.place), complex)
        if dependence:
            quadratic, linear = quadratic + dependence.impedance, dependence.current * state.vm
        quadratic = quadratic * state.vm**2 + self.flow.pattern.at_buses(state.entering)
        constant = self.solved.mismatch + add_up(self.bus_row[units["bus"]], units["move"], len(self.place))
        columns = {
            "constant": constant,
            "linear": linear,
            "quadratic": quadratic,
            "loss_factor": loss_factors,
            "is_stiff": self._at_buses(is_stiff.astype(float)) > 0,
        }
        return self._table("terms", self.bus_row, **columns)

    def _buses(self, supply: Supply, listed: Floats) -> Records:
        jacobian, degree = self.flow.jacobian, np.bincount(self.ends.ravel(), minlength=len(self.place))
        end_link = degree[self.bus_row].cumsum()[self.place]
        return self._table(
            "buses",
            self.bus_row,
            row=np.arange(len(self.place)),
            island=self.topology.island,
            first_link=end_link - degree,
            end_link=end_link,
            vm=self.solved.state.vm,
            vm_low=listed[0],
            vm_high=listed[1],
            lost_load=supply.of_buses[0],
            lost_gen=supply.of_buses[1],
            holds_va=jacobian.holds_va,
            holds_vm=jacobian.holds_vm,
            is_special=self.special.buses,
        )

    def _branches(self, is_stiff: Bools) -> Records:
        (from_bus, to_bus), cross = self.place[self.ends], self.solved.state.terms.cross.reshape(2, -1)
        cross_from, cross_to = cross[:, self.branch_row]
        return self._table(
            "branches",
            from_bus=from_bus,
            to_bus=to_bus,
            cross_from=cross_from,
            cross_to=cross_to,
            is_stiff=is_stiff,
        )

    def _flows(self, rating: Floats, listed: Floats) -> Records:
        rows = self.branch_row
        from_end, to_end = self.solved.state.entering.reshape(2, -1)[:, rows]
        return self._table(
            "flows",
            row=rows,
            slot=self.order.slot[self.order.branch_place[rows]],
            from_end=from_end,
            to_end=to_end,
            weight=1 / rating**2,
            listed=listed[rows].clip(0, UNBOUNDED**2) ** 2,
        )

    def _links(self) -> Records:
        near = self.place[self.ends]
        branch = np.tile(np.arange(near.shape[1]), 2)
        return self._table(
            "links", near.ravel().argsort(kind="stable"), bus=near[::-1].ravel(), branch=branch
        )

    def _islands(self) -> Records:
        reference, island = self.topology.reference, self.topology.island
        size = np.bincount(island[island >= 0], minlength=len(reference))
        return self._table("islands", origin=np.arange(len(size)), size=size, reference=self.place[reference])

    def _plants(self, tolerance: Floats) -> Records:
        sharing, unit_bus, count = (
            self.flow.control.sharing,
            self.topology.gen_bus[self.unit_row],
            len(self.place),
        )
        key = self.pilot[unit_bus] * count + unit_bus  # which rises
        keys = np.unique(key[self.flow.types.able[self.unit_row]])
        pilot, bus = np.divmod(keys, count)
        offset, weight = np.zeros((2, count))
        offset[sharing.bus], weight[sharing.bus] = sharing.offset, sharing.weight
        first_member = pilot.searchsorted(pilot)
        return self._table(
            "plants",
            bus=self.place[bus],
            pilot=self.place[pilot],
            first_unit=key.searchsorted(keys),
            end_unit=key.searchsorted(keys, "right"),
            first_member=first_member,
            end_member=np.where(weight[bus] > 0, pilot.searchsorted(pilot, "right"), first_member),
            offset=offset[bus],
            weight=weight[bus],
            own_setpoint=self.special.own_setpoint[bus] / self.solved.state.vm[bus] - 1,
            q_tolerance=tolerance[bus] / 2,
            vm_tolerance=tolerance[bus] / 2 / np.maximum(self._at_buses(self.admittance)[bus], 1.0),
        )

    def _capability_lines(self) -> dict[str, Floats]:
        lines = self.problem.capability
        return {name: getattr(lines, name) if lines else np.empty(0) for name in ("sign", "slope", "bound")}

    def _units(
        self, plants: Records, factors: Any, supply: Supply, before: Floats, listed: Floats
    ) -> Records:
        network, topology, flow = self.problem.network, self.topology, self.flow
        gens, bus, schedule, rows = network.gens, topology.gen_bus, flow.schedule, np.arange(len(before))
        weight, up, down = np.zeros((3, len(gens)))
        for pool in schedule.pools:
            weight[pool.units] = pool.weight
            up[pool.units] = np.minimum(pool.high, UNBOUNDED) - pool.target
            down[pool.units] = pool.target - np.maximum(pool.low, -UNBOUNDED)
        plant = np.full(len(self.place), -1)
        plant[plants["bus"]] = np.arange(len(plants))
        owner = self.problem.capability.gen if self.problem.capability else rows[:0]
        q_min, q_max = REACTIVE.per_unit_bounds(network, self.problem.settings)
        at_slack = np.flatnonzero(topology.forms_grid & flow.jacobian.holds_va[bus])
        return self._table(
            "units",
            self.unit_row,
            row=rows,
            bus=self.place[bus],
            plant=np.where(flow.types.able, plant[self.place[bus]], -1),
            first_line=owner.searchsorted(rows),
            end_line=owner.searchsorted(rows, "right"),
            target=schedule.p,
            move=self.solved.p - schedule.p,
            up=up,
            down=down,
            weight=weight,
            gain=np.maximum(flow.fleet.worth(factors), LEAST_GAIN),
            q=schedule.q + flow.fleet.q_per_p * schedule.p,
            p_min=gens.p_min_mw / network.base_mva,
            p_max=gens.p_max_mw / network.base_mva,
            q_min=q_min,
            q_max=q_max,
            p_low=listed[0],
            p_high=listed[1],
            before=before,
            capacity=supply.capacity,
            lost_load=supply.of_gens[0],
            lost_gen=supply.of_gens[1],
            forms_grid=topology.forms_grid,
            balances=np.isin(rows, at_slack[np.unique(bus[at_slack], return_index=True)[1]]),
            is_declared=network.buses.kind[bus] == BusKind.SLACK,
        )


def _places(rows: Ints, is_special: Bools) -> Ints:
    place = np.full(len(is_special), NOT_LIVE)
    place[rows] = np.arange(len(rows))
    return np.where(is_special, SPECIAL, place)
