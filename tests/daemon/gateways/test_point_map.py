"""Reading a point map, drafting one, and what the process image makes of its points."""

import sys
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import opfcore
from driving.core import CASES, DEMO, Core
from operators.rig import opfd_here
from opfcore import InputError, Settings
from opfd.csvfile.elements import TABLE_OF
from opfd.gateways.draft import write_draft
from opfd.gateways.image import PointQuality, ProcessImage
from opfd.gateways.link import station_link
from opfd.gateways.point_map import read_map
from opfd.gateways.points import READ, TYPES, VALID, MappedPoint
from stations.rig import rows_of, write_map

HEADER = "table,address,type,direction,element,id,quantity,scale,min,max\n"
MISTAKES = [
    ("input,0,float32,,load,4,p_mw", None),
    ("input,1,int16,,load,4,q_mvar", "address 1 is used on line 2 already"),
    ("input,2,int16,,load,Westhaven,p_mw", "this load's p_mw is on line 2 already"),
    ("input,3,bit2,,gen,1,in_service", None),
    ("input,3,bit3,,gen,2,in_service", None),
    ("input,3,bit3,,gen,3,in_service", "address 3 is used on line 6 already"),
    ("input,3,int16,,gen,3,p_mw", "address 3 is used on line 5 already"),
    ("input,2,bit0,,gen,4,in_service", "address 2 is used on line 4 already"),
    ("input,70000,int16,,gen,1,p_mw", "the address is '70000', but must be a whole number from 0 to 65535"),
    ("input,65535,int32,,gen,1,p_mw", "runs past the last register"),
    ("input,10,real,,gen,2,p_mw", "the type is 'real', but must be one of bit, int16"),
    ("input,11,int16,,gen,99,p_mw", "it names generator 99"),
    ("input,12,int16,,load,Nowhere,p_mw", "'Nowhere'"),
    ("input,13,int16,,gen,2,vm_pu", "the quantity is 'vm_pu', but a gen has in_service"),
    ("input,14,int16,,branch,2,in_service", "in_service is a state, but the type int16 carries a number"),
    ("input,15,bit,,branch,3,in_service", "the type bit is not found in the table input"),
    ("coil,0,bit,,branch,4,in_service,2", "its scale is 1, or -1 to invert it"),
    ("input,16,int16,,gen,5,p_mw,0", "scale cannot be 0"),
    ("input,19,int16,,gen,7,p_mw,NaN", "scale is 'NaN', but must be a number"),
    ("input,17,int16,,gen,6,p_mw,1,0,5 kW", "max is '5 kW', but must be a number with no unit"),
    ("input,18,int16,write,gen,1,p_mw,1,0,9", "a point of the table input cannot be written"),
    ("holding,0,int16,write,gen,2,p_mw,1,0", "a point that is written needs min and max"),
    (
        "holding,1,int16,write,gen,3,p_mw,0.001,0,90",
        "0 to 90 at a scale of 0.001 does not fit the type int16",
    ),
    ("holding,2,int16,write,gen,4,p_mw,1,9,0", "min 9 is above max 0"),
    ("holding,3,int16,write,gen,4,vm_pu,1,0.92,0.98", "does not fit"),
]


def test_every_mistake_is_listed_at_once_with_its_line(tmp_path):
    path = write_map(
        tmp_path, "modbus", HEADER + "\n".join(row for row, _ in MISTAKES), write={"enabled": True}
    )
    with pytest.raises(InputError) as caught:
        read_map(path)
    expected = [(line, cause) for line, (_, cause) in enumerate(MISTAKES, start=2) if cause]
    for said, (line, cause) in zip(str(caught.value).split("\n"), expected, strict=True):
        assert said.startswith(f"{tmp_path / 'points.csv'}, line {line}: ")
        assert cause in said


def test_the_mistakes_of_the_settings_are_listed_with_those_of_the_table(tmp_path):
    table, settings = (
        HEADER + "input,0,real,,load,4,p_mw",
        {"port": 0, "scan": 1, "write": {"enabled": "yes"}},
    )
    with pytest.raises(InputError) as caught:
        read_map(write_map(tmp_path, "modbus", table, **settings))
    places = [said.removeprefix(f"{tmp_path}/").partition(":")[0] for said in str(caught.value).split("\n")]
    assert places == ["rtu.toml, line 4", "rtu.toml, line 5", "rtu.toml, line 8", "points.csv, line 2"]
    with pytest.raises(InputError, match=r"line 1: protocol is 'dnp3', .*\n.*line 4: port[^\n]*$"):
        read_map(write_map(tmp_path, "dnp3", table, port=0))


@pytest.mark.parametrize(
    ("columns", "settings", "cause"),
    [
        (",scal", {}, "unknown column 'scal'"),
        ("", {"version": 2}, "has version 2, but this opfd reads up to 1"),
        ("", {"prot": 1}, "line 4: unknown key 'prot'"),
        ("", {"host": "a..b"}, "line 4: host"),
        ("", {"case": "none.m"}, "its case cannot be read"),
        ("", {"write": {"enabled": True}}, "no point has the direction write"),
    ],
)
def test_a_bad_map_is_refused_with_its_cause(tmp_path, columns, settings, cause):
    table = f"address,type,element,id,quantity{columns}\n1,float,load,4,p_mw\n"
    with pytest.raises(InputError, match=cause):
        read_map(write_map(tmp_path, "iec104", table, **settings))


