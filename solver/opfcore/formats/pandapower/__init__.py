"""Reads the JSON that pandapower 2 and 3 save, with the models of its power flow.

Only the tables are read, as plain data. The classes that the file names are never loaded.
"""

import math

from opfcore.formats.assembly import Assembly, ElementError
from opfcore.formats.draft import Draft, some
from opfcore.formats.pandapower import buses, units
from opfcore.formats.pandapower.branches import add_branches
from opfcore.formats.pandapower.tables import Net, parse

_BASE_RANGE_MVA = (0.01, 100.0)
# Options of pandapower's power flow that change the answer, with the values that are assumed here.
_OPTIONS = {
    "calculate_voltage_angles": (True, "auto"),
    "consider_line_temperature": (False,),
    "distributed_slack": (False,),
    "enforce_p_lims": (False,),
    "enforce_q_lims": (False,),
    "neglect_open_switch_branches": (False,),
    "switch_rx_ratio": (2,),
    "tdpf": (False,),
    "trafo3w_losses": ("hv",),
    "voltage_depend_loads": (True,),
}
_NOT_ELECTRICAL = ("res_", "_", "measurement", "group", "bus_geodata", "line_geodata", "bus_dc")


def read(text: str, source: str, name: str) -> Draft:
    net = parse(text, source)
    assembly = Assembly(_base_mva(net))
    buses.add_buses(assembly, net)
    buses.add_demand(assembly, net)
    add_branches(assembly, net)
    units.add_units(assembly, net)
    _refuse_the_rest(assembly, net)
    ignored = [key for key, assumed in _OPTIONS.items() if net.options.get(key, assumed[0]) not in assumed]
    return assembly.draft(name, [f"these user_pf_options are ignored: {some(ignored)}"] if ignored else [])


def _base_mva(net: Net) -> float:
    """A power of ten near the network's size, since tolerances are in per unit.

    The file's own base says nothing: it is 1 MVA by default, for a street as for a continent.
    """
    powers = [row.values.get("p_mw") for table in ("load", "gen", "sgen") for row in net.rows(table)]
    total = sum(abs(power) for power in powers if isinstance(power, int | float) and abs(power) < 1e12)
    low, high = _BASE_RANGE_MVA
    return 10.0 ** math.floor(math.log10(min(max(total or 1.0, low), high)))


def _refuse_the_rest(assembly: Assembly, net: Net) -> None:
    """Any table that was not read, if its rows connect to a bus."""
    for table in net.unread():
        for row in () if table.startswith(_NOT_ELECTRICAL) else net.rows(table):
            with row.blamed(assembly):
                is_connected = any("bus" in column.split("_") for column in row.values)
                if table == "controller" and row.in_service:
                    assembly.note("controllers are not run")
                elif is_connected and "in_service" in row.values and row.in_service:
                    raise ElementError("is in service, and cannot be represented")
