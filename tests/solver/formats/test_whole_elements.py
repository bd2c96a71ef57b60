"""What each element is, holds and may do, as its file means it."""

from dataclasses import replace

import numpy as np
import pandapower as pp
import pandapower.networks
import pytest

import opfcore
from casefiles import FAULTS, five_bus, flow_voltages, read, samples, warns
from casefiles.pandapower_nets import (
    EAST,
    FARM,
    TOWN,
    WEST,
    add_three_windings,
    assert_flow,
    build,
    plain,
    put,
    tap,
)
from casefiles.raw import PLAIN, raw
from opfcore import InjectionKind, SwitchPlace
from peers import published

pytestmark = pytest.mark.filterwarnings("ignore:::pandapower")


@pytest.fixture
def saved(tmp_path):
    return lambda net: read(tmp_path, pp.to_json(net), "grid.json")


@pytest.fixture
def load(tmp_path):
    return lambda **changes: read(tmp_path, raw(**changes), "grid.raw")


def span(ranges, row):
    return [column[row] for column in vars(ranges).values()]


@pytest.mark.parametrize(
    ("name", "bus", "vm_pu"),
    [
        ("fixed_q_unit.raw", 1, 1.1032),
        ("vg_zero.m", 1, 1.0191),
        ("flexible_zip_load.json", 1, 0.9521),
        ("statcom_cut_off.raw", 2, 0),
    ],
)
def test_a_flow_has_the_voltage_that_the_file_means(name, bus, vm_pu):
    assert opfcore.power_flow(opfcore.read_case(FAULTS / name)).buses.vm_pu[bus] == pytest.approx(
        vm_pu, abs=5e-5
    )


@pytest.mark.skipif(not published.SOLVED_RAW.exists(), reason=published.NO_SOLVED_RAW)
@pytest.mark.parametrize(
    "name",
    ["ieee14_zip_load", "ieee24", "ieee30", "ieee118", "ieee300", "rts96", "south_carolina500", "two_area"],
)
def test_a_solved_raw_case_gives_its_stored_voltages(tmp_path, name):
    """Two of the files were changed after they were solved, which is undone here."""
    text = (published.SOLVED_RAW / f"{name}.raw").read_text(encoding="cp1252")
    if name == "ieee14_zip_load":  # its voltages are those of the plain case
        text = text.replace("8.500,    12.040,     1.500,     3.340", "0,0,0,0")
    network = read(tmp_path, text, "grid.raw")
    if name == "ieee300":  # it was solved with half of each transformer's MAG2 at each end, as charging
        half = network.branches.y_from_pu / 2
        network = replace(network, branches=replace(network.branches, y_from_pu=half, y_to_pu=half))
    result = opfcore.power_flow(network, q_limits="except-slack")
    np.testing.assert_allclose(result.buses.vm_pu, network.buses.vm_pu, atol=1e-3)


def test_a_unit_with_no_setpoint_holds_its_reactive_output_unless_it_is_the_slack():
    case, expected = five_bus(), five_bus()
    case["gen"][:, 5], case["bus"][0, 7], expected["bus"][2, 1] = 0, 1.04, 1
    network = opfcore.from_pypower(case)
    assert warns(network, "generator 2: Vg is 0", "reactive output")
    assert warns(network, "generator 1: Vg is 0", "slack bus")
    np.testing.assert_allclose(
        flow_voltages(network), flow_voltages(opfcore.from_pypower(expected)), atol=1e-8
    )


@pytest.mark.parametrize(
    ("limits", "mode", "q_mvar"), [("7,7", "0,1", 7), ("30,-30", "3,0.8", 15), ("30,-30", "4,1", 5)]
)
def test_a_raw_unit_with_fixed_reactive_power_holds_no_voltage(tmp_path, limits, mode, q_mvar):
    unit = f"2,'W',20,5,{limits},0.95,0,0,100,0,1,0,0,1,1,100,50,0,0{',0' * 8},{mode}"
    lines = samples.EVERY_FIELD_RAW.read_text().replace("2,'MILL',230,1", "2,'MILL',230,2")
    network = read(tmp_path, lines.replace("0 / branch", f"{unit}\n0"), "grid.raw")
    result = opfcore.power_flow(network)
    assert (result.gens.q_mvar[4], result.buses.vm_pu[1]) == pytest.approx((q_mvar, 1.01))


