"""Zeros that stand for "none". Exporters write them, in any format, where their source had no value."""

from dataclasses import replace

import numpy as np

from opfcore.formats.draft import counted
from opfcore.model.network import Network

USUAL_VOLTAGE_BAND_PU = (0.9, 1.1)  # without any band, an optimum would raise voltages without end


def without_placeholders(network: Network) -> Network:
    return _without_zero_limits(network) if len(network.buses) else network


def _without_zero_limits(network: Network) -> Network:
    """A unit's bus needs some ceiling, since its voltage is a setpoint."""
    buses, gens, usual = network.buses, network.gens, USUAL_VOLTAGE_BAND_PU[1]
    if not (unset := buses.vm_max_pu == 0).any():
        return network
    rows, ceiling = buses.rows(gens.bus), np.full(len(buses), -np.inf)
    np.fmax.at(ceiling, rows[rows >= 0], np.fmax(gens.vm_pu[rows >= 0], usual))
    ceiling = np.where(ceiling > 0, np.fmax(ceiling, buses.vm_min_pu), np.inf)
    warning = (
        f"{counted('bus', buses.id[unset])}: Vmax is 0, which is read as no limit; "
        f"at a unit it is {usual} pu, or the unit's setpoint if that is higher"
    )
    buses = replace(buses, vm_max_pu=np.where(unset, ceiling, buses.vm_max_pu))
    return replace(network, buses=buses, warnings=(*network.warnings, warning))
