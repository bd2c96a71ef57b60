"""pypowsybl's example networks as files, and its power flow as the judge of ours."""

import zipfile

import numpy as np
import pandas
import pypowsybl

import opfcore

ENDINGS = {
    "XIIDM": "xiidm",
    "JIIDM": "jiidm",
    "BIIDM": "biidm",
    "CGMES": "zip",
    "UCTE": "uct",
    "PSS/E": "rawx",
}
OPTIONS = {
    "PSS/E": {"psse.export.raw-format": "false", "psse.export.update": "false"},
    "UCTE": {"ucte.export.naming-strategy": "Counter"},
}


def example(name):
    return getattr(pypowsybl.network, f"create_{name}")()


def members(network, form):
    archive = zipfile.ZipFile(network.save_to_binary_buffer(form, OPTIONS.get(form, {})))
    return {name: archive.read(name) for name in archive.namelist()}


def export(network, form, folder):
    path = folder / f"grid.{ENDINGS[form]}"
    if form == "CGMES":
        path.write_bytes(network.save_to_binary_buffer(form).getvalue())
    else:
        path.write_bytes(*members(network, form).values())
    return path


def difference(path):
    """The worst difference in complex voltage, in pu, at any generator, or any load that one reaches."""
    ours = opfcore.read_case(path)
    theirs = pypowsybl.network.load(path, {"psse.import.ignore-node-breaker-topology": "true"})
    units = theirs.get_generators()
    slacks = np.flatnonzero(
        np.isin(ours.gens.bus, ours.buses.id[ours.buses.kind == 3]) & ours.gens.in_service
    )
    slacks = slacks[slacks < len(units)]
    parameters = pypowsybl.loadflow.Parameters(
        distributed_slack=False,
        use_reactive_limits=False,
        read_slack_bus=False,
        hvdc_ac_emulation=False,
        voltage_init_mode=pypowsybl.loadflow.VoltageInitMode.DC_VALUES,
        component_mode=pypowsybl.loadflow.ComponentMode.ALL_CONNECTED,
        provider_parameters={
            "slackBusSelectionMode": "NAME",
            "slackBusesIds": ",".join(dict.fromkeys(units.bus_id.iloc[slacks])),
            "newtonRaphsonConvEpsPerEq": "1e-10",
        },
    )
    assert pypowsybl.loadflow.run_ac(theirs, parameters)[0].status.name == "CONVERGED"
    flow, buses = opfcore.power_flow(ours), theirs.get_buses()
    assert flow.status != "failed"
    at = pandas.concat([units.bus_id, theirs.get_loads().bus_id])
    numbers = np.concatenate([ours.gens.bus[: len(units)], folded_loads(ours, len(at) - len(units))])
    rows, buses = ours.buses.rows(numbers)[at != ""], buses.loc[at[at != ""]]
    expected = (buses.v_mag * np.exp(1j * np.radians(buses.v_angle))).to_numpy() / ours.buses.base_kv[rows]
    found = flow.buses.vm_pu[rows] * np.exp(1j * np.radians(flow.buses.va_deg[rows]))
    for island in set(buses.synchronous_component):
        here = (buses.synchronous_component == island).to_numpy()
        found[here] *= np.exp(1j * (np.angle(expected[here][0]) - np.angle(found[here][0])))
    has_unit = buses.synchronous_component.isin(buses.synchronous_component[: (units.bus_id != "").sum()])
    return np.nanmax(np.abs(found - expected)[has_unit])


def folded_loads(network, count):
    loads = network.loads
    return loads.bus[[not name.startswith("fictitious") for name in loads.name]][:count] if count else []
