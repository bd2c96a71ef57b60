"""Which elements are connected and energized, and where each island's slack is."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import coo_array, csr_array
from scipy.sparse.csgraph import connected_components

from opfcore.arrays import Bools, Ints
from opfcore.model.injections import Roles
from opfcore.model.limits import Element
from opfcore.model.network import BusKind, Network, SwitchPlace

# Per unit. Across a line with no more impedance, setpoints that differ by 0.001 drive 100 per unit.
JUMPER_Z = 1e-5


@dataclass(frozen=True, eq=False)
class Topology:
    """Indices are 0-based rows of the network's tables."""

    gen_bus: Ints
    from_bus: Ints
    to_bus: Ints
    island: Ints  # of each bus, from 0; -1 where nothing that forms a grid reaches it
    node: Ints | None  # of each bus: one number for those that jumpers join; None if there are no jumpers
    part: Ints  # of each bus: one number for those that closed branches join, energized or not
    could_form: Bools  # of each generator: it forms a grid, unless it is a condenser with no supply
    live_bus: Bools
    live_gen: Bools  # in service, at a live bus; a converter only with its line
    live_branch: Bools  # in service and closed at both ends, between live buses
    live_dc_line: Bools
    live_interface: Bools  # it has a live branch
    interface_signs: csr_array | None  # a row for each interface, with 1 or -1 at each of its live branches
    stubs: Ints  # the live ends of branches that are open at the other; from ends count first
    # Of each generator that is live:
    source: Bools  # its reactive power is not tied to its real power
    forms_grid: Bools
    holds_voltage: Bools  # or else its reactive power
    reference: Ints  # for each island, the bus that keeps its angle
    slack_bus: Bools  # the file's slack buses that have a unit, and a stand-in where an island has none

    @classmethod
    def of(cls, network: Network) -> "Topology":
        buses, gens, branches = network.buses, network.gens, network.branches
        count, roles = len(buses), Roles.of(gens)
        rows = buses.rows(np.concatenate([gens.bus, branches.from_bus, branches.to_bus]))
        gen_bus, ends = rows[: len(gens)], rows[len(gens) :].reshape(2, -1)
        connected = buses.kind != BusKind.ISOLATED
        switched_in = _closed_ends(network)
        attached = switched_in & connected[ends] & branches.in_service
        closed = attached[0] & attached[1]
        _, part = _components(count, ends[:, closed])

        forms_grid = roles.forms_grid & gens.in_service & connected[gen_bus]
        energized = _energized(network, gen_bus, forms_grid, part)
        live_bus = energized[part]
        could_form, forms_grid = forms_grid, forms_grid & live_bus[gen_bus]
        island = np.where(live_bus, np.cumsum(energized)[part] - 1, -1)
        live_branch = closed & live_bus[ends[0]]
        live_dc_line, live_gen = _live_dc_lines(network, live_bus, gens.in_service & live_bus[gen_bus])
        reference, slack_bus = _slack(network, gen_bus, forms_grid, island)
        # A slack bus keeps its voltage, whatever its units say.
        holds = roles.holds_voltage & live_gen
        holds |= forms_grid & (slack_bus & (np.bincount(gen_bus[holds], minlength=count) == 0))[gen_bus]
        jumpers = live_branch & _is_jumper(network)
        signs = _interface_signs(network, live_branch)
        return cls(
            gen_bus=gen_bus,
            from_bus=ends[0],
            to_bus=ends[1],
            island=island,
            node=_components(count, ends[:, jumpers])[1] if jumpers.any() else None,
            part=part,
            could_form=could_form,
            live_bus=live_bus,
            live_gen=live_gen,
            live_branch=live_branch,
            live_dc_line=live_dc_line,
            live_interface=np.empty(0, dtype=bool) if signs is None else np.diff(signs.indptr) > 0,
            interface_signs=signs,
            stubs=np.flatnonzero(attached & ~switched_in[::-1] & live_bus[ends]),
            source=live_gen & ~roles.keeps_power_factor,
            forms_grid=forms_grid,
            holds_voltage=holds,
            reference=reference,
            slack_bus=slack_bus,
        )

    @property
    def balances(self) -> Bools:
        """The generators that take a slack bus's balance."""
        return self.forms_grid & self.slack_bus[self.gen_bus]

    @property
    def stub_bus(self) -> Ints:
        return np.concatenate([self.from_bus, self.to_bus])[self.stubs]

    def live(self, element: Element) -> Bools:
        return getattr(self, f"live_{element}")

    def slack_changes(self, network: Network) -> bool:
        """Whether this network's capacities make another bus a slack, or other islands energized."""
        has_idle = (self.could_form != self.forms_grid).any()
        if not has_idle and (network.buses.kind[self.reference] == BusKind.SLACK).all():
            return False
        if (_energized(network, self.gen_bus, self.could_form, self.part)[self.part] != self.live_bus).any():
            return True
        return bool((_slack(network, self.gen_bus, self.forms_grid, self.island)[0] != self.reference).any())