def test_a_table_from_a_european_spreadsheet_reads_like_a_clean_one(tmp_path):
    clean = read_map(write_map(tmp_path, "modbus", HEADER + "input,16,int16,read,load,4,p_mw,-0.25\n"))
    saved = (
        "\ufeff"
        + HEADER.upper().replace(",", ";")
        + "Input;0x10;INT16;;Loads;westhaven;P_MW;\u22120,25\r\n;;;\r\n"
    )
    assert read_map(write_map(tmp_path, "modbus", saved)).readings == clean.readings


@pytest.mark.parametrize(("protocol", "port"), [("iec104", 2404), ("modbus", 502)])
def test_a_map_names_loopback_and_writes_nothing_unless_it_says_otherwise(tmp_path, protocol, port):
    drafted = tmp_path / "new.toml"
    assert opfd_here("gateway", drafted, "--draft", "demo", "--protocol", protocol) == 0
    bare = write_map(tmp_path, protocol, drafted.with_suffix(".csv").read_text())
    for point_map in map(read_map, (drafted, bare)):
        assert (point_map.address, point_map.settings.write.enabled) == (("127.0.0.1", port), False)
    assert opfd_here("gateway", drafted, "--check") == 0
    assert opfd_here("gateway", drafted, "--draft", "demo", "--protocol", protocol) == 2


@pytest.mark.parametrize(
    "case", ["every_field.raw", "faults/dcline_weak_end.m", "faults/sgen_beside_gen.json"]
)
def test_the_daemon_takes_every_point_of_a_draft(tmp_path, case):
    network = opfcore.read_case(CASES / case)
    write_draft(path := tmp_path / "new.toml", "modbus", str(CASES / case), network, Settings())
    image = ProcessImage(read_map(path).readings)
    image.raw[:], image.quality[:] = 1, PointQuality.GOOD
    core = Core(network, solved=False)
    assert core.send(**image.telemetry()[0]), core.status["last_rejection"]
    assert core.status["unknown"] == []


def test_the_daemon_knows_every_quantity_that_a_map_may_name():
    core = Core(solved=False)
    for element, quantities in READ.items():
        table = {
            name: []
            for name in ("bus" if element in ("load", "shunt") else "id", *quantities)
            if name not in (VALID, "manual")
        }
        assert core.send(**{TABLE_OF[element]: table})
    assert core.status["unknown"] == []


def test_a_name_in_a_draft_is_no_formula(tmp_path):
    network = replace(DEMO, gens=replace(DEMO.gens, name=("=1+1", *DEMO.gens.name[1:])))
    table = write_draft(tmp_path / "new.toml", "iec104", "demo", network, Settings())
    assert "'=1+1" in {row["name"] for row in rows_of(table.read_text())}


def test_without_its_library_a_gateway_says_what_to_install(tmp_path, monkeypatch):
    monkeypatch.delitem(sys.modules, "opfd.gateways.modbus", raising=False)
    monkeypatch.setitem(sys.modules, "pymodbus.client", None)
    point_map = read_map(write_map(tmp_path, "modbus", HEADER + "input,0,int16,,load,4,p_mw"))
    with pytest.raises(InputError, match=r"pip install 'opfd\[modbus\]'"):
        station_link(point_map, ProcessImage([]))


def test_a_valid_flag_that_is_off_holds_its_whole_element(tmp_path):
    table = HEADER + "coil,0,bit,,gen,2,valid\ncoil,1,bit,,gen,2,in_service\ncoil,2,bit,,gen,3,in_service"
    image = ProcessImage(read_map(write_map(tmp_path, "modbus", table)).readings)
    image.quality[:] = PointQuality.GOOD
    whole, rescued = image.telemetry()
    assert (whole["gens"]["quality"], rescued) == (["invalid", "good"], {})


def test_single_loads_and_totals_share_a_table():
    carried = TYPES["iec104"]["float"]
    image = ProcessImage(
        [MappedPoint(2, 1, "", 1, "float", carried, "load", each, "p_mw") for each in ("Dairy", 7)]
    )
    image.raw[:], image.quality[:] = [4.5, 31], PointQuality.GOOD
    expected = {"bus": [None, 7], "name": ["Dairy", None], "p_mw": [4.5, 31.0], "quality": ["good"] * 2}
    assert image.telemetry()[0] == {"loads": expected}


@settings(derandomize=True, deadline=None, database=None)
@given(st.floats(0.01, 2), st.sampled_from([-1, 1]), st.floats(-50, 50), st.floats(0, 1))
def test_a_rounded_setpoint_stays_within_its_bounds_and_a_step_of_its_value(size, sign, offset, share):
    point = MappedPoint(
        2, 1, "", 1, "scaled", TYPES["iec104"]["scaled"], "gen", 1, "p_mw", True, size * sign, offset, 10, 90
    )
    value = np.clip(100 * share, 10, 90)
    written = point.raw(value) * point.scale + offset
    assert 10 - 1e-5 <= written <= 90 + 1e-5
    assert abs(written - value) <= size