def test_plants_that_hold_one_bus_share_by_rmpct(load):
    units = "2,'1',5,0,90,-90,1.0,5,100,0,1,0,0,1,1,25\n" + "3,'{}',5,0,{},1.0,5,100,0,1,0,0,1,1,75\n" * 2
    network = load(
        bus="1,'A',230,3\n2,'B',230,2\n3,'C',66,2\n5,'D',66",
        load="5,'1',1,1,1,30,25",
        gen=units.format(1, "30,-30", 2, "60,-60") + PLAIN["gen"],
        branch=PLAIN["branch"] + "\n3,5,'1',0.01,0.1",
    )
    result = opfcore.power_flow(network)
    q = result.gens.q_mvar[:3]
    assert (result.buses.vm_pu[3], *q / q.sum()) == pytest.approx((1.0, 0.25, 0.25, 0.5))


@pytest.mark.parametrize("parts", ["40,10,8,2,5,-3", "0,0,8,2,-8,2"], ids=["plain", "cancelling"])
def test_a_raw_load_draws_each_of_its_parts_at_the_present_voltage(load, parts):
    result = opfcore.power_flow(load(load=f"3,'1',1,1,1,{parts}"))
    pl, ql, ip, iq, yp, yq = map(float, parts.split(","))
    vm, flows = result.buses.vm_pu[2], result.branches
    expected = pl + ip * vm + yp * vm**2, ql + iq * vm - yq * vm**2
    assert (-flows.p_to_mw[1], -flows.q_to_mvar[1]) == pytest.approx(expected, abs=1e-5)


def test_nothing_of_a_unit_is_written_into_its_bus(saved):
    net = plain()
    put(net.gen, min_vm_pu=0.97, max_vm_pu=1.03)
    pp.create_gen(net, WEST, 5, 1.0, controllable=False, min_p_mw=0, max_p_mw=9, in_service=False)
    network = saved(net)
    assert (set(network.buses.vm_min_pu), set(network.buses.vm_max_pu)) == ({0.9}, {1.1})
    running = replace(network, gens=replace(network.gens, in_service=np.ones(3, dtype=bool)))
    net.gen["in_service"] = True
    assert_flow(running, net)


def test_loads_and_static_generators_keep_their_names(saved, load):
    net = build("static_generators_and_a_store")
    put(net.load, 1, name="Dairy", in_service=False)
    loads = saved(net).loads
    assert loads.name == ("load[0]", "load[1] Dairy", "load[2]", "sgen[0]", "sgen[1]", "storage[0]")
    assert loads.p_mw.tolist() == [42, 0, 3, -4, -4, 2]
    assert (loads.kind[3], loads.kind[5]) == (InjectionKind.STATIC_GENERATOR, InjectionKind.STORE)
    assert load().loads.name == ("2 '1'", "3 '1'")


def with_switch(network, row, closed):
    switches, branches = network.switches, network.branches
    if switches.place[row] == SwitchPlace.WHOLE:
        is_it = np.arange(len(branches)) == switches.branch[row] - 1
        branches = replace(branches, in_service=np.where(is_it, closed, branches.in_service))
    switches = replace(switches, closed=np.where(np.arange(len(switches)) == row, closed, switches.closed))
    return replace(network, switches=switches, branches=branches)


def test_every_switch_has_an_id_and_no_row_is_added_for_it(saved):
    net = pp.networks.example_multivoltage()
    network = saved(net)
    assert [name.split()[0] for name in network.switches.name] == [f"switch[{k}]" for k in range(88)]
    assert (network.switches.place == SwitchPlace.WHOLE).sum() == 35
    assert network.switches.closed.tolist() == net.switch.closed.tolist()


def test_each_switch_on_a_branch_does_what_it_does_in_pandapower(saved):
    add_three_windings(net := build("line_open_at_both_ends"))
    put(net.trafo, **tap("lv"))
    for bus, element, kind in (
        (WEST, 0, "t"),
        (TOWN, 0, "t"),
        (EAST, 0, "t3"),
        (FARM, 0, "t3"),
        (TOWN, 3, "l"),
    ):
        pp.create_switch(net, bus, element, kind)
    network = saved(net)
    for row, closed in ((0, True), (1, True), *((k, state) for k in range(2, 7) for state in (False, True))):
        network, net.switch.at[row, "closed"] = with_switch(network, row, closed), closed
        assert_flow(network, net)


def test_the_windings_of_one_transformer_are_a_group(saved):
    assert saved(build("three_windings")).branches.group == ("",) * 5 + ("trafo3w[0]",) * 3
    assert opfcore.read_case(samples.EVERY_FIELD_RAW).branches.group[4:] == ("2-3-4 '1'",) * 3 + ("",)


@pytest.mark.parametrize("side", ["hv", "lv"])
@pytest.mark.parametrize("step", [1.5, -1.5])
def test_the_ends_of_a_range_are_at_the_files_own_positions(saved, side, step):
    net = build("three_windings")  # which closes a loop, so that an angle shows
    put(net.trafo, **tap(side, percent=step), **tap("hv", "Ideal", percent=0, degree=step / 3, prefix="tap2"))
    network = saved(net)
    branches = network.branches
    branches.tap[4], branches.shift_deg[4] = branches.tap_ranges.min[4], branches.shift_ranges.max[4]
    put(
        net.trafo,
        tap_pos=branches.tap_ranges.position_at_min[4],
        tap2_pos=branches.shift_ranges.position_at_max[4],
    )
    assert_flow(network, net)


