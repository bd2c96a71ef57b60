"""CGMES, UCTE, XIIDM and RAWX: against pypowsybl's power flow, and in the shapes that people have them in."""

import bz2
import gzip
import io
import json
import lzma
import math
import re
import subprocess
import sys
import zipfile
from fnmatch import fnmatchcase
from pathlib import Path

import numpy as np
import pandas
import pytest

import opfcore
from casefiles import FAULTS
from casefiles.powsybl import difference, example, export, members
from opfcore.formats import size_limits
from opfcore.formats.powsybl import sources, substations

FOUR, TIES = "four_substations_node_breaker_network", "eurostag_tutorial_example1_with_tie_lines_and_areas"
BE, NL, EUROSTAG = "micro_grid_be_network", "micro_grid_nl_network", "eurostag_tutorial_example1_network"
UCTE = FAULTS.parent / "two_countries.uct"


def packed(files):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, data in files.items():
            archive.writestr(name, data)
    return buffer.getvalue()


def read(network, folder):
    return opfcore.read_case(export(network, "XIIDM", folder))


def refusal(path):
    (error,) = opfcore.check_case(path).errors
    assert not re.search(r"java\.|com\.powsybl|Exception", error)
    return error


@pytest.fixture(scope="module")
def cgmes():
    return members(example("ieee9"), "CGMES")


@pytest.mark.parametrize(
    ("name", "form"),
    [
        *((name, "XIIDM") for name in ("ieee300", FOUR, TIES, BE, NL)),
        *((name, "CGMES") for name in ("ieee14", FOUR, TIES)),
        *((name, "PSS/E") for name in ("ieee57", BE)),
        (BE, "JIIDM"),
        (BE, "BIIDM"),
    ],
)
def test_the_flow_is_pypowsybls(name, form, tmp_path):
    has_switches = name in (FOUR, NL)  # each has a reactance here, and none there
    assert difference(export(example(name), form, tmp_path)) < (2e-5 if has_switches else 1e-7)


def test_ucte_is_read_with_its_taps_and_its_boundary():
    assert difference(UCTE) < 1e-6
    branches = opfcore.read_case(UCTE).branches
    assert np.nanmax(branches.tap_ranges.position_at_max) == 10
    assert np.nanmin(branches.tap_ranges.position_at_min) == -10
    assert branches.rate_mva[0] == pytest.approx(math.sqrt(3) * 380 * 1.5)


def test_halves_of_a_tie_line_may_differ_in_nominal_voltage(tmp_path):
    network = example(BE)
    network.merge([example(NL)])
    assert difference(export(network, "XIIDM", tmp_path)) < 1e-5
    groups = [name for name in read(network, tmp_path).branches.group if name]
    assert sorted(map(groups.count, set(groups))) == [2] * len(network.get_tie_lines()) + [3]


@pytest.mark.parametrize("shares", [None, (20.0, 50.0, 30.0)])
def test_units_share_a_remote_bus_as_in_pypowsybl(shares, tmp_path):
    network, units = example("ieee14"), ["B2-G", "B3-G", "B6-G"]
    network.update_generators(id=units, min_q=[-40.0, 0.0, -6.0], max_q=[50.0, 40.0, 24.0])
    network.update_generators(id=units, regulated_element_id=["B4-L"] * 3, target_v=[137.0] * 3)
    if shares:
        network.create_extensions("coordinatedReactiveControl", generator_id=units, q_percent=list(shares))
    assert difference(export(network, "XIIDM", tmp_path)) < 1e-7


@pytest.mark.parametrize(
    "change",
    [
        lambda n: n.update_lines(id="L2-3-1", connected2=False),
        lambda n: n.update_lines(id="L2-3-1", connected1=False, connected2=False),
        lambda n: n.update_2_windings_transformers(id="T4-7-1", connected1=False, b=-1e-4),
        lambda n: n.update_loads(id="B3-L", connected=False),
        lambda n: n.update_generators(id="B3-G", voltage_regulator_on=False, target_q=30.0),
        lambda n: n.update_generators(id="B3-G", min_p=10.0),
        lambda n: n.update_shunt_compensators(id="B9-SH", connected=False),
        lambda n: n.create_batteries(
            id="cell", voltage_level_id="VL4", bus_id="B4", min_p=-9, max_p=9, target_p=5, target_q=3
        ),
        lambda n: n.create_static_var_compensators(
            id="svc",
            voltage_level_id="VL4",
            bus_id="B4",
            b_min=-0.01,
            b_max=0.01,
            regulating=True,
            regulation_mode="REACTIVE_POWER",
            target_q=20.0,
        ),
    ],
)
def test_states_of_elements_mean_what_they_do_in_pypowsybl(change, tmp_path):
    change(network := example("ieee14"))
    assert difference(export(network, "XIIDM", tmp_path)) < 1e-7


