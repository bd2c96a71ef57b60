"""A network made with pandapower, and each of its features as a change to that network."""

import copy
from functools import cache

import numpy as np
import pandapower as pp
import pandas as pd

from casefiles import flow_voltages, phasors

GRID, WEST, EAST, TOWN, FARM, WORKS = 10, 3, 7, 21, 22, 40
FEATURES = {}


@cache
def _plain():
    net = pp.create_empty_network(f_hz=60)
    for index, kv in ((GRID, 110), (WEST, 110), (EAST, 110), (TOWN, 20), (FARM, 20)):
        pp.create_bus(net, kv, index=index, name=f"Süd {index}", min_vm_pu=0.9, max_vm_pu=1.1)
    pp.create_ext_grid(net, GRID, vm_pu=1.02, va_degree=5)
    for ends in ((GRID, WEST), (WEST, EAST), (EAST, GRID)):
        pp.create_line_from_parameters(net, *ends, 30, 0.12, 0.39, 9.5, 0.6)
    pp.create_line_from_parameters(net, TOWN, FARM, 4, 0.16, 0.12, 270, 0.36)
    pp.create_transformer_from_parameters(net, WEST, TOWN, 40, 115, 21, 0.3, 14, 30, 0.4, shift_degree=150)
    pp.create_gen(net, EAST, 25, vm_pu=1.01, min_p_mw=0, max_p_mw=60, min_q_mvar=-60, max_q_mvar=60)
    for bus, p_mw, q_mvar in ((WEST, 35, 9), (TOWN, 12, 4), (FARM, 3, 1)):
        pp.create_load(net, bus, p_mw, q_mvar)
    return net


def plain():
    """A ring at 110 kV with a grid and a unit, and a 20 kV feeder behind a transformer."""
    return copy.deepcopy(_plain())


def build(name):
    FEATURES[name](net := plain())
    return net


def pandapower_voltages(net):
    pp.runpp(net, numba=False, init="dc", tolerance_mva=1e-9)
    return np.nan_to_num(phasors(net.res_bus.vm_pu, net.res_bus.va_degree))


def assert_flow(network, net, atol=1e-8):
    voltages = flow_voltages(network)[network.buses.rows(net.bus.index)]
    np.testing.assert_allclose(voltages, pandapower_voltages(net), rtol=0, atol=atol)


def feature(function):
    FEATURES[function.__name__] = function
    return function


def put(table, index=0, **values):
    for column, value in values.items():
        if column not in table:
            table[column] = pd.Series(dtype=object if isinstance(value, str) else float)
        table.at[index, column] = value


def tap(side, kind="Ratio", position=3, percent=1.5, degree=0.0, prefix="tap"):
    values = {"side": side, "changer_type": kind, "pos": position, "neutral": 1, "min": -8, "max": 10}
    values |= {"step_percent": percent, "step_degree": degree}
    return {f"{prefix}_{name}": value for name, value in values.items()}


def add_three_windings(net, **values):
    """In parallel with the other transformer on its middle side, so that a wrong ratio or angle shows."""
    pp.create_bus(net, 10, index=WORKS, min_vm_pu=0.9, max_vm_pu=1.1)
    pp.create_load(net, WORKS, 6, 2)
    rated, short_circuit = (112, 20.5, 10.4, 63, 40, 20), (10.4, 9.1, 12.2, 0.28, 0.32, 0.35)
    shifts = {"shift_mv_degree": 150, "shift_lv_degree": 30}
    pp.create_transformer3w_from_parameters(net, EAST, FARM, WORKS, *rated, *short_circuit, 35, 0.9, **shifts)
    put(net.trafo3w, **values)


FEATURES["plain"] = lambda net: None
for name, values in {
    "tap_on_the_high_side": tap("hv"),
    "tap_on_the_low_side": tap("lv", position=-2),
    "tap_at_an_angle": tap("hv", degree=60),
    "symmetrical_tap": tap("lv", "Symmetrical", degree=90),
    "ideal_shifter_in_degrees": tap("hv", "Ideal", percent=0, degree=2),
    "ideal_shifter_in_percent": tap("lv", "Ideal"),
    "tap_of_no_type": tap("hv", None),
    "two_taps": tap("hv") | tap("lv", position=-1, prefix="tap2"),
    "parallel_transformers": {"parallel": 2, "df": 0.8},
    "uneven_leakage": {"leakage_resistance_ratio_hv": 0.2, "leakage_reactance_ratio_hv": 0.9},
}.items():
    FEATURES[name] = lambda net, values=values: put(net.trafo, **values)
for name, values in {
    "three_windings": {},
    "three_windings_out_of_service": {"in_service": False},
    **{f"three_windings_with_{side}_tap": tap(side) for side in ("hv", "mv", "lv")},
    "three_windings_with_tap_at_an_angle": tap("mv", degree=40),
    **{
        f"three_windings_with_{side}_star_tap": tap(side) | {"tap_at_star_point": True}
        for side in ("hv", "mv")
    },
    "three_windings_with_losses_on_the_low_side": {"loss_side": "lv"},
    "three_windings_with_losses_at_the_star_point": {"loss_side": "star"},
}.items():
    FEATURES[name] = lambda net, values=values: add_three_windings(net, **values)


@feature
def tap_table(net):
    rows = [[0, step, 1 + 0.02 * step, 0.5 * step, 14 + step, 0.3 + 0.01 * step] for step in range(-3, 4)]
    columns = ["id_characteristic", "step", "voltage_ratio", "angle_deg", "vk_percent", "vkr_percent"]
    net["trafo_characteristic_table"] = pd.DataFrame(rows, columns=columns)
    put(net.trafo, **tap("lv", "Tabular", 2), tap_dependency_table=True, id_characteristic_table=0)


