"""What stations that are not ours send becomes telemetry, with its quality."""

import socket
import subprocess

import pytest

from driving.relay import Relay
from stations.rig import Station, gateway, rows_of, write_map

FAST = {"scan_s": 0.05, "timeout_s": 2.0}

IEC104 = """\
address,type,element,id,quantity,scale,offset
1,float,load,4,p_mw,-0.001,
2,scaled,load,4,q_mvar,0.1,
3,normalized,bus,Westhaven,vm_pu,0.2,1
4,double,branch,33,in_service,,
5,step,branch,33,tap_position,,
6,single,gen,2,in_service,-1,
"""
MODBUS = """\
table,address,type,element,id,quantity,scale,max
holding,0,float32,load,4,p_mw,,500
holding,2,int32,load,4,q_mvar,0.001,
holding,4,int16,gen,2,p_mw,-0.1,
holding,5,bit3,gen,2,in_service,,
holding,5,bit15,gen,2,manual,,
coil,7,bit,branch,33,in_service,,
"""


def is_good(message):
    return "loads" in message and message["loads"]["quality"] == ["good"]


@pytest.fixture(scope="module")
def rtu():
    with Station("iec104", rows_of(IEC104)) as station:
        yield station


@pytest.fixture
def sound_rtu(rtu):
    rtu.ask("set", list(zip(rows_of(IEC104), [-42_500.0, -123, 0.25, True, -3, False], strict=True)))
    return rtu


def test_each_iec104_type_is_scaled_and_signed(sound_rtu, tmp_path):
    with gateway(write_map(tmp_path, "iec104", IEC104, port=sound_rtu.port, **FAST)) as daemon:
        message = daemon.next(is_good)
    assert (message["source"], message["feed_alarms"]) == ("rtu", {})
    assert message["loads"] == {
        "bus": [4],
        "p_mw": [42.5],
        "q_mvar": [pytest.approx(-12.3)],
        "quality": ["good"],
    }
    assert message["buses"] == {"id": [4], "vm_pu": [pytest.approx(1.05, abs=1e-4)], "quality": ["good"]}
    assert message["branches"] == {
        "id": [33],
        "in_service": [True],
        "tap_position": [-3],
        "quality": ["good"],
    }
    assert message["gens"]["in_service"] == [True]


def test_iec104_quality_flags_arrive_as_they_change(sound_rtu, tmp_path):
    load, _, _, breaker, *_ = rows_of(IEC104)
    with gateway(write_map(tmp_path, "iec104", IEC104, port=sound_rtu.port, **FAST)) as daemon:
        daemon.next(is_good)
        for table, point, quality in [
            ("loads", [load, -1.0, "Invalid"], "invalid"),
            ("loads", [load, -1.0, "NonTopical"], "stale"),
            ("loads", [load, -1.0, "Overflow"], "invalid"),
            ("loads", [load, -1.0, "Blocked"], "stale"),
            ("loads", [load, -1.0, "Blocked", "Substituted"], "substituted"),
            ("branches", [breaker, "INTERMEDIATE"], "stale"),
            ("branches", [breaker, "INDETERMINATE"], "invalid"),
        ]:
            sound_rtu.ask("set", [point], True)
            daemon.next(lambda message: message[table]["quality"] == [quality])  # noqa: B023


def test_a_trip_waits_neither_for_the_scan_nor_for_a_bad_meter_beside_it(sound_rtu, tmp_path):
    *_, breaker, position, _ = rows_of(IEC104)
    with gateway(write_map(tmp_path, "iec104", IEC104, port=sound_rtu.port, scan_s=3600)) as daemon:
        daemon.next(is_good)
        sound_rtu.ask("set", [[position, 0, "Invalid"], [breaker, False]], True)
        assert daemon.next()["branches"] == {"id": [33], "in_service": [False], "quality": ["good"]}
        assert daemon.next()["branches"]["quality"] == ["invalid"]


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ("99,float,gen,3,p_mw,,,1", "the interrogation of station 1 ended without it"),
        ("1,float,gen,3,p_mw,,,2", "the interrogation of station 2 was refused"),
        ("2,float,gen,3,p_mw,,,1", "it comes as scaled, but is mapped as float"),
    ],
)
def test_a_point_that_an_interrogation_does_not_bring_is_held_and_alarmed(sound_rtu, tmp_path, row, cause):
    table = f"address,type,element,id,quantity,scale,offset,station\n1,float,load,4,p_mw,-0.001,,1\n{row}\n"
    with gateway(write_map(tmp_path, "iec104", table, port=sound_rtu.port, **FAST)) as daemon:
        message = daemon.next(is_good)
    assert message["gens"].get("p_mw", [None]) == [None]
    assert message["gens"]["quality"] != ["good"]
    expected = f"1 of 2 points are missing, such as gen 3 p_mw (line 3 of the map): {cause}"
    assert message["feed_alarms"]["points_missing"].startswith(expected)


