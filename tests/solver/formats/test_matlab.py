"""The language of .m files. Expected values follow MATLAB's rules."""

import codecs
import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import opfcore
from casefiles import as_script, assert_same, five_bus, read
from opfcore.formats import matlab

PLAIN = as_script(five_bus())
FIRST_FREE_LINE = PLAIN.count("\n") + 1


def value_of(statements):
    return matlab.run(f"{statements}\nmpc.x = x;", "test.m")[0]["x"].tolist()


@pytest.mark.parametrize(
    ("expression", "expected"),
    [
        ("1 + 2 * 3", [[7]]),
        ("-2^2", [[-4]]),
        ("2^-1", [[0.5]]),
        ("2^3^2", [[64]]),
        ("8/2/2", [[2]]),
        ("1 - 2 - 3", [[-4]]),
        ("[1 -2]", [[1, -2]]),
        ("[1 - 2]", [[-1]]),
        ("[1-2 3]", [[-1, 3]]),
        ("[1, -2 +3]", [[1, -2, 3]]),
        ("[2*3 -4/2 (1 -2)]", [[6, -2, -1]]),
        ("[pi (2)]", [[math.pi, 2]]),
        ("[12/sqrt(9) 1]", [[4, 1]]),
        ("[1 2]'", [[1], [2]]),
        ("[1 2 ... a remark\n 3]", [[1, 2, 3]]),
        ("[1 2...\n 3]", [[1, 2, 3]]),
        ("[1,2,;\n\n 3,4 % ] ; [\n]", [[1, 2], [3, 4]]),
        ("[1 2 # Octave\n 3 4]", [[1, 2], [3, 4]]),
        ("[Inf -Inf inf 1/0]", [[math.inf, -math.inf, math.inf, math.inf]]),
        ("[.5 5. 1e3 1E-1 1d2 1.e1]", [[0.5, 5, 1000, 0.1, 100, 10]]),
        ("1./[2 4]", [[0.5, 0.25]]),
        ("[1 2].^2 .* [3 4]", [[3, 16]]),
        ("[[1; 2] [3; 4]; 5 6]", [[1, 3], [2, 4], [5, 6]]),
        ("1:2+1", [[1, 2, 3]]),
        ("5:-2:1", [[5, 3, 1]]),
        ("numel(0:0.1:0.3)", [[4]]),
        ("round([0.5 -2.5])", [[1, -3]]),
        ("1 < 2 & ~0 | 0", [[True]]),
        ("true + true", [[2]]),
        ("find([0 3; 4 0])", [[2], [3]]),
        ("[size(ones(2, 3)) size(zeros(4), 2)]", [[2, 3, 4]]),
        ("[sum([1 2; 3 4]) max([1 5 2]) min(3, 4)]", [[4, 6, 5, 3]]),
    ],
)
def test_an_expression_has_matlabs_value(expression, expected):
    assert value_of(f"x = {expression};") == expected


@pytest.mark.parametrize(
    ("statements", "expected"),
    [
        ("x = x(end, :)", [[4, 5, 6]]),
        ("x = x(:, [1 end-1])", [[1, 2], [4, 5]]),
        ("x = x(2:3)", [[4, 2]]),
        ("x = x(x > 4)", [[5], [6]]),
        ("x(:, [1 3]) = x(:, [1 3]) * 10", [[10, 2, 30], [40, 5, 60]]),
        ("x(x(:, 1) == 4, 2) = 0", [[1, 2, 3], [4, 0, 6]]),
        ("x(:, 1) = [7 8]", [[7, 2, 3], [8, 5, 6]]),
        ("x(end+1, :) = [7 8 9]", [[1, 2, 3], [4, 5, 6], [7, 8, 9]]),
        ("x(1, :) = []", [[4, 5, 6]]),
        ("x(2) = 0", [[1, 2, 3], [0, 5, 6]]),
        ("y = x; y(1, 1) = 9", [[1, 2, 3], [4, 5, 6]]),
        ("if 0, x = 1; elseif [1 0], x = 2; else x = 3; end", [[3]]),
        ("if 1\n if 0\n x = unknown(1);\n end\n x = x(end);\nend", [[6]]),
        ("%{\nx = 1;\n %{\n %}\nx = 2;\n%}\nx = x(1)", [[1]]),
        ("define_constants; x = [PD BR_X PMIN COST]", [[3, 4, 10, 5]]),
        ("[~, ~, ~, ~, ~, ~, ~, ~, ~, ~, ~, x] = idx_brch", [[14]]),
    ],
)
def test_a_statement_has_matlabs_effect(statements, expected):
    assert value_of(f"x = [1 2 3; 4 5 6];\n{statements}") == expected


