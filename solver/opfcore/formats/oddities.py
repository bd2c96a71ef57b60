"""Says how a solve will treat what is unusual in a network, but is no contradiction."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import compress

import numpy as np

from opfcore.formats.draft import MAX_NAMED, counted, some
from opfcore.grid.circuit import COUPLER_Z, RATED_COUPLER_X
from opfcore.grid.topology import Topology
from opfcore.grid.voltage_control import VoltageControl
from opfcore.model.capability import is_convex
from opfcore.model.live_fields import LIVE_FIELDS
from opfcore.model.network import BusKind, Network
from opfcore.model.network_checks import contradictions
from opfcore.model.working_network import working_base, working_network

SETPOINT_ROUNDING_PU = 1e-4  # voltage setpoints that differ by less are the same one, rounded


def oddities(network: Network) -> list[str]:
    """Warnings on the network's shape. Every bus that an element names must exist."""
    if 0 < network.base_mva < np.inf:
        with np.errstate(all="ignore"):
            network = working_network(network, working_base(network))
    topology = Topology.of(network)
    return [
        *_islands(network, topology),
        *_slacks(network, topology),
        *_setpoints(network, topology),
        *_links(network, topology),
    ]


def dormant_contradictions(network: Network) -> list[str]:
    """For a sound network, warnings on what could not be put in service as it stands."""
    gens, branches = network.gens, network.branches
    if gens.in_service.all() and branches.in_service.all():
        return []
    gens = replace(gens, in_service=np.ones_like(gens.in_service))
    branches = replace(branches, in_service=np.ones_like(branches.in_service))
    found = [finding.text for finding in contradictions(replace(network, gens=gens, branches=branches))]
    warnings = [f"{text}; it is out of service, and cannot be put in service" for text in found[:MAX_NAMED]]
    if more := found[MAX_NAMED:]:
        warnings.append(f"elements that are out of service have {len(more):,} more such contradictions")
    return warnings


def _islands(network: Network, topology: Topology) -> Iterator[str]:
    buses = network.buses
    if not topology.live_bus.any():
        yield "no generator is in service, so no bus is energized"
        return
    if len(topology.reference) > 1:
        slacks = counted("bus", buses.id[topology.reference])
        yield f"the network is in {len(topology.reference)} islands, which balance on their own at {slacks}"
    isolated = buses.kind == BusKind.ISOLATED
    if (dead := ~topology.live_bus & ~isolated).any():
        load = buses.p_load_mw[dead].clip(min=0).sum()
        lost = f", and {load:.6g} MW of load is not served" if load else ""
        yield f"{counted('bus', buses.id[dead])}: no generator in service is connected{lost}"
    ends = np.concatenate([topology.from_bus, topology.to_bus, topology.gen_bus])
    in_use = (buses.p_load_mw != 0) | (buses.q_load_mvar != 0)
    in_use[ends[np.concatenate([*[network.branches.in_service] * 2, network.gens.in_service])]] = True
    if (dropped := isolated & in_use).any():
        which = counted("bus", buses.id[dropped])
        yield f"{which}: marked as isolated, so the load, units and branches there are left out"


def _slacks(network: Network, topology: Topology) -> Iterator[str]:
    buses = network.buses
    declared = buses.kind == BusKind.SLACK
    if (idle := declared & ~topology.slack_bus).any():
        yield f"slack {counted('bus', buses.id[idle])}: no unit is in service there"
    if (stand_in := topology.slack_bus & ~declared).any():
        which = counted("bus", buses.id[stand_in])
        yield f"{which}: made the slack, for having the most capacity where no slack bus has a unit"
    slacks = np.flatnonzero(topology.slack_bus)
    shared = slacks[np.bincount(topology.island[slacks])[topology.island[slacks]] > 1]
    if len(shared):
        yield (
            f"{counted('bus', buses.id[shared])} are slack buses that share an island: a power flow holds "
            "the angle of each, and an optimization only that of the first"
        )


def _setpoints(network: Network, topology: Topology) -> Iterator[str]:
    buses, gens, branches = network.buses, network.gens, network.branches
    holds = topology.holds_voltage & ((buses.kind != BusKind.LOAD) | topology.slack_bus)[topology.gen_bus]
    control = VoltageControl.of(network, topology, holds)
    if (overruled := holds & ~control.heard).any():
        which = counted("generator", np.flatnonzero(overruled) + 1)
        yield f"{which}: a unit at the same node regulates another bus, and all there follow that one"
    lowest, highest = np.full(len(buses), np.inf), np.full(len(buses), -np.inf)
    np.minimum.at(lowest, control.pilot[control.heard], gens.vm_pu[control.heard])
    np.maximum.at(highest, control.pilot[control.heard], gens.vm_pu[control.heard])
    if bent := [row + 1 for row, points in enumerate(gens.capability or ()) if not is_convex(points)]:
        yield f"{counted('generator', bent)}: only a convex part of the capability curve is used"
    if (split := highest > lowest + SETPOINT_ROUNDING_PU).any():
        which = counted("bus", buses.id[split])
        yield f"{which}: the units there differ in their voltage setpoint; a power flow takes the last one's"
    if (coupler := topology.live_branch & (np.hypot(branches.r_pu, branches.x_pu) <= COUPLER_Z)).any():
        which = counted("branch", np.flatnonzero(coupler) + 1)
        reactance = f"{RATED_COUPLER_X:g} pu on {network.base_mva:g} MVA"
        yield f"{which}: zero impedance, or nearly, gets a reactance of at most {reactance}"


def _links(network: Network, topology: Topology) -> Iterator[str]:
    if (lines := network.dc_lines) is not None:
        columns = zip(lines.from_bus, lines.to_bus, lines.p_from_mw, strict=True)
        listed = [
            f"{power:g} MW from bus {sending} to bus {receiving}" for sending, receiving, power in columns
        ]
        running, is_on = topology.live_dc_line, LIVE_FIELDS["dc_in_service"].of(network)
        low, high = (LIVE_FIELDS[name].of(network) for name in ("dc_p_min_mw", "dc_p_max_mw"))
        for these, text in (
            (is_on, "DC lines are held at their schedule: {}; [[dc_line]] makes one a control"),
            (is_on & ~running, "a DC line carries nothing while no generator energizes one of its ends: {}"),
            (
                running & ((lines.p_from_mw < low) | (lines.p_from_mw > high)),
                "an optimization brings a DC line's schedule within its range: {}",
            ),
        ):
            if these.any():
                yield text.format(some(list(compress(listed, these))))
