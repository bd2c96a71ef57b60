"""Only setpoints that are fit to apply reach a station, and the operator hears of those that do not."""

import asyncio
import subprocess
import time
from contextlib import contextmanager, suppress

import msgspec
import pytest

from driving.core import Core
from opfd.bus.client import Setpoints
from opfd.gateways.point_map import read_map
from opfd.gateways.writer import SetpointWriter
from stations.rig import Station, gateway, rows_of, setpoints, write_map

HEADER = "address,type,direction,element,id,quantity,scale,offset,min,max,deadband,table\n"
TABLES = {
    "iec104": HEADER
    + "1,float,read,load,4,p_mw,,,,,,\n"
    + "10,float,write,gen,2,p_mw,-1,,10,100,0.5,\n"
    + "12,normalized,write,gen,2,vm_pu,0.2,1,0.95,1.05,,\n"
    + "13,scaled,write,branch,33,tap_position,,,-8,8,,\n",
    "modbus": HEADER
    + "1,float32,read,load,4,p_mw,,,,,,input\n"
    + "10,float32,write,gen,2,p_mw,-1,,10,100,0.5,holding\n"
    + "12,uint16,write,gen,2,vm_pu,0.001,,0.95,1.05,,holding\n"
    + "13,int16,write,branch,33,tap_position,,,-8,8,,holding\n",
}


@contextmanager
def writing(protocol, folder, *, enabled=True, repeat_s=3600, station=(), **settings):
    table, write = TABLES[protocol], {"enabled": enabled, "repeat_s": repeat_s}
    with Station(protocol, rows_of(table), **dict(station)) as rtu:
        settings = {"port": rtu.port, "scan_s": 0.05, "write": write} | settings
        with gateway(write_map(folder, protocol, table, **settings)) as daemon:
            daemon.answer = setpoints()
            yield rtu, daemon


def commands(station, daemon, count):
    daemon.next(lambda _: len(station.ask("commands")) >= count)
    return station.ask("commands")


def test_setpoints_are_written_once_in_the_stations_units(protocol, tmp_path):
    with writing(protocol, tmp_path) as (station, daemon):
        commands(station, daemon, 3)
        daemon.answer = setpoints(p_mw=50.4)
        daemon.skip(5)
        vm = {"iec104": pytest.approx(0.1, abs=1e-4), "modbus": 1020}[protocol]
        assert station.ask("commands") == [[10, -50.0], [12, vm], [13, -3]]
        daemon.answer = setpoints(p_mw=50.75)
        assert commands(station, daemon, 4)[3:] == [[10, -50.75]]
        if protocol == "modbus":
            words = f"mbpoll -1 -0 -B -t 4:float -r 10 -p {station.port} 127.0.0.1".split()
            assert "-50.75" in subprocess.run(words, check=True, capture_output=True, text=True).stdout


def test_a_station_may_want_selection_and_time_tags(tmp_path):
    options = {"select": True, "time_tags": True}
    with writing("iec104", tmp_path, station={"select": True}, iec104=options) as (station, daemon):
        assert commands(station, daemon, 1)[0] == [10, -50.0]


def test_nothing_is_written_unless_writing_is_switched_on(protocol, tmp_path):
    with writing(protocol, tmp_path, enabled=False) as (station, daemon):
        daemon.skip(10)
        assert station.ask("commands") == []


@pytest.mark.parametrize(
    ("protocol", "unfits"),  # None stands for setpoints that expire
    [("iec104", ({"mode": "advisory"}, {"based_on": {}})), ("modbus", ({"based_on": {"rtu": 10**9}}, None))],
    indirect=["protocol"],
)
def test_setpoints_that_are_not_in_force_are_neither_written_nor_repeated(protocol, unfits, tmp_path):
    with writing(protocol, tmp_path, repeat_s=0.05) as (station, daemon):
        for unfit in unfits:
            daemon.answer = setpoints()
            commands(station, daemon, len(station.ask("commands")) + 6)
            if unfit is None:
                daemon.answer = setpoints(valid_until=time.time() + 0.3)
                daemon.next(lambda message: message["time"] > daemon.answer["valid_until"])
                unfit = {"valid_until": 0.0}
            daemon.answer = setpoints(p_mw=77.0, **unfit)
            daemon.skip(6)
            written = station.ask("commands")
            daemon.skip(4)
            assert station.ask("commands") == written
            assert [10, -77.0] not in written


