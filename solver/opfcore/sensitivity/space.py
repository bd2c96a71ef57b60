"""The controls [u] of a problem as one vector, and its dependent quantities as another.

    u = [P of each unit, Q of each unit, V of each bus, devices, P of each DC line that is a control]
    h = [the values of each kind of soft limit]; reactive output is that which follows at each bus

Every element has its place whatever its state, so what a method has learned outlasts an outage.
An entry of u that is no control is held at zero.
"""

from typing import NamedTuple

import numpy as np

from opfcore.arrays import Bools, Floats, Ints
from opfcore.grid.devices import DeviceKind
from opfcore.model.limits import REACTIVE, SOFT_LIMITS, FlowValues, Range
from opfcore.powerflow.equations import Equations, State, add_up
from opfcore.powerflow.iteration import SolvedFlow
from opfcore.powerflow.jacobian import Jacobian, JacobianPattern
from opfcore.powerflow.sharing import Fleet, split_reactive
from opfcore.problem.problem import Problem


class Kinks(NamedTuple):
    """Where piecewise linear costs steepen."""

    place: Ints  # in u, or in h
    at: Floats
    rise: Floats


def _slices(*lengths: int) -> list[slice]:
    ends = np.cumsum(lengths).tolist()
    return [slice(end - length, end) for end, length in zip(ends, lengths, strict=True)]


