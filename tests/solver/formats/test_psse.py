"""RAW files, against solutions that other programs stored in them and against networks known otherwise."""

import math

import numpy as np
import pandapower as pp
import powerio
import pytest

import opfcore
from casefiles import assert_same, flow_voltages, phasors, read, warns
from casefiles.pandapower_nets import EAST, FARM, WORKS
from casefiles.raw import raw
from peers import published

SAMPLES = published.matpower_paths()["case9"].parents[1] / "lib" / "t"


@pytest.fixture
def load(tmp_path):
    return lambda **changes: read(tmp_path, raw(**changes), "grid.raw")


def stored_voltages(network):
    return phasors(network.buses.vm_pu, network.buses.va_deg)


def unbalance_mva(network):
    """What does not add up at each bus at the file's own voltages, outputs and schedules."""
    buses, gens, branches, dc = network.buses, network.gens, network.branches, network.dc_lines
    v, starts, ends = stored_voltages(network), buses.rows(branches.from_bus), buses.rows(branches.to_bus)
    u, w = v[starts] / phasors(branches.tap, branches.shift_deg), v[ends]
    series, charging = (u - w) / (branches.r_pu + 1j * branches.x_pu), 0.5j * branches.b_pu
    scale = network.base_mva * branches.in_service
    total = (
        buses.p_load_mw + 1j * buses.q_load_mvar + abs(v) ** 2 * (buses.g_shunt_mw - 1j * buses.b_shunt_mvar)
    )
    loads, shares = network.loads, network.loads.zip_shares
    vm = buses.vm_pu[buses.rows(loads.bus)]
    for rows, power in (
        (
            buses.rows(loads.bus),
            loads.p_mw * (shares.p_current * (vm - 1) + shares.p_impedance * (vm**2 - 1)),
        ),
        (
            buses.rows(loads.bus),
            1j * loads.q_mvar * (shares.q_current * (vm - 1) + shares.q_impedance * (vm**2 - 1)),
        ),
        (starts, scale * u * np.conj(series + (charging + branches.y_from_pu) * u)),
        (ends, scale * w * np.conj(-series + (charging + branches.y_to_pu) * w)),
        (buses.rows(gens.bus), -(gens.p_mw + 1j * gens.q_mvar) * gens.in_service),
        (buses.rows(dc.from_bus), dc.p_from_mw - 1j * dc.q_from_mvar),
        (buses.rows(dc.to_bus), -dc.p_to_mw - 1j * dc.q_to_mvar),
    ):
        np.add.at(total, rows, power)
    return dict(zip(buses.id.tolist(), total, strict=True))


def test_revision_29_from_powerfactory_gives_its_stored_solution():
    network = opfcore.read_case(SAMPLES / "t_psse_case2.raw")
    np.testing.assert_allclose(flow_voltages(network), stored_voltages(network), atol=1e-5)


@pytest.mark.parametrize("shunt", ["5 0 1 1 0 '' 25 1 25", "5 0 1 1 0 100 '' 25 1 25"], ids=["29", "30"])
def test_an_early_file_need_not_state_its_revision(tmp_path, shunt):
    text = (SAMPLES / "t_psse_case2.raw").read_text().replace("/ PSS/E-29.0", "")
    network = read(tmp_path, text.replace("BEGIN SWITCHED SHUNT DATA", f"\n{shunt}"), "grid.raw")
    assert warns(network, "does not state its revision")
    assert network.buses.b_shunt_mvar[4] == 25


def test_the_solution_stored_in_a_sample_of_revision_30_balances():
    """It has three-winding transformers, correction tables, loads of each kind and DC lines of two kinds."""
    report = opfcore.check_case(SAMPLES / "t_psse_case3.raw")
    assert [error.partition(".raw, ")[2] for error in report.errors] == [
        "line 223: multi-terminal DC line '1' is in service, and cannot be represented",
        "line 263: FACTS device '2' has a series element in service, which cannot be represented",
    ]
    refused, tied_to_refused = {153, 155, 212, 213, 401, 402}, {3006}
    q_not_stored, series_capacitors = {203, 205, 3008}, {301, 3021, 3022}
    for bus, power in unbalance_mva(report.network).items():
        if bus not in refused | tied_to_refused:
            assert abs(power.real if bus in q_not_stored | series_capacitors else power) < 1, bus


@pytest.mark.parametrize("form", ["psse", "psse34", "psse35"])
@pytest.mark.parametrize("name", ["case89pegase", "case57"])
def test_revisions_33_to_35_as_another_program_writes_them(tmp_path, name, form):
    path = published.matpower_paths()[name]
    network = read(tmp_path, powerio.emit(powerio.parse(path), form).text, "grid.raw")
    original = opfcore.read_case(path)
    np.testing.assert_allclose(flow_voltages(network), flow_voltages(original), atol=1e-8)
    assert sorted(network.branches.rate_mva) == sorted(original.branches.rate_mva)
    for limit in ("p_min_mw", "p_max_mw", "q_min_mvar", "q_max_mvar"):
        np.testing.assert_array_equal(getattr(network.gens, limit), getattr(original.gens, limit))