def test_ranges_ratings_and_switches_of_a_raw_file():
    network = opfcore.read_case(samples.EVERY_FIELD_RAW)
    branches = network.branches
    assert span(branches.tap_ranges, 4) == pytest.approx([0.9, 1.1, 17, 1, 17])
    assert span(branches.shift_ranges, 7)[:3] == [-15, 15, 0]
    assert span(network.switched_shunts.ranges, 0) == [-10, 35, 10, -2, 7]
    assert (set(branches.rate_b_mva), set(branches.rate_c_mva)) == ({130}, {140})
    assert (network.switches.name, network.switches.branch.tolist()) == (("BREAKER",), [4])
    assert np.flatnonzero(branches.is_jumper).tolist() == [3]


@pytest.mark.parametrize(
    ("mode", "b_mvar", "expected"),
    [(1, 0, [0, 10, 3, 0, 2]), (1, 10, [10, 70, 4, 2, 5]), (1, -8, [-8, 0, 2, -1, 0]), (2, 3, [-8, 70, 0])],
)
def test_uneven_blocks_give_the_even_run_that_has_the_present_value(load, mode, b_mvar, expected):
    network = load(switched=f"3,{mode},0,1,1.05,0.95,0,100,'',{b_mvar},1,-8,2,5,3,20")
    assert span(network.switched_shunts.ranges, 0)[: len(expected)] == expected
    assert warns(network, "steps are uneven") == (mode == 1)


def test_a_pandapower_shunt_with_several_steps_is_switched(saved):
    shunts = saved(build("shunts")).switched_shunts
    step = 2 * (20 / 21) ** 2
    assert (shunts.bus.tolist(), shunts.b_mvar[0]) == ([TOWN], pytest.approx(2 * step))
    assert span(shunts.ranges, 0) == pytest.approx([0, 4 * step, 5, 0, 4])


def test_a_capability_curve_replaces_pandapowers_box(saved):
    gens = saved(build("capability_curve")).gens
    assert gens.capability == ((), ((0, -30, 40), (30, -25, 32), (60, -8, 10)))
    assert (gens.q_min_mvar[1], gens.q_max_mvar[1]) == (-30, 40)


def test_matpowers_curves_ramps_and_further_ratings():
    case = samples.matpower_case()
    case["gen"][:, 16:19], case["branch"][0, 6] = [[0, 40, 60], [0, 0, 0]], 95
    network = opfcore.from_pypower(case)
    assert network.gens.capability == ((), ((0, -120, 120), (200, -40, 60)))
    assert network.gens.ramp_mw_per_min.tolist() == [4, np.inf]
    assert (network.branches.rate_b_mva[:2].tolist(), network.branches.rate_c_mva) == ([95, np.inf], None)


def test_a_dc_line_holds_its_voltage_but_leaves_a_units_bus_to_the_unit():
    case = samples.matpower_case()
    case["dcline"][0, 7] = 1.0
    network = opfcore.from_pypower(case)
    assert warns(network, "DC line 1", "Vf")
    assert abs(flow_voltages(network)[[0, 3]]) == pytest.approx([1.04, 1.01])


@pytest.mark.parametrize("p_mw", [15, -15])
def test_a_pandapower_dc_line_keeps_its_ends_and_its_losses_at_any_power(saved, p_mw):
    net = plain()
    pp.create_dcline(net, TOWN, FARM, 1, 0, 0, 1, 1, in_service=False)
    pp.create_dcline(net, EAST, WEST, p_mw, 2, 0.3, 1.01, 1.0, max_p_mw=40)
    lines = saved(net).dc_lines
    assert (lines.in_service.tolist(), lines.from_bus[1], lines.from_gen.tolist()) == (
        [False, True],
        EAST,
        [0, 3],
    )
    put(net.dcline, 1, p_mw=np.sign(p_mw) * 40)
    pp.runpp(net, numba=False, init="dc")
    p, p_to = net.res_dcline.p_from_mw[1], -net.res_dcline.p_to_mw[1]
    assert sorted([0, p]) == pytest.approx([lines.p_min_mw[1], lines.p_max_mw[1]])
    more_losses = lines.loss_share[1] * (abs(p) - abs(lines.p_from_mw[1]))
    assert lines.p_to_mw[1] + p - lines.p_from_mw[1] - more_losses == pytest.approx(p_to)