def test_an_hvdc_line_may_run_from_its_second_side(tmp_path):
    network = example(FOUR)
    network.update_hvdc_lines(id="HVDC2", converters_mode="SIDE_1_INVERTER_SIDE_2_RECTIFIER")
    assert difference(export(network, "XIIDM", tmp_path)) < 2e-5
    assert read(network, tmp_path).dc_lines.p_to_mw[1] == -80


@pytest.mark.parametrize(
    "switch", ["S3VL1_LINES3S4_BREAKER", "S1VL2_BBS1_GH2_DISCONNECTOR", "S1VL2_LD2_BREAKER"]
)
def test_a_switch_opens_as_in_pypowsybl(switch, tmp_path):
    network = example(FOUR)
    network.update_switches(id=switch, open=True)
    assert difference(export(network, "XIIDM", tmp_path)) < 2e-5
    switches, theirs = read(network, tmp_path).switches, network.get_switches()
    assert dict(zip(switches.name, ~switches.closed, strict=True)) == theirs.open.to_dict()


def test_among_very_many_switches_only_disconnectors_are_fixed(tmp_path, monkeypatch):
    monkeypatch.setattr(substations, "MAX_SWITCHES_WITH_DISCONNECTORS", 10)
    network = read(example(FOUR), tmp_path)
    assert len(network.switches) == (example(FOUR).get_switches().kind == "BREAKER").sum()
    assert any("disconnector stays" in warning for warning in network.warnings)


@pytest.mark.parametrize("name", ["BE-TR2_1", "BE-TR2_2", "BE-TR2_3"])
def test_each_end_of_a_range_is_the_files_position(name, tmp_path):
    network = example(BE)
    key = network.get_2_windings_transformers().query("name == @name").index[0]
    branches = read(network, tmp_path).branches
    row, is_shifter = branches.name.index(name), key in network.get_phase_tap_changers().index
    ranges = branches.shift_ranges if is_shifter else branches.tap_ranges
    update = network.update_phase_tap_changers if is_shifter else network.update_ratio_tap_changers
    assert ranges.steps[row] >= 25
    for value, position in ((ranges.min, ranges.position_at_min), (ranges.max, ranges.position_at_max)):
        update(id=key, tap=int(position[row]))
        moved = read(network, tmp_path).branches
        assert (moved.shift_deg if is_shifter else moved.tap)[row] == pytest.approx(value[row])


def test_ratings_are_the_permanent_limit_and_the_longest_temporary_ones(tmp_path):
    network = example(EUROSTAG)
    limits = {"acceptable_duration": [-1, 60, 1200], "value": [1000.0, 1500.0, 1200.0], "name": list("abc")}
    frame = pandas.DataFrame(limits, index=pandas.Index(["NHV1_NHV2_1"] * 3, name="element_id"))
    network.create_operational_limits(frame.assign(side="ONE", type="CURRENT"))
    network.create_operational_limits(frame.assign(side="TWO", type="CURRENT"))
    branches = read(network, tmp_path).branches
    found = [branches.rate_mva[0], branches.rate_b_mva[0], branches.rate_c_mva[0]]
    assert found == pytest.approx(math.sqrt(3) * 380 * np.array([1.0, 1.2, 1.5]))


def listed_columns():
    docs = (Path(__file__).parents[3] / "docs" / "cases.md").read_text(encoding="utf-8")
    rows = re.findall(r"^\| pypowsybl \| .*? \| (.*) \|$", docs, re.MULTILINE)
    return " ".join(re.findall("`(.*?)`", " ".join(rows))).split()


