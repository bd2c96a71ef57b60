"""The state estimators of power-grid-model and pandapower, on opfd's readings of a plain network."""

import numpy as np
import power_grid_model as pgm

import opfcore

VOLTS = 1e5  # at every node, so that per unit carries over


def injections(network, readings):
    """Each bus's P and Q with their standard deviations, and whether it has a load or a unit."""
    gens, count, meters = network.gens, len(network.buses), opfcore.Meters()
    rows, out = network.buses.rows(gens.bus[gens.in_service]), []
    for name in ("p_mw", "q_mvar"):
        load, gen = readings["load", name], readings["gen", name][gens.in_service]
        variance = np.nan_to_num(meters.sigma(name, load) ** 2)
        variance += np.bincount(rows, meters.sigma(name, gen) ** 2, count)
        out += [np.bincount(rows, gen, count) - np.nan_to_num(load), np.sqrt(variance)]
    return *out, out[1] != 0


def power_grid_model_input(network, readings):
    buses, branches, meters, data = network.buses, network.branches, opfcore.Meters(), {}
    ohms, nodes = VOLTS**2 / (1e6 * network.base_mva), np.arange(len(buses))

    def add(kind, **columns):
        first, count = sum(map(len, data.values())), np.broadcast(*columns.values()).size
        table = pgm.initialize_array("input", kind, count)
        for name, column in {"id": first + np.arange(count), **columns}.items():
            table[name] = column
        data[kind] = np.concatenate([data[kind], table]) if kind in data else table
        return table["id"]

    def add_powers(objects, terminal, p, p_sigma, q, q_sigma, read):
        powers = {"p_measured": p, "p_sigma": p_sigma, "q_measured": q, "q_sigma": q_sigma}
        powers = {name: 1e6 * column[read] for name, column in powers.items()}
        add("sym_power_sensor", measured_object=objects[read], measured_terminal_type=terminal, **powers)

    add("node", u_rated=np.full(len(buses), VOLTS))
    lines = add(
        "generic_branch",
        from_node=buses.rows(branches.from_bus), to_node=buses.rows(branches.to_bus),
        from_status=branches.in_service, to_status=branches.in_service,
        r1=branches.r_pu * ohms, x1=branches.x_pu * ohms, g1=0, b1=branches.b_pu / ohms,
        k=branches.tap, theta=np.radians(branches.shift_deg),
    )  # fmt: skip
    has = (buses.g_shunt_mw != 0) | (buses.b_shunt_mvar != 0)
    g, b = (1e6 * column[has] / VOLTS**2 for column in (buses.g_shunt_mw, buses.b_shunt_mvar))
    add("shunt", node=nodes[has], status=1, g1=g, b1=b)
    add("source", node=nodes[buses.kind == opfcore.BusKind.SLACK], status=1, u_ref=1)
    *powers, injects = injections(network, readings)
    add("sym_load", node=nodes[injects], status=1, type=0)
    add_powers(nodes, pgm.MeasuredTerminalType.node, *powers, injects & ~np.isnan(powers[0]))
    read = ~np.isnan(vm := readings["bus", "vm_pu"])
    add(
        "sym_voltage_sensor",
        measured_object=nodes[read],
        u_measured=VOLTS * vm[read],
        u_sigma=VOLTS * meters.vm_pu,
    )
    for end in ("from", "to"):
        if (f := f"p_{end}_mw") in dict.fromkeys(name for _, name in readings):
            p, q = readings["branch", f], readings["branch", f"q_{end}_mvar"]
            terminal = pgm.MeasuredTerminalType[f"branch_{end}"]
            add_powers(lines, terminal, p, meters.sigma(f, p), q, meters.sigma(f, q), ~np.isnan(p))
    return data


def power_grid_model(model, method="newton_raphson", tolerance=1e-10):
    """Magnitudes, and angles from the slack's. `model` is a `PowerGridModel`, or its input."""
    model = pgm.PowerGridModel(model) if isinstance(model, dict) else model
    options = {"calculation_method": method, "error_tolerance": tolerance, "max_iterations": 100}
    nodes = model.calculate_state_estimation(**options)["node"]
    return nodes["u_pu"], nodes["u_angle"]


def pandapower(net, network, readings):
    """`network` is opfd's reading of `net`: its buses in order, and its lines and then its transformers."""
    import pandapower as pp
    from pandapower.estimation import estimate

    meters, (p, p_sigma, q, q_sigma, injects) = opfcore.Meters(), injections(network, readings)
    for row, bus in enumerate(net.bus.index):
        if not np.isnan(vm := readings["bus", "vm_pu"][row]):
            pp.create_measurement(net, "v", "bus", vm, meters.vm_pu, bus)
        if injects[row]:
            pp.create_measurement(net, "p", "bus", -p[row], p_sigma[row], bus)
            pp.create_measurement(net, "q", "bus", -q[row], q_sigma[row], bus)
    for (element, name), values in readings.items():
        for row in np.flatnonzero(~np.isnan(values[: len(net.line)])) if element == "branch" else ():
            kind, side, _ = name.split("_")
            sigma = meters.sigma(name, values)[row]
            pp.create_measurement(net, kind, "line", values[row], sigma, net.line.index[row], side=side)
    options = {"algorithm": "wls_with_zero_constraint", "zero_injection": list(net.bus.index[~injects])}
    assert estimate(net, tolerance=1e-10, **options)
    return net.res_bus_est.vm_pu.to_numpy(), np.radians(net.res_bus_est.va_degree.to_numpy())
