"""The objective over the plane of two controls, as in Figs. 1 and 2 of the paper."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

import opfcore
from opfcore import LIMIT_KINDS, BusKind, Network, Penalty, Result
from opfd.reports.convergence import per_unit_excess

GRID = 31  # power flows along each control
Floats = NDArray[np.float64]


class Surface(NamedTuple):
    """A row for each value of the second control; NaN where there is no power flow."""

    first: Floats
    second: Floats
    objective: Floats
    penalized: Floats  # with the fixed penalties, if there are any
    violated: Floats  # 1 where a limit is exceeded, else 0


class Plane:
    """The two controls of a problem. The unit with the widest range takes the balance, and is not counted."""

    def __init__(self, network: Network, start: Result) -> None:
        self._network, self._all = network, opfcore.Sensitivity(start).controls
        movable = [control for control in self._all if control.low < control.high]
        units = [control for control in movable if control.kind == "power"]
        self._slack = max(units, key=lambda unit: unit.high - unit.low, default=None)
        others = tuple(control for control in movable if control is not self._slack)
        drawable = len(others) == 2 and all(np.isfinite([axis.low, axis.high]).all() for axis in others)
        self.axes = others if drawable and self._slack else ()

    def surface(self, penalty: Penalty, minimized_losses: bool) -> Surface:
        first, second = (np.linspace(axis.low, axis.high, GRID) for axis in self.axes)
        layers = np.full((3, GRID, GRID), np.nan)
        for row, column in np.ndindex(GRID, GRID):
            network = self._at(float(first[column]), float(second[row]))
            flow = opfcore.power_flow(network, share_imbalance=True)
            if flow.status == "solved":
                value = flow.losses_mw if minimized_losses else flow.cost
                paid = _fixed_penalties(network, flow, penalty) * (
                    network.base_mva if minimized_losses else 1
                )
                layers[:, row, column] = value, value + paid, bool(flow.violations)
        return Surface(first, second, *layers)

    def _at(self, *values: float) -> Network:
        """The network with its controls as at the start, but for the two."""
        network, chosen = self._network, dict(zip(self.axes, values, strict=True))
        buses, gens, branches = network.buses, network.gens, network.branches
        kind = np.where(buses.kind == BusKind.GENERATOR, BusKind.LOAD, buses.kind)
        p_min, p_max, q, vm = np.array([gens.p_min_mw, gens.p_max_mw, gens.q_mvar, gens.vm_pu])
        b_shunt = buses.b_shunt_mvar.copy()
        tap, shift = branches.tap.copy(), branches.shift_deg.copy()
        for control in self._all:
            value, row = chosen.get(control, control.value), control.element_id - 1
            if control.kind == "voltage":
                vm[gens.bus == control.element_id] = value
                kind[(buses.id == control.element_id) & (kind == BusKind.LOAD)] = BusKind.GENERATOR
            elif control.kind == "shunt":
                b_shunt[buses.id == control.element_id] += value
            elif control.kind != "power":
                {"reactive": q, "tap": tap, "shift": shift}[control.kind][row] = value
            elif control is not self._slack:
                p_min[row] = p_max[row] = value
        return replace(
            network,
            buses=replace(buses, kind=kind, b_shunt_mvar=b_shunt),
            gens=replace(gens, p_min_mw=p_min, p_max_mw=p_max, q_mvar=q, vm_pu=vm),
            branches=replace(branches, tap=tap, shift_deg=shift),
        )


def _fixed_penalties(network: Network, flow: Result, penalty: Penalty) -> float:
    if penalty.mode != "fixed":
        return 0.0
    limits = [each for each in flow.violations if each.kind in LIMIT_KINDS]
    factors = {each.kind: getattr(penalty, LIMIT_KINDS[each.kind].name, None) or 0.0 for each in limits}
    return sum(factors[each.kind] * per_unit_excess(network, each) ** 2 for each in limits)
