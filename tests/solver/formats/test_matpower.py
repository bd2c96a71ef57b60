"""What MATPOWER's tables mean, and what is said when they contradict themselves."""

import copy
import io
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from pypower.api import case9, ext2int
from scipy.io import savemat

import opfcore
from casefiles import append, as_script, assert_same, five_bus, read, unit, warns
from opfcore import PiecewiseLinear, Polynomial
from opfcore.formats import matfile, size_limits
from opfcore.formats.files import MAX_CASE_BYTES


def changed(table, row, column, value):
    case = five_bus()
    case[table][row, column] = value
    return case


def with_costs(*rows):
    width = max(map(len, rows))
    return five_bus() | {"gencost": np.array([row + [0] * (width - len(row)) for row in rows], dtype=float)}


@pytest.mark.parametrize(
    ("given", "read_as"),
    [
        ((0, 0), (-np.inf, np.inf)),
        ((-360, 360), (-np.inf, np.inf)),
        ((-400, 30), (-np.inf, 30)),
        ((0, 30), (0, 30)),
        ((-30, 0), (-30, 0)),
    ],
)
def test_angle_limits_follow_matpowers_rules(given, read_as):
    branches = opfcore.from_pypower(changed("branch", 0, slice(11, 13), given)).branches
    assert (branches.angle_min_deg[0], branches.angle_max_deg[0]) == read_as


def test_a_ratio_of_zero_is_a_line_unless_it_shifts():
    branches = opfcore.from_pypower(changed("branch", 1, 9, 3.0)).branches
    assert branches.tap.tolist() == [1, 1, 1, 1, 0.98]
    assert branches.is_transformer.tolist() == [False, True, False, False, True]


def test_a_solved_case_of_version_1_has_flows_where_angle_limits_would_be():
    case = five_bus() | {"version": "1"}
    case["branch"] = np.hstack([case["branch"][:, :11], np.full((5, 4), [70, 10, -69, -8])])
    assert np.isinf(opfcore.from_pypower(case).branches.angle_max_deg).all()


@pytest.mark.parametrize(("q_range", "q_per_p"), [((-10, 0), 0.25), ((0, 10), -0.25), ((0, 0), 0.0)])
def test_a_dispatchable_load_keeps_its_power_factor(q_range, q_per_p):
    case = changed("gen", 1, [9, 8, 4, 3], (-40, 0, *q_range))
    np.testing.assert_array_equal(opfcore.from_pypower(case).gens.q_per_p, [np.nan, q_per_p])


def test_a_pump_with_both_reactive_limits_is_an_ordinary_unit():
    assert opfcore.from_pypower(changed("gen", 1, [9, 8], (-40, 0))).gens.q_per_p is None


def test_costs_of_both_kinds_and_for_reactive_power_are_read():
    rows = [2, 0, 0, 4, 4, 3, 2, 1], [1, 0, 0, 2, 0, 5, 100, 900], [2, 0, 0, 2, 7, 0], [2, 0, 0, 0]
    gens = opfcore.from_pypower(with_costs(*rows)).gens
    assert gens.cost == (Polynomial((1, 2, 3, 4)), PiecewiseLinear(((0, 5), (100, 900))))
    assert gens.q_cost == (Polynomial((0, 7)), Polynomial(()))


def with_dispatchable_load(q_cost):
    case = append(five_bus(), gen=[2, -20, -10, 0, -10, 1, 100, 1, 0, -20, *[0] * 11])
    free = [2, 0, 0, 0]
    rows = [*case["gencost"].tolist(), [2, 0, 0, 2, 60, 0], free, free, q_cost]
    return case | {"gencost": np.array([row + [0] * (10 - len(row)) for row in rows], dtype=float)}


def test_a_kinked_reactive_cost_of_a_dispatchable_load_is_refused(tmp_path):
    case = with_dispatchable_load([1, 0, 0, 3, -10, 900, -5, 100, 0, 0])
    with pytest.raises(opfcore.CaseError, match="line 29: generator 3 at bus 2 is a dispatchable load with"):
        read(tmp_path, as_script(case))