@pytest.mark.parametrize(
    ("name", "kinds"), [(FOUR, "switch|.*Converter|hvdc|static|shunt"), (BE, "(?!property)")]
)
def test_each_attribute_is_carried_over_named_or_listed(name, kinds, tmp_path):
    """One attribute of one kind of element at a time, in the file itself."""
    text, path = example(name).save_to_string("XIIDM"), tmp_path / "grid.xiidm"

    def outcome(content):
        path.write_text(content)
        report = opfcore.check_case(path)
        with np.printoptions(threshold=sys.maxsize, precision=12):
            return repr((report.errors, report.network and vars(report.network)))

    listed, plain, silent = listed_columns(), outcome(text), []
    tags = re.findall(r"<iidm:(\w+) ([^>]*)>", text)
    found = {(tag, key) for tag, body in tags for key in re.findall(r'(\w+)="(?:[-\d.E]+|true|false)"', body)}
    for tag, key in sorted(found):
        if (
            any(fnmatchcase(key, one) for one in listed)
            or re.match("node|id|name", key)
            or not re.match(kinds, tag)
        ):
            continue

        def other(match):
            value = {"true": "false", "false": "true"}.get(match[2])
            value = value or (
                int(match[2]) + 1 if match[2].lstrip("-").isdigit() else float(match[2]) * 0.97 + 1e-3
            )
            return f'{match[1]}{value}"'

        pattern = rf'(<iidm:{tag}\b[^>]*? {key}=")([-\d.E]+|true|false)"'
        if outcome(re.sub(pattern, other, text)) == plain:
            silent.append(f"{tag}.{key}")
    assert " ".join(silent) == ""


def test_what_is_not_carried_over_is_named(tmp_path):
    network = example(FOUR)
    network.create_extensions("hvdcAngleDroopActivePowerControl", id="HVDC1", droop=0.1, p0=20, enabled=True)
    model = '<iidm:zipModel c0p="0.5" c1p="0.5" c2p="0.0" c0q="1.0" c1q="0.0" c2q="0.0"/>'
    text = re.sub(r'(<iidm:load id="LD2"[^>]*)/>', rf"\1>{model}</iidm:load>", network.save_to_string())
    (tmp_path / "grid.xml").write_text(text)
    warnings = "\n".join(opfcore.read_case(tmp_path / "grid.xml").warnings)
    assert "HVDC line HVDC1: it keeps its target_p, without its droop" in warnings
    assert "load LD2: it draws constant power, without its zipModel" in warnings
    assert "DC grid" in refusal(export(example("ac_dc_monopolar_network"), "XIIDM", tmp_path))


def test_rawx_keeps_bus_numbers_and_refuses_what_pypowsybl_would_drop(tmp_path):
    case = json.loads((FAULTS / "two_bus.rawx").read_text())
    for table, column in (("bus", 0), ("load", 0), ("acline", 1)):
        case["network"][table]["data"][-1][column] = 207
    (path := tmp_path / "grid.rawx").write_text(json.dumps(case))
    assert opfcore.read_case(path).buses.id.tolist() == [1, 207]
    case["network"]["sysswd"] = {"fields": ["ibus", "jbus", "ckt"], "data": [[1, 207, "1"]]}
    path.write_text(json.dumps(case))
    assert "table sysswd" in refusal(path)


@pytest.mark.parametrize("shape", ["zip", "zip of zips", "folder", "folder of zips", "EQ", "SV", "one zip"])
def test_a_cgmes_set_is_found_in_any_shape(shape, cgmes, tmp_path):
    files = {
        f"20260101T0030Z_{k}D_{name[5:-4]}_001.xml": data for k, (name, data) in enumerate(cgmes.items())
    }
    if "zips" in shape or shape == "one zip":
        files = {name[:-3] + "zip": packed({name: data}) for name, data in files.items()}
    if shape.startswith("zip"):
        files = {"set.zip": packed({f"set/{name}": data for name, data in files.items()} | {"read.me": b"x"})}
    elif not shape.startswith("folder"):
        files |= members(example(EUROSTAG), "CGMES")  # another set in the same folder
    for name, data in files.items():
        (tmp_path / name).write_bytes(data)
    name = next(name for name in files if shape in name or shape not in ("EQ", "SV"))
    path = tmp_path if shape.startswith("folder") else tmp_path / name
    assert opfcore.read_case(path).buses.p_load_mw.sum() == 315
    (tmp_path / "copy").mkdir()
    (copy := tmp_path / "copy" / path.name).write_bytes(opfcore.case_content(path))
    assert opfcore.read_case(copy).buses.p_load_mw.sum() == 315