def test_a_change_that_is_not_announced_comes_with_the_next_interrogation(sound_rtu, tmp_path):
    path = write_map(tmp_path, "iec104", IEC104, port=sound_rtu.port, iec104={"interrogation_s": 0.1}, **FAST)
    with gateway(path) as daemon:
        daemon.next(is_good)
        sound_rtu.ask("set", [[rows_of(IEC104)[0], -7000.0]])
        assert daemon.next(lambda message: message["loads"]["p_mw"] != [42.5])["loads"]["p_mw"] == [7.0]


@pytest.mark.parametrize(("word_order", "flags"), [("big", ["-B"]), ("little", [])])
def test_what_mbpoll_writes_is_read(libmodbus, tmp_path, word_order, flags):
    with Station("modbus", []) as station:
        for kind, address, value in [
            ("4:float", 0, 42.5),
            ("4:int", 2, -123_456),
            ("4", 4, 2**16 - 805),
            ("4", 5, 0b1000),
            ("0", 7, 1),
        ]:
            words = ["-0", "-p", station.port, "-t", kind, "-r", address, *flags, "127.0.0.1", "--", value]
            subprocess.run(["mbpoll", *map(str, words)], check=True, capture_output=True)
        path = write_map(
            tmp_path, "modbus", MODBUS, port=station.port, modbus={"word_order": word_order}, **FAST
        )
        with gateway(path) as daemon:
            message = daemon.next(is_good)
    assert message["loads"] == {
        "bus": [4],
        "p_mw": [42.5],
        "q_mvar": [pytest.approx(-123.456)],
        "quality": ["good"],
    }
    assert message["gens"] == {
        "id": [2],
        "p_mw": [80.5],
        "in_service": [True],
        "manual": [False],
        "quality": ["good"],
    }
    assert message["branches"]["in_service"] == [True]


def test_modbus_values_that_cannot_be_true_are_invalid(libmodbus, tmp_path):
    p_mw, q_mvar, *_ = rows_of(MODBUS)
    with (
        Station("modbus", []) as station,
        gateway(write_map(tmp_path, "modbus", MODBUS, port=station.port, **FAST)) as daemon,
    ):
        for bad in ([p_mw, float("nan")], [p_mw, float("inf")], [p_mw, 501.0], [q_mvar, -(2**31)]):
            station.ask("set", [[p_mw, 1.0], [q_mvar, 1]])
            daemon.next(is_good)
            station.ask("set", [bad])
            daemon.next(lambda message: message["loads"]["quality"] == ["invalid"])


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ("1,input,65000", "refused with exception 2, illegal data address"),
        ("9,input,0", "unit 9 does not answer"),
    ],
)
def test_one_bad_modbus_request_leaves_the_others_good(libmodbus, tmp_path, row, cause):
    table = "station,table,address,type,element,id,quantity\n1,input,0,int16,load,4,p_mw\n"
    table += f"{row},int16,gen,3,p_mw\n"
    with (
        Station("modbus", []) as station,
        gateway(write_map(tmp_path, "modbus", table, port=station.port, timeout_s=0.5)) as daemon,
    ):
        message = daemon.next(is_good)
    assert message["gens"]["quality"] == ["stale"]
    assert message["feed_alarms"]["points_missing"].endswith(cause)


def test_a_cut_link_makes_every_point_stale_until_it_is_back(protocol, tmp_path):
    table = {"iec104": IEC104, "modbus": MODBUS}[protocol]
    with Station(protocol, rows_of(table)) as station, Relay(station.port) as relay:
        station.ask("set", [[row, 1] for row in rows_of(table) if row["type"] != "normalized"])
        with gateway(
            write_map(tmp_path, protocol, table, port=relay.port, scan_s=0.05, timeout_s=0.5)
        ) as daemon:
            before = daemon.next(is_good)
            relay.is_cut = True
            lost = daemon.next(lambda message: "link_lost" in message["feed_alarms"])
            assert {lost[name]["quality"][0] for name in ("loads", "gens", "branches")} == {"stale"}
            station.ask("set", [[rows_of(table)[0], 2.0]])
            relay.is_cut = False
            after = daemon.next(is_good)
    assert (after["loads"]["p_mw"], after["feed_alarms"]) == ([2 * before["loads"]["p_mw"][0]], {})


@pytest.mark.parametrize("protocol", ["iec104", "modbus"])
def test_a_station_that_is_down_or_speaks_another_protocol_is_alarmed(protocol, tmp_path):
    with socket.socket() as listener:
        listener.bind(("127.0.0.1", 0))
        table, port = {"iec104": IEC104, "modbus": MODBUS}[protocol], listener.getsockname()[1]
        with gateway(write_map(tmp_path, protocol, table, port=port, scan_s=0.05, timeout_s=0.3)) as daemon:
            assert (
                daemon.alarm("link_lost")
                == f"No link to 127.0.0.1 port {port}: it does not take the connection"
            )
            listener.listen()
            with listener.accept()[0] as connection:
                connection.sendall(b"HTTP/1.1 400 Bad Request\r\n\r\n")
                message = daemon.next(lambda message: "not take" not in message["feed_alarms"]["link_lost"])
    assert message["loads"]["quality"] == ["stale"]