@pytest.mark.parametrize(("price", "p_mw"), [(20, -20), (200, 0)])
def test_a_straight_reactive_cost_of_a_dispatchable_load_counts(price, p_mw):
    """Each MW is worth 60 $/h, costs about 35, and brings half a MVAr with it."""
    network = opfcore.from_pypower(with_dispatchable_load([1, 0, 0, 2, -10, 10 * price, 0, 0]))
    assert opfcore.solve(network).gens.p_mw[2] == pytest.approx(p_mw, abs=0.01)


def test_cost_rows_need_no_padding(tmp_path):
    network = read(tmp_path, as_script(five_bus()).replace("3\t0.02\t30\t50", "2\t30\t50"))
    assert network.gens.cost[1] == Polynomial((50, 30))


def test_a_straight_cost_that_rounding_dented_is_accepted():
    dented = [1, 0, 0, 3, 0, 0, 33.33, 1000, 100, 3000]
    assert opfcore.from_pypower(with_costs(dented, dented)).gens.cost[0].corners() == [(0, 0), (100, 3000)]


@pytest.mark.parametrize(
    ("case", "message"),
    [
        (changed("gen", 1, 9, 280), "line 13: generator 2 at bus 3 has Pmin 280 MW above Pmax 200 MW"),
        (changed("gen", 0, 4, 130), "line 12: generator 1 at bus 1 has Qmin 130 MVAr above Qmax 120 MVAr"),
        (changed("gen", 0, 8, np.nan), "line 12: generator 1 at bus 1 has Pmin 0 MW and Pmax nan MW"),
        (changed("gen", 1, 0, 9), "line 13: generator 2 at bus 9 names bus 9, which does not exist"),
        (changed("gen", 1, 5, -1), "line 13: generator 2 at bus 3 has Vg -1 pu"),
        (changed("gen", 1, 0, 2.5), "line 13: row 2 of gen has bus number 2.5"),
        (changed("gen", 1, 7, np.nan), "line 13: row 2 of gen has a status that is no number"),
        (changed("bus", 4, 0, 2), "line 9: bus 2 is listed more than once"),
        (changed("bus", 1, 1, 7), "line 6: bus 2 has type 7"),
        (changed("bus", 1, 2, np.inf), "line 6: bus 2 has Pd inf"),
        (changed("bus", 1, 12, 1.2), "line 6: bus 2 has Vmin 1.2 pu above Vmax 1.08 pu"),
        (changed("bus", 1, [11, 12], -1), "line 6: bus 2 has Vmax -1 pu"),
        (changed("branch", 2, 1, 3), "line 18: branch 3 from bus 3 to bus 3 has both ends at one bus"),
        (changed("branch", 2, 1, 8), "line 18: branch 3 from bus 3 to bus 8 names bus 8"),
        (changed("branch", 2, 3, np.nan), "line 18: branch 3 from bus 3 to bus 4 has x nan"),
        (changed("branch", 2, 5, -5), "line 18: branch 3 from bus 3 to bus 4 has a rating of -5 MVA"),
        (changed("branch", 4, 8, -1), "line 20: branch 5 from bus 4 to bus 5 has ratio -1"),
        (changed("branch", 0, [11, 12], (9, 8)), "line 16: branch 1 .* angmin 9 deg above angmax 8 deg"),
        (changed("gencost", 1, 0, 3), "line 24: the cost of generator 2 has model 3"),
        (changed("gencost", 1, 3, 4), "line 24: the cost of generator 2 has 3 numbers, but its count of 4"),
        (changed("gencost", 1, 4, np.inf), "line 24: generator 2 at bus 3 has a cost with a coefficient"),
        (with_costs([2, 0, 0, 1, 0]), "line 23: gencost has 1 rows for 2 generators"),
        (with_costs([2, 0, 0, 0], [1, 0, 0, 1, 5, 5]), "line 24: generator 2 .* fewer than two points"),
        (with_costs([2, 0, 0, 0], [1, 0, 0, 2, 5, 5, 5, 9]), "line 24: generator 2 .* not in order"),
        (
            with_costs([1, 0, 0, 3, 0, 0, 50, 900, 99, 999], [2, 0, 0, 0]),
            "line 23: generator 1 .* falls at 50",
        ),
        (five_bus() | {"baseMVA": 0}, "line 3: the base power is 0 MVA"),
        (five_bus() | {"bus": five_bus()["bus"][:, :9]}, "line 5: bus has 9 columns, and needs at least 13"),
        (five_bus() | {"A": np.ones((1, 14))}, r"line 27: the case has user constraints \(A\)"),
        (five_bus() | {"N": np.ones((1, 14))}, r"line 27: the case has user costs \(N\)"),
        (five_bus() | {"busdc": np.ones((2, 8))}, "line 27: the case has a DC grid"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_contradiction_is_refused_with_its_line_and_element(tmp_path, case, message):
    with pytest.raises(opfcore.CaseError, match=f"grid.m, {message}"):
        read(tmp_path, as_script(case))


def test_a_line_is_still_known_after_statements_and_comments(tmp_path):
    text = as_script(five_bus()).replace("mpc.gen = [\n", "mpc.gen = [\n% a; b\n\n") + "mpc.gen(2, 10) = 280;"
    with pytest.raises(opfcore.CaseError, match="line 15: generator 2"):
        read(tmp_path, text)


def test_an_error_lists_the_first_ten_problems_and_counts_the_rest():
    case = append(five_bus(), branch=[[1, 70 + k, 0, 0.1, *[0] * 6, 1, 0, 0] for k in range(13)])
    with pytest.raises(opfcore.CaseError, match=r"\A(.*does not exist\n){10}and 3 more"):
        opfcore.from_pypower(case)


def test_a_contradiction_out_of_service_blocks_only_putting_it_in_service():
    case = append(five_bus(), gen=unit(2, 0, 1.0, -5), gencost=[2, 0, 0, 3, 0, 1, 0])
    case["gen"][2, 7] = 0
    network = opfcore.from_pypower(case)
    assert warns(network, "generator 3 at bus 2 has Pmin 0 MW above Pmax -5 MW", "out of service")
    tracker = opfcore.Tracker(network)
    assert tracker.solve().status == "optimal"
    with pytest.raises(opfcore.InputError, match="enerator 3"):
        tracker.update(gen_in_service=[True, True, True])


def test_a_network_made_in_code_is_checked_when_it_is_solved():
    network = opfcore.from_pypower(five_bus())
    short = replace(network, buses=replace(network.buses, p_load_mw=np.zeros(4)))
    with pytest.raises(opfcore.CaseError, match="5 rows, but its p_load_mw has 4"):
        opfcore.power_flow(short)


@pytest.mark.parametrize(
    ("statement", "words"),
    [
        ("mpc.reserves.req = 50;", "reserve requirements (reserves) are ignored"),
        ("mpc.if.lims = [1 -50 50];", "interfaces with no branch in if.map are ignored: 1"),
        ("mpc.gizmo = [1 2];", "not known, and are ignored: gizmo"),
        ("mpc.gen(2, 11:16) = [0 200 0 0 0 0];", "generator 2: Pc1, Pc2 and the Qc columns make no"),
    ],
)
def test_what_is_not_carried_over_is_warned_of_in_the_result(tmp_path, statement, words):
    assert warns(opfcore.power_flow(read(tmp_path, as_script(five_bus()) + statement)), words)


def test_descriptions_and_curves_that_cut_nothing_give_no_warning(tmp_path):
    extras = "mpc.genfuel = {'coal'; 'ng'}; mpc.A = []; mpc.gen(2, 11:16) = [0 200 -150 150 -120 120];"
    assert read(tmp_path, as_script(five_bus()) + extras).warnings == ()


def test_a_pypower_case_is_copied_and_left_alone():
    case = case9()
    before, network = copy.deepcopy(case), opfcore.from_pypower(case)
    np.testing.assert_equal(case, before)
    case["bus"][:, 2] = 0
    assert network.buses.p_load_mw.sum() == 315


def test_a_pypower_case_may_hold_plain_lists():
    lists = {key: np.asarray(value).tolist() for key, value in five_bus().items()}
    assert_same(opfcore.from_pypower(lists), opfcore.from_pypower(five_bus()))


@pytest.mark.parametrize(
    ("case", "message"),
    [
        (case9, "is a dictionary, not a function"),
        ({"bus": []}, "it has no baseMVA, gen, branch"),
        (five_bus() | {"gen": [[1, 2], [3]]}, "gen is not a table of real numbers"),
        (five_bus() | {"version": "3"}, "has version 3"),
        (ext2int(case9()), "internal numbering"),
    ],
)
def test_what_is_no_pypower_case_is_refused(case, message):
    with pytest.raises(opfcore.CaseError, match=message):
        opfcore.from_pypower(case)


def as_mat(variables):
    savemat(stream := io.BytesIO(), variables, do_compression=True)
    return stream.getvalue()


@pytest.mark.parametrize("variables", [{"mpc": five_bus()}, {"grid": five_bus(), "note": 3}, five_bus()])
def test_a_mat_file_holds_a_structure_or_the_tables_themselves(tmp_path, variables):
    assert_same(read(tmp_path, as_mat(variables), "grid.mat"), opfcore.from_pypower(five_bus()))


def test_a_mat_file_keeps_tables_of_one_row_and_names(tmp_path):
    case = five_bus() | {"gen_name": np.array(["Only"], dtype=object), "bus_name": np.array(list("abcde"))}
    case["gen"], case["gencost"] = case["gen"][:1], case["gencost"][:1]
    network = read(tmp_path, as_mat({"mpc": case}), "grid.mat")
    assert (network.gens.name, network.buses.name) == (("Only",), tuple("abcde"))
    assert network.gens.cost == (Polynomial((100, 15, 0.01)),)


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("grid.mat", as_mat({"mpc": five_bus()})[:300], "is damaged"),
        ("grid.mat", b"MATLAB 7.3 MAT-file" + bytes(200), "save it again with the option '-v7'"),
        ("grid.mat", as_mat({"a": five_bus(), "b": five_bus()}), r"several cases \(a, b\)"),
        ("grid.mat", as_mat({"x": 1}), "is not a MATPOWER case"),
        ("grid.m", b" \n", "is empty"),
        ("grid.m", bytes(range(256)), "is not a text file"),
        ("grid.py", b"def case(): pass", "never run"),
        ("grid.csv", b"bus,load\n1,2\n", "is not MATPOWER"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_file_that_is_no_case_is_refused_by_name(tmp_path, name, content, message):
    with pytest.raises(opfcore.CaseError, match=f"{name}.*{message}"):
        read(tmp_path, content, name)


@pytest.mark.parametrize("name", ["GRID.M", "grid.txt", "grid"])
def test_the_format_is_found_whatever_the_name(tmp_path, name):
    assert len(read(tmp_path, "% made by hand\n" + as_script(five_bus()), name).buses) == 5


def test_a_missing_file_and_a_folder_are_refused(tmp_path):
    for path in (tmp_path / "absent.m", tmp_path, "a\0b.m"):
        with pytest.raises(opfcore.CaseError, match="cannot read"):
            opfcore.read_case(path)


def test_a_file_past_the_size_limit_is_refused_unread(tmp_path, monkeypatch):
    with open(tmp_path / "huge.m", "wb") as file:
        file.truncate(MAX_CASE_BYTES + 1)
    monkeypatch.delattr("builtins.open")
    report = opfcore.check_case(tmp_path / "huge.m")
    monkeypatch.undo()
    assert report.errors == (f"{tmp_path / 'huge.m'} is larger than the limit of 200 MB",)


def test_the_size_limit_holds_for_what_a_mat_file_unpacks_to(tmp_path, monkeypatch):
    monkeypatch.setattr(matfile, "MAX_CASE_BYTES", 1_000_000)
    with pytest.raises(opfcore.CaseError, match="unpacks to more than the limit"):
        read(tmp_path, as_mat({"mpc": five_bus(), "padding": np.zeros(200_000)}), "grid.mat")


def test_the_number_of_buses_is_limited(monkeypatch):
    monkeypatch.setattr(size_limits, "MAX_BUSES", 4)
    with pytest.raises(opfcore.CaseError, match="has more buses than the limit of 4"):
        opfcore.from_pypower(five_bus())


def test_importing_the_library_loads_no_parser():
    parsers = "scipy.io opfcore.formats.matlab opfcore.formats.psse opfcore.formats.pandapower"
    script = f"import sys; from opfcore import *; print(list(sys.modules.keys() & {parsers.split()}))"
    assert subprocess.check_output([sys.executable, "-c", script], text=True, timeout=120).strip() == "[]"