def test_ohms_and_kilowatts_are_converted(tmp_path):
    case = five_bus()
    case["bus"][:, 2:4] *= 1e3
    case["branch"][:, 2:4] *= 230**2 / 100
    conversion = """
        [PQ, PV, REF, NONE, BUS_I, BUS_TYPE, PD, QD, GS, BS, BUS_AREA, VM, ...
            VA, BASE_KV] = idx_bus;
        [F_BUS, T_BUS, BR_R, BR_X] = idx_brch;
        ohms = (mpc.bus(1, BASE_KV) * 1e3)^2 / (mpc.baseMVA * 1e6);
        mpc.branch(:, [BR_R BR_X]) = mpc.branch(:, [BR_R BR_X]) / ohms;
        mpc.bus(:, [PD, QD]) = mpc.bus(:, [PD, QD]) / 1e3;
    """
    assert_same(read(tmp_path, as_script(case) + conversion), opfcore.from_pypower(five_bus()), rtol=1e-13)


@pytest.mark.parametrize(
    ("statement", "cause"),
    [
        ("for k = 1:3\nend", "'for k = 1:3' is not supported"),
        ("eval('mpc.baseMVA = 1');", "is not supported"),
        ("x = system('ls');", "`system` is neither a variable"),
        ("mpc = scale_load(2, mpc);", "`scale_load` is neither a variable"),
        ("mpc = 1;", "replaces the whole of `mpc`"),
        ("mpc.bus(:, PD) = 0;", "`PD` is neither a variable"),
        ("x = mpc.bus(6, 1);", "has no place 6"),
        ("x = mpc.bus(0.5, 1);", "has no place 0.5"),
        ("mpc.bus(:, 3) = [1 2];", "1 by 2 values do not fit 5 by 1 places"),
        ("x = mpc.bus * mpc.bus';", "matrix algebra"),
        ("x = [1 2] + [1 2 3];", "do not agree"),
        ("x = 'a' + 1;", "a number is needed"),
        ("x = 3i;", "expected a value"),
        ("x = sqrt(1, 2);", "`sqrt` with 2 arguments"),
        ("[a, b] = deal;", "`deal` is not supported"),
        ("x = [1 2 3", "ends before the `]`"),
        ("if 1", "has no `end`"),
        ("%{", "has no `%}`"),
        ("x = zeros(1e6);", "more than 25,000,000 cells"),
        ("x = 1:1e12;", "more than 25,000,000 cells"),
        ("x = " + "(" * 2000, "nested too deeply"),
    ],
)
def test_anything_else_is_refused_with_its_line(tmp_path, statement, cause):
    with pytest.raises(opfcore.CaseError, match=f"grid.m, line {FIRST_FREE_LINE}: ") as refusal:
        read(tmp_path, PLAIN + statement + "\n")
    assert cause in str(refusal.value)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("\t90\t30", "\t90", "line 6: this row has 12 values, while others have 13"),
        ("\t90\t30", "\t90,5\t30", "line 6: this row has 14 values"),
        ("\t90\t30", "\t9O\t30", "line 6: expected a value"),
        ("\t90\t30", "\tninety\t30", "line 6: `ninety` is neither"),
        ("];\nmpc.gen =", "mpc.gen =", "line 10: a `]` is missing: the table of line 4"),
    ],
)
def test_a_slip_in_a_table_is_found_on_its_line(tmp_path, old, new, message):
    with pytest.raises(opfcore.CaseError, match=message):
        read(tmp_path, PLAIN.replace(old, new, 1))