class Space:
    """It depends on everything in the problem but the demand at 1 per unit."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        topology, controls, devices = problem.topology, problem.controls, problem.devices
        self.pattern, self.fleet = JacobianPattern.of(topology), Fleet(topology, controls.q_per_p)
        lines = self.dc_lines = np.array(
            [int(line.id) - 1 for line in problem.settings.dc_lines], dtype=np.int64
        )
        units, buses = len(topology.gen_bus), self.pattern.bus_count
        self.p, self.q, self.vm, self.devices, self.dc = _slices(
            units, units, buses, len(devices), len(lines)
        )
        sizes = {kind: kind.ends * len(low) for kind, (low, _) in problem.limits.items()} | {REACTIVE: buses}
        self.rows = dict(zip(sizes, _slices(*sizes.values()), strict=True))  # of h
        self.taps, self.shifters, self.shunts = (np.flatnonzero(devices.kind == kind) for kind in DeviceKind)

        self.follows = self._followers()
        self.follower_bus = topology.gen_bus[self.follows]
        self.followers_at = np.bincount(self.follower_bus, minlength=buses)
        sets_q, (q_low, q_high) = topology.source & ~self.follows, problem.range(REACTIVE)
        self.is_control = np.concatenate(
            [topology.live_gen, sets_q, controls.regulated, np.ones(len(devices) + len(lines), bool)]
        )
        dc_low, dc_high = (links.low[lines], links.high[lines]) if (links := problem.dc_links) else ((), ())
        low = np.concatenate([controls.p_min, q_low, controls.vm_min, devices.low, dc_low])
        high = np.concatenate([controls.p_max, q_high, controls.vm_max, devices.high, dc_high])
        self.low, self.high = np.where(self.is_control, [low, high], 0)
        self.movable = self.low < self.high
        self.kinks, self.follower_kinks = self._kinks(sets_q)
        self._equations = Equations(self.pattern, problem.circuit, problem.dependence)

    def fits(self, problem: Problem) -> bool:
        parts = ("topology", "circuit", "controls", "devices", "limits", "objective")
        return all(getattr(problem, part) is getattr(self.problem, part) for part in parts)

    def new_jacobian(self) -> Jacobian:
        dead = ~self.problem.topology.live_bus
        holds_va = dead.copy()
        holds_va[self.fleet.reference] = True
        controls = self.problem.controls
        return Jacobian(self.pattern, controls.regulated | dead, holds_va, controls.sharing)

    def equations(self, u: Floats) -> Equations:
        problem = self.problem
        if not len(problem.devices):
            return self._equations
        return Equations(
            self.pattern, problem.devices.apply(problem.circuit, u[self.devices]), problem.dependence
        )

    def controls(self, p: Floats, q: Floats, vm: Floats, devices: Floats) -> Floats:
        """The nearest vector of controls within the bounds (16)."""
        return np.concatenate([p, q, vm, devices]).clip(self.low, self.high)

    def values(self, state: State, q: Floats) -> FlowValues:
        topology, on_current = self.problem.topology, self.problem.settings.ratings == "current"
        return FlowValues(
            state.vm,
            state.va,
            q,
            state.entering,
            topology.from_bus,
            topology.to_bus,
            on_current,
            topology.interface_signs,
        )

    def quantities(self, flow: SolvedFlow) -> Floats:
        values = self.values(flow.state, flow.mismatch.imag * (self.followers_at > 0))
        return np.concatenate([kind.value(values) for kind in SOFT_LIMITS])

    def limits(self) -> Range:
        """Those of h. The units that follow at one bus reach their limits together."""
        limits, regulated = self.problem.limits, self.followers_at > 0
        by_kind = {kind: np.tile(limits[kind], kind.ends) for kind in SOFT_LIMITS}
        summed = [self._at_buses(limit) for limit in limits[REACTIVE]]
        by_kind[REACTIVE] = np.where(regulated, summed, [[-np.inf], [np.inf]])
        low, high = np.hstack([*by_kind.values()])
        return low, high

    def reactive_outputs(self, u: Floats, h: Floats) -> Floats:
        """Of each unit. What a bus needs beyond its units' limits is shared equally, which pays least."""
        q, total, bus = u[self.q] + self.fleet.q_per_p * u[self.p], h[self.rows[REACTIVE]], self.follower_bus
        if self.followers_at.max() < 2:
            q[self.follows] = total[bus]
            return q
        low, high = self.problem.limits[REACTIVE]
        within = total.clip(self._at_buses(low), self._at_buses(high))
        beyond = (total - within)[bus] / self.followers_at[bus]
        q[self.follows] = split_reactive(within, bus, low[self.follows], high[self.follows]) + beyond
        return q

    def _at_buses(self, of_units: Floats) -> Floats:
        return add_up(self.follower_bus, of_units[self.follows], self.pattern.bus_count)

    def _followers(self) -> Bools:
        """Units whose Q follows the voltage. If Q has a cost, one does at each bus; the rest set theirs."""
        problem = self.problem
        regulates, objective = problem.controls.regulates, problem.objective
        if objective.q_curves.is_zero and objective.user is None:
            return regulates
        units = np.flatnonzero(regulates)
        units = units[np.argsort(np.subtract(*problem.limits[REACTIVE])[units], kind="stable")]
        widest = units[np.unique(self.fleet.bus[units], return_index=True)[1]]
        return np.isin(np.arange(len(regulates)), widest)

    def _kinks(self, sets_q: Bools) -> tuple[Kinks, Kinks]:
        """Those in a control, and those in a reactive output that follows."""
        real, reactive = self.problem.objective.p_curves, self.problem.objective.q_curves
        unit, at, rise = reactive.kink_unit, reactive.kink_at, reactive.kink_rise
        is_set, follows, ratio = sets_q[unit], self.follows[unit], self.fleet.q_per_p[unit]
        tied = ratio != 0  # a dispatchable load meets the kinks of its Q at some P
        return (
            Kinks(
                np.concatenate([real.kink_unit, self.q.start + unit[is_set], unit[tied]]),
                np.concatenate([real.kink_at, at[is_set], at[tied] / ratio[tied]]),
                np.concatenate([real.kink_rise, rise[is_set], rise[tied] * np.abs(ratio[tied])]),
            ),
            Kinks(self.rows[REACTIVE].start + self.fleet.bus[unit[follows]], at[follows], rise[follows]),
        )
