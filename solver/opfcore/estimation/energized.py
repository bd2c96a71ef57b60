"""The network at the reported positions of its breakers and devices, in the kernels' order."""

from dataclasses import dataclass, replace

import numpy as np

from opfcore.arrays import Bools, Floats
from opfcore.errors import InputError
from opfcore.estimation.equations import TwoPorts
from opfcore.estimation.meters import TABLES, Key, id_of
from opfcore.grid.circuit import Circuit
from opfcore.grid.flat_start import flat_start
from opfcore.grid.topology import Topology
from opfcore.linalg.ordering import Ordering, order_buses
from opfcore.model.network import Network, SwitchPlace
from opfcore.model.network_checks import require_sound

PLAIN_START = 0.5  # radians or per unit: shifts and taps within this need no fitted start


@dataclass(frozen=True, eq=False)
class Energized:
    network: Network
    topology: Topology
    order: Ordering
    circuit: Circuit
    ports: TwoPorts

    @classmethod
    def of(cls, network: Network, last: "Energized | None" = None) -> "Energized":
        """With `last`, the network has the same elements as that one's."""
        if last is None or any(
            a is not b for a, b in zip(*map(_states, (network, last.network)), strict=True)
        ):
            require_sound(network)
            topology = Topology.of(network)
        else:
            topology = last.topology
        order = last.order if last else order_buses(len(network.buses), topology.from_bus, topology.to_bus)
        circuit, ports = Circuit.of(network, topology), np.empty((len(network.branches), 4), dtype=complex)
        series, turned = circuit.series.conj(), np.exp(-1j * circuit.shift) / circuit.tap
        ports[:, 0] = (series + circuit.y_from.conj()) / circuit.tap**2
        ports[:, 1], ports[:, 2] = -series * turned, -series * turned.conj()
        ports[:, 3] = series + circuit.y_to.conj()
        ports[~topology.live_branch] = 0
        shunt = circuit.y_bus.conj()
        if len(topology.stubs):  # so that a meter at the live end reads the charging
            at_to, row = np.divmod(topology.stubs, len(ports))
            ports[row, 3 * at_to] = circuit.y_stub.conj()
            np.subtract.at(shunt, topology.stub_bus, circuit.y_stub.conj())
        buses, pivots = order.bus_row, order.pattern.start[:-1]
        arrays = ports.take(order.branch_row, axis=0), shunt[buses], topology.live_bus[buses]
        return cls(network, topology, order, circuit, TwoPorts(order.ends, order.slot, pivots, *arrays))

    def flat_start(self) -> Floats:
        """A row (angle, V, 0, 0) for each bus."""
        topology, circuit, rows = self.topology, self.circuit, self.order.bus_row
        angles = np.append(np.radians(self.network.buses.va_deg[topology.reference]), 0.0)
        state, live = np.zeros((len(rows), 4)), topology.live_branch
        state[:, 0], state[:, 1] = angles[topology.island[rows]], 1.0
        if (live & ((np.abs(circuit.shift) > PLAIN_START) | (np.abs(circuit.tap - 1) > PLAIN_START))).any():
            weights = np.zeros((2, len(rows)))
            weights[:, self.order.bus_place[topology.reference]] = 1.0
            circuit = replace(
                circuit, tap=np.where(live, circuit.tap, 1), shift=np.where(live, circuit.shift, 0)
            )
            state[:, 0], state[:, 1] = flat_start(self.order, circuit, weights, state[:, :2].T)
        state[~self.ports.live] = 0.0
        return state

    def case_start(self) -> Floats:
        buses, state = self.network.buses, np.zeros((len(self.network.buses), 4))
        state[:, 0], state[:, 1] = np.radians(buses.va_deg), np.where(buses.vm_pu > 0, buses.vm_pu, 1.0)
        return state[self.order.bus_row] * self.ports.live[:, None]


def positioned(case: Network, last: Network, positions: dict[Key, Floats]) -> Network:
    """The case with these exact readings. What is as it was in `last` keeps its identity."""
    network = case
    # A switch that is a whole branch has the last word on it.
    for key, column in sorted(positions.items(), key=lambda item: item[0][0] == "switch"):
        (element, name), absent = key, np.isnan(column)
        if (table := getattr(network, TABLES[element])) is None:
            continue
        is_state = name in ("in_service", "closed")
        valid = (
            (column == 0) | (column == 1)
            if is_state
            else np.isfinite(column) & ((column > 0) | (name != "tap"))
        )
        if not (valid := valid | absent).all():
            row = int(valid.argmin())
            raise InputError(f"{name} of {element} {id_of(case, element, row)} cannot be {column[row]:g}")
        if element == "shunt":
            name, column = "b_shunt_mvar", table.b_shunt_mvar + column
        old = getattr(table, name)
        new = np.where(absent, True if old is None else old, column != 0 if is_state else column)
        network = _with(network, last, TABLES[element], name, new)
        if element == "switch":
            whole, in_service = (
                (table.place == SwitchPlace.WHOLE) & ~absent,
                network.branches.in_service.copy(),
            )
            in_service[table.branch[whole] - 1] = new[whole]
            network = _with(network, last, "branches", "in_service", in_service)
    return network


def is_closed(network: Network) -> Bools:
    """Of each branch: it is in service, and so are the switches at its ends."""
    closed = network.branches.in_service.copy()
    if (switches := network.switches) is not None:
        closed[switches.branch[~switches.closed & (switches.place != SwitchPlace.WHOLE)] - 1] = False
    return closed


def switched(network: Network, last: Network, states: dict[int, bool]) -> Network:
    """With the branches of these rows closed or open."""
    if not states:
        return network
    in_service = network.branches.in_service.copy()
    in_service[list(states)] = list(states.values())
    if (switches := network.switches) is not None:
        closing = np.isin(switches.branch - 1, [row for row, closed in states.items() if closed])
        network = _with(network, last, "switches", "closed", switches.closed | closing)
    return _with(network, last, "branches", "in_service", in_service)


def _with(network: Network, last: Network, table: str, name: str, column: np.ndarray) -> Network:
    if np.array_equal(old := getattr(getattr(last, table), name), column):
        column = old
    return replace(network, **{table: replace(getattr(network, table), **{name: column})})


def _states(network: Network) -> tuple[Bools | None, ...]:
    lines, switches = network.dc_lines, network.switches
    optional = (None if lines is None else lines.in_service), (None if switches is None else switches.closed)
    return network.gens.in_service, network.branches.in_service, *optional
