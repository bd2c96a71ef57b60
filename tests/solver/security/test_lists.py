"""Lists of outages, from names and from files."""

import json

import pytest

import opfcore
from equipped import CASES, read, with_columns
from opfcore import Outage, OutageGroup, Security, Settings
from peers import published

RTS = read("case24_ieee_rts")  # branches 25 and 26 join buses 15 and 21; units 1 to 4 are at bus 1


@pytest.fixture
def listed(tmp_path):
    def read_list(name, content, network=RTS):
        path = tmp_path / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        outages, warnings = opfcore.list_outages(network, Settings(security=Security(outages=(str(path),))))
        return list(outages), [warning.removeprefix(str(path)) for warning in warnings]

    return read_list


def test_sets_elements_and_groups():
    group = OutageGroup(name="tower", elements=("branch:25", "branch:26", "gen:3"))
    security = Security(outages=("gens", "branch:7", "gen:3"), groups=(group,))
    outages, warnings = opfcore.list_outages(RTS, Settings(security=security))
    assert (len(outages), warnings) == (33 + 2, ())
    assert outages[-2:] == (Outage("branch:7", (7,)), Outage("tower", (25, 26), (3,)))
    pairs = opfcore.list_outages(RTS, Settings(security=Security(outages=("branch_pairs",))))[0]
    assert len({pair.branches for pair in pairs}) == 38 * 37 // 2


def test_the_branches_of_one_device_go_together():
    network = with_columns(RTS, "branches", group=tuple("T" * (k in (1, 4, 5)) for k in range(38)))
    outages = opfcore.list_outages(network, Settings(security=Security(outages=("branches", "branch:5"))))[0]
    assert len(outages) == 36
    assert Outage("branch:2", (2, 5, 6)) in outages


CON = """/PSS(R)E 35
COM two circuits on one tower
CONTINGENCY 'O'Hare tower'   / both
 open line from bus 21 to bus 15 ckt '1 '
 TRIP BRANCH FROM BUS 15 TO BUS 21 CIRCUIT 2
END
CONTINGENCY G2
 REMOVE MACHINE 2 FROM BUS 1
END
CONTINGENCY BUS4
 DISCONNECT BUS 4
END
END
"""


@pytest.mark.parametrize("saved", [str.encode, lambda text: text.replace("\n", "\r\n").encode("utf-16")])
def test_a_con_file(listed, saved):
    outages, warnings = listed("n-1.CON", saved(CON))
    assert outages == [Outage("O'Hare tower", (25, 26)), Outage("G2", gens=(2,)), Outage("BUS4", (4, 8))]
    assert ["the first in the case's order" in warning for warning in warnings] == [True]


def test_what_a_con_file_has_besides_is_named_with_its_line_and_never_half_applied(listed):
    outages, warnings = listed(
        "a.con",
        "SINGLE BRANCH IN SUBSYSTEM 'ALL'\nSKIP\n1 TO 2\nEND\n"
        "CONTINGENCY A\nOPEN LINE FROM BUS 1 TO BUS 2\nOPEN LINE FROM BUS 1 TO BUS 99\nEND\n"
        "CONTINGENCY B\nOPEN LINE FROM BUS 1 TO BUS 2\nSET BUS 1 LOAD TO 0 MW DISPATCH\nBUS 2 1\nEND\nEND\n"
        "CONTINGENCY C\nOPEN LINE FROM BUS 1 TO BUS 2 CKT 2\nEND\n"
        "CONTINGENCY D\nEND\nCONTINGENCY E\nOPEN LINE FROM BUS 1 TO BUS 2\nEND\n",
    )
    assert outages == [Outage("E", (1,))]
    causes = {1: "SINGLE", 2: "SKIP", 7: "bus 99", 11: "SET BUS", 16: "circuit '2'", 18: "no element"}
    for warning, (line, cause) in zip(warnings, causes.items(), strict=True):
        assert warning.startswith(f", line {line}: ")
        assert cause in warning


def test_a_psse_case_is_matched_by_its_own_identifiers(listed):
    network = opfcore.read_case(CASES / "every_field.raw")
    branches, gens = network.branches, network.gens
    legs = [k for k, group in enumerate(branches.group) if group == next(filter(None, branches.group))]
    line, machine = branches.group.index(""), gens.name[1]
    circuits = tuple("AT" if k == line else own for k, own in enumerate(branches.circuit))
    windings = " TO ".join(f"BUS {branches.from_bus[k]}" for k in legs[::-1])
    statements = [
        f"OPEN LINE FROM BUS {branches.to_bus[line]} TO BUS {branches.from_bus[line]} CKT at",
        f"OPEN THREEWINDING AT {windings} CKT {circuits[legs[0]]}",
        "REMOVE UNIT {1} FROM BUS {0}".format(*machine.split(" ", 1)),
        f"BLOCK TWOTERMDC '{network.dc_lines.name[0]}'",
    ]
    text = "".join(f"CONTINGENCY {k}\n{statement}\nEND\n" for k, statement in enumerate(statements))
    assert listed("a.con", text, with_columns(network, "branches", circuit=circuits)) == (
        [
            Outage("0", (line + 1,)),
            Outage("1", tuple(k + 1 for k in legs)),
            Outage("2", gens=(gens.name.index(machine) + 1,)),
            Outage("3", dc_lines=(1,)),
        ],
        [],
    )