@pytest.mark.parametrize(
    ("protocol", "behaviour", "cause"),
    [
        ("iec104", "refuse", "refused"),
        ("iec104", "ignore", "not confirmed"),
        ("modbus", "refuse", "refused with exception 4, device failure"),
        ("modbus", "ignore", "not confirmed: unit 1 does not answer"),
        ("modbus", "discard", "not confirmed: it reads back as 50"),
    ],
    indirect=["protocol"],
)
def test_a_failed_command_is_alarmed_until_it_succeeds(protocol, behaviour, cause, tmp_path):
    with writing(protocol, tmp_path, repeat_s=0.3, timeout_s=0.5) as (station, daemon):
        commands(station, daemon, 3)
        station.ask("behave", behaviour)
        daemon.answer = setpoints(p_mw=60.0)
        text = f"gen 2 p_mw (line 3 of the map): {cause}"
        daemon.next(lambda message: text in message["feed_alarms"].get("command_failed", ""))
        station.ask("behave", "confirm")
        daemon.next(lambda message: [10, -60.0] in station.ask("commands") and not message["feed_alarms"])


def test_a_setpoint_beyond_the_maps_bounds_is_alarmed_and_not_written(protocol, tmp_path):
    with writing(protocol, tmp_path) as (station, daemon):
        daemon.answer = setpoints(p_mw=120.0)
        assert daemon.alarm("setpoint_blocked").endswith("120 is outside the map's bounds, 10 to 100")
        assert [address for address, _ in commands(station, daemon, 2)] == [12, 13]


def test_a_gateway_stops_though_its_library_swallows_the_cancellation(tmp_path, monkeypatch):
    async def read(link, scanned):
        scanned()
        with suppress(asyncio.CancelledError):
            await asyncio.Event().wait()
        await asyncio.Event().wait()

    monkeypatch.setattr("opfd.gateways.iec104.Iec104Link.read", read)
    with writing("iec104", tmp_path) as (_, daemon):  # its end asserts that the gateway was cancelled
        assert daemon.next()["source"] == "rtu"


@pytest.fixture
def writer(tmp_path):
    return SetpointWriter(read_map(write_map(tmp_path, "modbus", TABLES["modbus"])))


def typed(**changes):
    head = {"run": "run", "seq": 1, "time": 0, "valid_until": 0, "mode": "closed_loop", "based_on": {}}
    return msgspec.convert(head | setpoints(**changes), Setpoints)


def test_the_zeros_of_a_unit_that_is_off_are_no_setpoints_and_a_manual_unit_is_left_alone(writer):
    writer.take(typed(p_mw=0.0, vm_pu=0.0, in_service=False))
    assert (writer.targets, writer.blocked) == ({2: -3}, {})
    writer.take(typed(), manual={("gen", 2)})
    assert (writer.targets, writer.blocked) == ({2: -3}, {})


def test_a_unit_that_an_operator_has_made_manual_is_not_pulled_back_to_its_held_value(writer):
    core = Core()
    core.command("manual", table="gens", id=2)
    writer.take(msgspec.convert(core.tick(), Setpoints))
    assert not {0, 1} & (writer.targets.keys() | writer.blocked.keys())
    core.command("manual", table="gens", id=2, manual=False)
    writer.take(msgspec.convert(core.tick(), Setpoints))
    assert 0 in writer.targets


def test_a_setpoint_within_the_solvers_tolerance_is_put_on_the_bound(writer):
    writer.take(typed(p_mw=100.005, vm_pu=1.05009))
    assert writer.targets == {0: -100.0, 1: 1050, 2: -3}


def test_setpoints_for_another_case_or_with_no_such_control_are_blocked(writer):
    writer.take(typed(units=9))
    assert (writer.targets, writer.blocked[0]) == ({}, "the daemon's case has 9 units, but the map's has 8")
    writer.take(typed(branches={"id": [], "tap": [], "shift_deg": []}))
    assert writer.blocked == {2: "it is not a control of the daemon"}


def test_small_moves_add_up_to_the_deadband(writer):
    written = []
    for step in range(8):
        writer.take(typed(p_mw=50 + 0.2 * step))
        if (raw := writer.due(0, step)) is not None:
            writer.confirmed(0, raw, step)
            written.append(-raw)
    assert written == pytest.approx([50, 50.6, 51.2])