def jumpers_differ(old: Network, new: Network) -> bool:
    """A branch that is given a ratio or a shift is no jumper any more."""
    return not np.array_equal(_is_jumper(old), _is_jumper(new))


def _components(count: int, ends: Ints) -> tuple[int, Ints]:
    graph = coo_array((np.ones(ends.shape[1]), (ends[0], ends[1])), shape=(count, count))
    return connected_components(graph, directed=False)


def _energized(network: Network, gen_bus: Ints, units: Bools, part: Ints) -> Bools:
    """Of each part. A unit that can give no real power is a condenser, which runs down without a supply.

    A DC line may be that supply. A slack bus always is one: files for power flows often leave its Pmax at 0.
    """
    buses, is_supplied = network.buses, np.zeros(part.max() + 1, dtype=bool)
    if (lines := network.dc_lines) is not None:
        ends = buses.rows(np.concatenate([lines.from_bus, lines.to_bus])).reshape(2, -1)
        is_supplied[part[ends if lines.in_service is None else ends[:, lines.in_service]]] = True
    runs = (network.gens.p_max_mw > 0) | (buses.kind[gen_bus] == BusKind.SLACK) | is_supplied[part[gen_bus]]
    return np.bincount(part[gen_bus[units & runs]], minlength=len(is_supplied)) > 0


def _closed_ends(network: Network) -> Bools:
    """A row for the branches' from ends, and one for their to ends."""
    closed = np.ones((2, len(network.branches)), dtype=bool)
    if (switches := network.switches) is not None:
        opened = ~switches.closed & (switches.place != SwitchPlace.WHOLE)
        closed[switches.place[opened] - SwitchPlace.FROM_END, switches.branch[opened] - 1] = False
    return closed


def _is_jumper(network: Network) -> Bools:
    branches = network.branches
    short = np.maximum(np.abs(branches.r_pu), np.abs(branches.x_pu)) <= JUMPER_Z * (
        1 + 1e-9
    )  # whatever the rounding
    if branches.is_jumper is not None:
        short |= branches.is_jumper
    return short & ~branches.is_transformer & (branches.tap == 1) & (branches.shift_deg == 0)


def _live_dc_lines(network: Network, live_bus: Bools, live_gen: Bools) -> tuple[Bools, Bools]:
    """The live lines, and the live generators without the converters of the other lines."""
    if (lines := network.dc_lines) is None:
        return np.empty(0, dtype=bool), live_gen
    live = live_bus[network.buses.rows(lines.from_bus)] & live_bus[network.buses.rows(lines.to_bus)]
    if lines.in_service is not None:
        live &= lines.in_service
    for ids in (lines.from_gen, lines.to_gen):
        if ids is not None:
            live_gen[ids[~live & (ids > 0)] - 1] = False
    return live, live_gen


def _interface_signs(network: Network, live_branch: Bools) -> csr_array | None:
    if not network.interfaces:
        return None
    terms = np.array(
        [(row, branch) for row, each in enumerate(network.interfaces) for branch in each.branches]
    )
    rows, branches = terms[live_branch[np.abs(terms[:, 1]) - 1]].T
    shape = len(network.interfaces), len(live_branch)
    return csr_array((1.0 * np.sign(branches), (rows, np.abs(branches) - 1)), shape=shape)


def _slack(network: Network, gen_bus: Ints, units: Bools, island: Ints) -> tuple[Ints, Bools]:
    """An island's reference is its first slack bus with a unit; failing that, its bus with most capacity."""
    candidates, slack = np.unique(gen_bus[units]), np.zeros(len(island), dtype=bool)
    slack[candidates] = declared = network.buses.kind[candidates] == BusKind.SLACK
    capacity = np.bincount(gen_bus[units], network.gens.p_max_mw[units], len(island))[candidates]
    ranked = candidates[np.lexsort((np.where(declared, 0, -capacity), ~declared))]
    reference = ranked[np.unique(island[ranked], return_index=True)[1]]
    slack[reference] = True
    return reference, slack