@pytest.mark.parametrize(
    "text",
    [
        PLAIN.replace("\t", ", ").replace("\n, ", "\n"),
        PLAIN.replace(";\n", "\n"),
        PLAIN.replace(";\n\t", "; "),
        PLAIN.replace(";\n", "; % it's [a] remark; 1 2\n"),
        PLAIN.replace("\t230", " ...\n 230"),
        PLAIN.replace("\t90", "\u00a0(100 - 2*5)"),
        PLAIN.replace("mpc", "grid_data"),
        PLAIN.replace("= grid", "= grid()\nmpc = struct();") + "end\n",
        PLAIN.split("\n", 1)[1],
        PLAIN + "return;\nmpc.baseMVA = 1;",
        PLAIN.replace("'2'", '"2"'),
        PLAIN.replace("0.92;", "0.92 20.5 0.1 0 0;"),
        PLAIN.replace("mpc = grid", "[baseMVA, bus, gen, branch, areas, gencost] = grid").replace("mpc.", ""),
    ],
    ids=lambda text: "",
)
def test_other_ways_of_writing_give_the_same_network(tmp_path, text):
    assert_same(read(tmp_path, text), opfcore.from_pypower(five_bus()))


@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_any_common_encoding_and_line_end_reads_alike(tmp_path, encoding, line_end):
    text = PLAIN + "mpc.bus_name = {'Åre'; 'it''s 5%'\n \"Süd\"; 'a;b' ; '}]'};\n"
    network = read(tmp_path, text.replace("\n", line_end).encode(encoding))
    assert network.buses.name == ("Åre", "it's 5%", "Süd", "a;b", "}]")
    assert network.buses.p_load_mw.tolist() == [0, 90, 20, 60, 30]


def test_a_mark_is_dropped_when_the_rest_is_in_a_code_page(tmp_path):
    assert len(read(tmp_path, codecs.BOM_UTF8 + (PLAIN + "% Süd").encode("cp1252")).buses) == 5


def test_a_stray_byte_spoils_no_name_and_a_guessed_code_page_is_warned_of(tmp_path):
    text = as_script(five_bus()) + "mpc.bus_name = {'Süd', 'b', 'c', 'd', 'e'};\n"
    assert read(tmp_path, text.encode() + b"% \xe9").buses.name[0] == "Süd"
    assert read(tmp_path, text.encode("cp1252")).warnings == (
        "names such as 'Süd' are read as Windows-1252; if that is wrong, save the file as UTF-8",
    )
    assert read(tmp_path, (as_script(five_bus()) + "% Süd").encode("cp1252")).warnings == ()


def test_names_may_be_one_row_or_lead_their_rows(tmp_path):
    lists = "mpc.bus_name = {'a', 'b', 'c', 'd', 'e'};\nmpc.gen_name = {'G1' 'coal' 3; 'G2' 'gas' 4};\n"
    network = read(tmp_path, PLAIN + lists + "mpc.branch_name = {'only one'};")
    assert (network.buses.name, network.gens.name) == (tuple("abcde"), ("G1", "G2"))
    assert network.warnings == ("branch_name is not used: it has 1 names for 5 rows",)


@settings(max_examples=60, derandomize=True, deadline=None)
@given(st.lists(st.lists(st.floats(allow_nan=False), min_size=3, max_size=3), min_size=1, max_size=4))
def test_the_fast_path_and_the_parser_read_every_number_exactly(rows):
    for cell in ("{!r}", "({!r})"):
        table = ";\n".join(" ".join(map(cell.format, row)) for row in rows)
        np.testing.assert_array_equal(value_of(f"x = [{table}];"), rows)