def test_a_change_table(listed):
    outages, warnings = listed(
        "contab.m",
        "function chgtab = contab\ndefine_constants;\nchgtab = [\n"
        "1 0.1 CT_TBRCH 25 BR_STATUS CT_REP 0;\n2 0.1 CT_TBUS 4 BUS_TYPE CT_REP NONE;\n"
        "1 0.1 CT_TGEN 3 GEN_STATUS CT_REP 0;\n3 0.1 CT_TBRCH 39 BR_STATUS CT_REP 0;\n"
        "4 0.1 CT_TLOAD 0 CT_LOAD_ALL_PQ CT_REL 1.1;\n];\n",
    )
    assert outages == [Outage("1", (25,), (3,)), Outage("2", (4, 8))]
    assert [warning[:21] for warning in warnings] == [", line 7: outage '3' ", ", line 8: outage '4' "]


def test_matpowers_own_change_table():
    case = published.case_path("case_ACTIVSg500")
    security = Security(outages=(str(case.with_name("contab_ACTIVSg500.m")),))
    outages, warnings = opfcore.list_outages(opfcore.read_case(case), Settings(security=security))
    assert (sum(len(each.branches) for each in outages), sum(len(each.gens) for each in outages)) == (591, 90)
    assert not warnings


def contingency(name, *elements):
    return {"id": name, "elements": [{"id": key, "type": kind} for kind, key in elements]}


def test_powsybls_lists_name_the_elements_of_its_own_network_by_id(listed, tmp_path):
    pypowsybl = pytest.importorskip("pypowsybl")
    source = pypowsybl.network.create_micro_grid_be_network()
    source.save(tmp_path / "be.xiidm")
    network = opfcore.read_case(tmp_path / "be.xiidm")
    line, unit, three = (
        frame.iloc[0]
        for frame in (source.get_lines(), source.get_generators(), source.get_3_windings_transformers())
    )
    default = [
        contingency("a", ("LINE", line.name), ("GENERATOR", unit.name)),
        contingency("b", ("LOAD", "any")),
        contingency("c", ("BRANCH", "none")),
    ]
    identified = [{"type": "ID_BASED", "identifier": three.name, "contingencyId": "d"}]
    lists = [
        {"type": "default", "contingencies": default},
        {"identifiers": identified},
        {"type": "lineCriterion"},
    ]
    text = json.dumps({"type": "list", "version": "1.0", "contingencyLists": lists}, indent=1)
    (a, d), warnings = listed("list.json", text, network)
    assert (network.branches.name[a.branches[0] - 1], network.gens.name[a.gens[0] - 1]) == (
        line["name"],
        unit["name"],
    )
    assert (d.name, [network.branches.group[k - 1] for k in d.branches]) == ("d", [three["name"]] * 3)
    for warning, word in zip(warnings, ('"any"', '"none"', "lineCriterion"), strict=True):
        assert warning.startswith(f", line {text[: text.index(word)].count(chr(10))}: ")


def test_the_ids_that_powsybl_gives_to_a_matpower_case(listed):
    elements = ("LINE", "LINE-15-21#0"), ("TWO_WINDINGS_TRANSFORMER", "TWT-3-24"), ("GENERATOR", "GEN-1#1")
    assert listed("a.json", json.dumps([contingency("a", *elements)])) == ([Outage("a", (7, 26), (3,))], [])


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.con", "CONTINGENCY A\nOPEN LINE FROM BUS 1 TO BUS 2\n", "line 1: this contingency has no END"),
        ("a.con", "CONTINGENCY A\nCONTINGENCY B\nEND", "line 2: the contingency of line 1 has no END"),
        ("a.con", "CONTINGENCY A\nDISCONNECT BUS 77\nEND", "line 2: .* bus 77.* no outage that can be"),
        ("a.con", "", "lists no outages"),
        ("a.m", "chgtab = [1 2 3];", "has 3 columns"),
        ("a.m", "chgtab = 'text';", "no matrix"),
        ("a.m", "chgtab = [1 0 3 NaN 11 1 0];", "no whole number"),
        ("a.json", '{\n"contingencies": [,]}', "line 2: this is not JSON"),
        ("a.json", "[" * 5000, "nested too deeply"),
        ("a.json", "[1]", "no PowSyBl contingency list"),
        ("a.json", '{"contingencies": [{"id": 1, "elements": 2}]}', "no text under 'id'"),
        ("a.txt", "branch:1", "a file that ends in .con"),
    ],
    ids=lambda value: value[:20],
)
def test_a_file_that_cannot_be_used_is_refused(listed, name, content, message):
    with pytest.raises(opfcore.InputError, match=message):
        listed(name, content)