def test_revision_35_has_settings_switches_and_long_correction_tables(tmp_path):
    ratings = "50" + ",0" * 11
    points = [f"{ratio},{ratio},0" for ratio in (0.5, 0.6, 0.7, 0.8, 0.9, 1.0)]
    sections = [
        '@!IC,SBASE,REV\n0,100,35\n\n\nGENERAL, THRSHZ=0.0001\nRATING, 1, "RATE1 ", "NORMAL"',
        "@! I,'NAME'\n1,'A',230,3\n2,'B',230\n3,'C',66",
        "3,'1',1,1,1,30,8,0,0,0,0,1,1,0,5,1,1",
        "",
        "1,'1',25,0,90,-90,1.02,0,0,100,0,1,0,0,1,1,100,200,10",
        "",
        f"1,2,'@1',0.0001,{ratings},1,1,1,2,'BREAKER'\n1,2,'@2',0.0001,{ratings},0",
        f"2,3,0,'1'\n0,0.2\n1.05,0,0,{ratings},1,3,0,1.15,0.85,1.1,0.9,13,7\n1",
        *[""] * 3,
        f"7,{','.join(points)}\n1.1,2,0,0,0,0",
        *[""] * 6,
        "3,'1',0,0,1,1.05,0.95,0,0,100,'',6,1,1,6",
    ]
    network = read(tmp_path, "\n0\n".join([*sections, "Q"]), "grid.raw")
    buses, branches = network.buses, network.branches
    assert (buses.p_load_mw[2], buses.b_shunt_mvar[2], network.gens.p_max_mw[0]) == (25, 6, 200)
    assert (branches.name[0], branches.in_service.tolist()) == ("BREAKER", [True, False, True])
    assert (branches.x_pu[2], branches.tap_ranges.max[2]) == pytest.approx((0.2 * 1.5, 1.15))
    assert network.warnings == ()


def test_fields_that_are_left_out_take_their_defaults(load):
    network = load()
    assert (network.buses.name[0], network.gens.name, network.branches.name) == (
        "A/B, C",
        ("1 'G1'",),
        ("1-2 '1'", "T1"),
    )
    assert network.buses.vm_max_pu.tolist() == [1.06, 1.1, 1.1, 1.1]
    assert network.branches.rate_mva.tolist() == [120, 50]
    assert (network.warnings, opfcore.solve(network).status) == ((), "optimal")


@pytest.mark.parametrize(
    "change",
    [
        lambda text: text.replace("\n", "\r\n").encode("utf-16"),
        lambda text: "\ufeff" + text,
        lambda text: text.replace("0.01,0.08,0.03", "1.0D-2  8E-2\t.03"),
        lambda text: text.replace("2,'1',1,1,1,40,10", "@! a heading\n\n2,'1',,,,40,10 / a remark"),
        lambda text: text.replace("'MILL'", '"MILL  "'),
        lambda text: text[: text.index("\n1\n0\n")] + "\n1\nQ",
    ],
    ids=["UTF-16", "mark", "blanks", "remarks", "quotes", "early end"],
)
def test_other_ways_of_writing_give_the_same_network(tmp_path, load, change):
    assert_same(read(tmp_path, change(raw()), "other.RAW"), load())


def test_a_transformer_is_the_same_in_each_of_its_units(load):
    """50 MVA, 220/69 kV at 105%; 10% impedance, 100 kW load loss, 30 kW no-load loss, 0.5% current."""
    x, b = math.sqrt(0.1**2 - 0.002**2), math.sqrt(0.25**2 - 0.03**2)
    to_system = (230 / 220) ** 2 / 100
    forms = [
        f"1,1,1,{0.03 * to_system},{-b * to_system}\n0.004,{2 * x}\n{231 / 230}\n{69 / 66}",
        f"2,2,1,{0.03 * to_system},{-b * to_system}\n0.002,{x},50\n231,220\n69,69",
        "3,3,2,30000,0.005\n100000,0.1,50\n1.05,220\n1,69",
    ]
    first, *others = (load(transformer=f"2,3,0,'1',{form}") for form in forms)
    for network in others:
        assert_same(network, first, rtol=1e-12)


