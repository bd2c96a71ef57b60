"""What a plant would do with a result: PYPOWER's power flow, with exciters that saturate."""

import warnings
from dataclasses import replace

import numpy as np
from pypower import idx_bus, idx_gen
from pypower.runpf import runpf

from opfcore import BusKind
from peers.islands import bus_rows, find_islands
from peers.misses import IMBALANCES, as_admitted
from peers.pypower import QUIET, to_pypower

_SATURATED_MVAR = 1e-3


def plant_state(network, result):
    """Each bus's voltage at the result's setpoints, less the load that it names; None if there is no flow.

    A bus whose units pass their reactive limits holds those and not its voltage. It is switched here, since
    PYPOWER's own switching fails when it meets the slack.
    """
    served = as_admitted(network, [each for each in result.violations if each.kind in IMBALANCES])
    gens = replace(network.gens, p_mw=result.gens.p_mw, q_mvar=result.gens.q_mvar, vm_pu=result.gens.vm_pu)
    case, islands = to_pypower(replace(served, gens=gens)), find_islands(network)
    bus, at = case["bus"], bus_rows(network, gens.bus)
    bus[:, idx_bus.VM] = np.where(islands.live_bus, result.buses.vm_pu, 1.0)
    bus[:, idx_bus.VA] = result.buses.va_deg

    def at_buses(column):
        return np.bincount(at, np.where(islands.live_gen, column, 0), len(bus))

    while True:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            solved, converged = runpf(case, QUIET)
        if not converged:
            return None
        q, kind = at_buses(solved["gen"][:, idx_gen.QG]), bus[:, idx_bus.BUS_TYPE]
        above, below = q - at_buses(gens.q_max_mvar), at_buses(gens.q_min_mvar) - q
        saturated = (np.maximum(above, below) > _SATURATED_MVAR) & (kind != BusKind.LOAD) & islands.live_bus
        if not saturated.any():
            return solved["bus"][:, idx_bus.VM] * islands.live_bus
        limit = np.where(above[at] > 0, gens.q_max_mvar, gens.q_min_mvar)
        case["gen"][:, idx_gen.QG] = np.where(saturated[at], limit, case["gen"][:, idx_gen.QG])
        loses_slack, kind[saturated] = (kind[saturated] == BusKind.SLACK).any(), BusKind.LOAD
        if loses_slack:
            if not (kind == BusKind.GENERATOR).any():
                return None
            kind[np.argmax(kind == BusKind.GENERATOR)] = BusKind.SLACK
