"""The network and its devices in elimination order."""

import numpy as np

from opfcore.grid.devices import DeviceKind
from opfcore.linalg.ordering import Ordering
from opfcore.model.limits import OVERLOAD
from opfcore.opf.newton.layout import DeviceArrays, GridArrays
from opfcore.problem.problem import Problem


def grid_arrays(problem: Problem, order: Ordering) -> GridArrays:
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
        on_current=problem.settings.ratings == "current",
    )


def device_arrays(problem: Problem, order: Ordering) -> DeviceArrays:
    kind, row = problem.devices.kind, problem.devices.row
    taps, shifters, shunts = (np.flatnonzero(kind == each) for each in DeviceKind)
    place = np.concatenate([order.branch_place[row[kind != DeviceKind.SHUNT]], order.bus_place[row[shunts]]])
    tap_on, partner = np.full(len(order.slot), -1), np.full(len(kind), -1)
    tap_on[row[taps]] = taps
    partner[shifters] = tap_on[row[shifters]]
    return DeviceArrays(kind, place.astype(np.uint32), partner)