@pytest.mark.parametrize(
    ("name", "pack"), [("a.xiidm.gz", gzip.compress), ("a.xml.bz2", bz2.compress), ("a.xz", lzma.compress)]
)
def test_a_file_may_be_compressed(name, pack, tmp_path):
    (tmp_path / name).write_bytes(pack(example("ieee9").save_to_string().encode()))
    assert len(opfcore.read_case(tmp_path / name).buses) == 9


def test_jiidm_is_told_from_pandapower(tmp_path):
    path = export(example("ieee9"), "JIIDM", tmp_path).rename(tmp_path / "grid.json")
    assert len(opfcore.read_case(path).buses) == 9


def test_bad_files_give_one_plain_message(cgmes, tmp_path, capfd):
    xiidm, ssh = example("ieee9").save_to_string().encode(), cgmes["file_SSH.xml"]
    for name, data, words in (
        ("a.xiidm", xiidm[:2000], "cannot be read by pypowsybl"),
        ("a.biidm", b"nonsense", "cannot be read by pypowsybl"),
        ("a.rawx", b'{"network": {}}', "cannot be read by pypowsybl"),
        ("a.uct", b"##C 2007.05.01\n##N\n##ZFR\nshort", "cannot be read by pypowsybl"),
        ("a.xml", b"<html/>", "holds no CGMES"),
        ("a.zip", packed(cgmes)[:-99], "damaged, cut short or encrypted"),
        ("a.zip", packed({"a.xiidm": xiidm, "b.xiidm": xiidm}), "several cases"),
        ("a.zip", packed({"EQ.xml": cgmes["file_EQ.xml"]}), "no SSH file"),
        ("a.zip", packed(cgmes | {"later.xml": ssh + b"\n"}), "several operating points"),
        ("a.zip", packed(members(example(BE), "CGMES")), "such as the boundary"),
        ("a.zip", packed({"b.zip": packed({"c.zip": packed({"d.zip": packed({})})})}), "within archives"),
        ("a.xiidm", b'<!DOCTYPE a [<!ENTITY b "c">]>' + xiidm, "entities"),
        ("a.xiidm.zst", b"\x28\xb5\x2f\xfd", "Zstandard"),
    ):
        (tmp_path / name).write_bytes(data)
        assert words in refusal(tmp_path / name)
        (tmp_path / name).unlink()
    assert "\tat " not in capfd.readouterr().err


def test_sizes_are_limited_before_pypowsybl_is_called(tmp_path, monkeypatch):
    xiidm = example("ieee9").save_to_string().encode()
    monkeypatch.setitem(sys.modules, "pypowsybl", None)
    monkeypatch.setattr(sources, "MAX_UNPACKED_BYTES", 2_000_000)
    monkeypatch.setattr(size_limits, "MAX_BUSES", 8)
    for name, data, words in (
        ("a.zip", packed({"a.xml": bytes(3_000_000)}), "limit of 2 MB"),
        ("a.zip", packed({f"{k}.zip": packed({"a.xml": bytes(900_000)}) for k in range(3)}), "limit of 2 MB"),
        ("a.gz", gzip.compress(bytes(3_000_000)), "limit of 2 MB"),
        ("a.zip", packed({f"{k}.xml": b"" for k in range(1001)}), "more files than the limit of 1,000"),
        ("a.xiidm", xiidm, "more buses than the limit of 8"),
    ):
        (tmp_path / name).write_bytes(data)
        assert words in refusal(tmp_path / name)


def test_without_the_extra_the_message_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "pypowsybl", None)
    assert 'pip install "opfd[powsybl]"' in refusal(FAULTS / "two_bus.rawx")


def test_pypowsybl_is_imported_only_for_its_files_and_quietly():
    script = (
        f"import opfcore, sys; opfcore.read_case({str(FAULTS.parent / 'every_field.raw')!r});"
        f"assert 'pypowsybl' not in sys.modules; opfcore.read_case({str(UCTE)!r})"
    )
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert (done.returncode, done.stdout, done.stderr) == (0, "", "")


@pytest.mark.parametrize(("name", "form"), [(TIES, "CGMES"), (NL, "XIIDM"), ("ieee30", "PSS/E")])
def test_a_case_can_be_optimized(name, form, tmp_path):
    assert opfcore.solve(opfcore.read_case(export(example(name), form, tmp_path))).status == "optimal"