def test_three_windings_are_pandapowers(tmp_path):
    net = pp.create_empty_network()
    pp.create_buses(net, 3, [230, 66, 11], index=[EAST, FARM, WORKS])
    pp.create_ext_grid(net, EAST, 1.02)
    pp.create_loads(net, [FARM, WORKS], [30, 9], [8, 4])
    rated, short_circuit = (225, 69, 10.5, 80, 60, 20), (11, 7, 9, 0.3, 0.4, 0.5)
    pp.create_transformer3w_from_parameters(
        net, EAST, FARM, WORKS, *rated, *short_circuit, 0, 0, shift_mv_degree=30, shift_lv_degree=150
    )
    pp.runpp(net, numba=False, init="dc")
    text = raw(
        bus=f"{EAST},'',230,3\n{FARM},'',66\n{WORKS},'',11",
        load=f"{FARM},'1',1,1,1,30,8\n{WORKS},'1',1,1,1,9,4",
        gen=f"{EAST},'1',0,0,99,-99,1.02",
        branch=f"{EAST},{FARM},'1',0,0.1,0,0,0,0,0,0,0,0,0",
        transformer=f"{EAST},{FARM},{WORKS},'1',2,3\n180000,0.11,60,80000,0.07,20,100000,0.09,20\n"
        "225,225\n69,69,-30\n10.5,10.5,-150",
    )
    network = read(tmp_path, text, "grid.raw")
    assert network.buses.id[3] == WORKS + 1
    expected = phasors(net.res_bus.vm_pu, net.res_bus.va_degree)
    np.testing.assert_allclose(flow_voltages(network)[:3], expected, atol=1e-7)


def test_the_range_of_a_tap_is_taken_from_the_file(load):
    network = load(transformer="2,3,0,'1',2\n0.004,0.2\n241.5,0,0,50,0,0,-1,3,253,207,1.05,0.95,17\n66")
    ranges = network.branches.tap_ranges
    assert (ranges.min[1], ranges.max[1], ranges.steps[1]) == pytest.approx((0.9, 1.1, 17))
    result = opfcore.solve(network, opfcore.Settings(case_taps=True))
    assert np.isclose(result.branches.tap[1], np.linspace(0.9, 1.1, 17)).any()


def test_shunts_and_loads_have_their_signs(load):
    network = load(
        load="2,'1',1,1,1,40,10,0,0,5,-3\n2,'2',0,1,1,99,99",
        shunt="3,'1',1,1,12\n3,'2',0,9,99",
        switched="3,1,0,1,1.05,0.95,0,100,'',-4,1,-4\n2,1,0,0,1.05,0.95,0,100,'',99",
    )
    buses = network.buses
    assert buses.p_load_mw.tolist() == [0, 45, 0, 0]
    assert (buses.g_shunt_mw.tolist(), buses.b_shunt_mvar.tolist()) == ([0, 0, 1, 0], [0, 0, 8, 0])
    assert warns(network, "switched shunt 3: held at BINIT")


def test_a_unit_at_the_swing_bus_holds_no_other_and_says_so(load):
    network = load(gen="1,'G1',70,0,90,-90,0.97,3")
    assert warns(network, "generator 1 'G1'", "IREG names a bus that it cannot hold")
    assert abs(flow_voltages(network)[0]) == pytest.approx(0.97)


def test_a_statcom_holds_its_voltage(load):
    assert abs(flow_voltages(load(facts="'S',2,0,1,0,0,1.01,50"))[1]) == pytest.approx(1.01)


def test_every_fault_is_listed_with_its_line(tmp_path):
    text = raw(
        load="2,'1',1,1,1,4O,10\n7,'1',1,1,1,30,8",
        gen="1,'G1',70,0,-90,90",
        branch="1,2,'1',0.01",
        transformer="2,3,0,'1',4\n0.004,0.2\n1\n1",
        machine="2,'M',1",
    )
    (path := tmp_path / "grid.raw").write_text(text)
    assert [error.removeprefix(f"{path}, ") for error in opfcore.check_case(path).errors] == [
        "line 9: load 2 '1' has PL '4O', which is not a number",
        "line 10: load 7 '1' names bus 7, which does not exist",
        "line 13: generator 1 at bus 1 has Qmin 90 MVAr above Qmax -90 MVAr",
        "line 15: branch 1-2 '1' has no X",
        "line 17: transformer 2-3 '1' has CW 4; it must be from 1 to 3",
        "line 34: induction machine 2 'M' is in service, and cannot be represented",
    ]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (raw().replace(", 33,", ", 23,"), "has revision 23; save it as one from 29 to 35"),
        (
            raw(bus="5,'NEW',230").replace("0, 100.0", "1, 100.0"),
            "line 1: the file holds changes to another case",
        ),
        (raw().replace(", 33, 0, 1, 50.0", ""), "line 1: the file does not state its revision"),
        (raw()[: raw().index("1.05,0,30")], "line 18: the file ends in the middle of its winding data"),
        (raw()[: raw().index("1,-2")], "ends before its branch data"),
        (raw(gne="'X','MODEL',1,2"), "has a GNE device"),
    ],
    ids=["revision", "changes", "no revision", "cut in a record", "cut between sections", "GNE"],
)
def test_a_file_that_cannot_be_read_says_why(tmp_path, text, message):
    with pytest.raises(opfcore.CaseError, match=message):
        read(tmp_path, text, "grid.raw")