@feature
def pi_model(net):
    pp.set_user_pf_options(net, trafo_model="pi")


@feature
def parallel_lines_that_leak(net):
    put(net.line, 1, parallel=3, g_us_per_km=2.0, df=0.7)


@feature
def elements_out_of_service(net):
    net.line.at[1, "in_service"] = net.gen.at[0, "in_service"] = net.load.at[2, "in_service"] = False


@feature
def bus_out_of_service(net):
    net.bus.at[FARM, "in_service"] = False


def add_coupler(net, **values):
    pp.create_bus(net, 110, index=WORKS, min_vm_pu=0.9, max_vm_pu=1.1)
    pp.create_load(net, WORKS, 8, 3)
    pp.create_line_from_parameters(net, WORKS, GRID, 20, 0.12, 0.39, 9.5, 0.6)
    pp.create_switch(net, WEST, WORKS, "b", **values)


FEATURES["closed_coupler"] = add_coupler
FEATURES["open_coupler"] = lambda net: add_coupler(net, closed=False)
FEATURES["coupler_with_impedance"] = lambda net: add_coupler(net, z_ohm=1.5)


@feature
def coupler_between_two_units(net):
    pp.create_bus(net, 110, index=WORKS, min_vm_pu=0.9, max_vm_pu=1.1)
    pp.create_gen(net, WORKS, 7, vm_pu=1.01, min_p_mw=0, max_p_mw=20, min_q_mvar=-9, max_q_mvar=9)
    pp.create_switch(net, EAST, WORKS, "b")


@feature
def line_open_at_one_end(net):
    pp.create_switch(net, WEST, 1, "l", closed=True)
    pp.create_switch(net, EAST, 1, "l", closed=False)


@feature
def line_open_at_both_ends(net):
    pp.create_switch(net, WEST, 1, "l", closed=False)
    pp.create_switch(net, EAST, 1, "l", closed=False)


@feature
def transformer_open_at_one_end(net):
    add_three_windings(net)
    put(net.trafo, **tap("lv"))
    pp.create_switch(net, TOWN, 0, "t", closed=False)


@feature
def one_of_three_windings_open(net):
    add_three_windings(net)
    pp.create_switch(net, FARM, 0, "t3", closed=False)


@feature
def ward(net):
    pp.create_ward(net, WEST, 4, 1.5, 2, -3)


@feature
def extended_ward(net):
    pp.create_xward(net, WEST, 4, 1.5, 2, -3, r_ohm=3, x_ohm=40, vm_pu=1.03)


@feature
def static_generators_and_a_store(net):
    pp.create_sgen(net, FARM, 5, -1, scaling=0.8)
    pp.create_sgen(net, EAST, 4, 2)
    pp.create_storage(net, TOWN, 2, 10, q_mvar=0.5)
    net.load.at[0, "scaling"], net.gen.at[0, "scaling"] = 1.2, 0.5


@feature
def controllable_elements(net):
    limits = {"controllable": True, "min_p_mw": 0, "max_p_mw": 6, "min_q_mvar": -2, "max_q_mvar": 2}
    pp.create_sgen(net, FARM, 5, -1, **limits)
    pp.create_sgen(net, EAST, 4, 2, **limits)
    pp.create_load(net, WEST, 3, 1, **limits)
    pp.create_storage(net, TOWN, 2, 10, q_mvar=0.5, **limits)


@feature
def motor(net):
    pp.create_motor(net, TOWN, 2, 0.85, efficiency_percent=93, loading_percent=80, scaling=1.1)


@feature
def unbalanced_elements(net):
    pp.create_asymmetric_load(net, TOWN, 1, 0.5, 0.2, 0.1, 0.2, 0.3)
    pp.create_asymmetric_sgen(net, FARM, 0.1, 0.4, 0.2)


@feature
def load_of_constant_impedance(net):
    put(net.load, 1, const_z_p_percent=40, const_z_q_percent=70)


@feature
def shunts(net):
    pp.create_shunt(net, TOWN, -2, 0.01, vn_kv=21, step=2, max_step=4)
    pp.create_shunt(net, WEST, 5)


@feature
def impedance(net):
    pp.create_impedance(net, WEST, EAST, 0.01, 0.06, 50, gf_pu=0.001, bf_pu=0.02, gt_pu=0.002, bt_pu=-0.01)


@feature
def dc_line(net):
    pp.create_dcline(net, GRID, WEST, 15, 2, 0.3, vm_from_pu=1.02, vm_to_pu=1.0)


@feature
def dc_line_in_reverse(net):
    pp.create_dcline(net, EAST, WEST, -15, 2, 0.3, vm_from_pu=1.01, vm_to_pu=1.0)


@feature
def second_grid(net):
    pp.create_ext_grid(net, WEST, vm_pu=1.01, va_degree=4)


@feature
def unit_as_the_slack(net):
    net.ext_grid.at[0, "in_service"], net.gen.at[0, "slack"] = False, True


@feature
def unit_beside_the_grid(net):
    pp.create_gen(net, GRID, 9, vm_pu=1.02, min_p_mw=0, max_p_mw=20)


@feature
def capability_curve(net):
    points = [[0, 0, -30, 40], [0, 30, -25, 32], [0, 60, -8, 10]]
    columns = ["id_q_capability_curve", "p_mw", "q_min_mvar", "q_max_mvar"]
    net["q_capability_curve_table"] = pd.DataFrame(points, columns=columns)
    put(net.gen, id_q_capability_characteristic=0, curve_style="straightLineYValues")
    net.gen["reactive_capability_curve"] = net.gen.index == 0
