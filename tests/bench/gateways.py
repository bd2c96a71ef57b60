"""A gateway's scan of 10,000 points, from c104 and from libmodbus in their own processes.

The points are the first of a draft for case2869_pegase. A scan is a connection, one interrogation or poll of
every point, and the telemetry message. The library alone fetches and decodes the same points.
CPU time is the client's. c104 loses part of a large interrogation, and each lost point must be reported.
"""

import asyncio
import csv
import tempfile
import time
from contextlib import ExitStack, suppress
from pathlib import Path

import numpy as np
from hat.drivers import iec104, net
from pymodbus.client import AsyncModbusTcpClient

from bench.tables import Table, at_most, duration, equal
from opfcore import Settings
from opfd.bus.feed import FeedClient
from opfd.gateways.draft import write_draft
from opfd.gateways.image import PointQuality, ProcessImage
from opfd.gateways.link import station_link
from opfd.gateways.point_map import read_map
from peers import published
from stations.rig import StandIn, Station, rows_of, write_map
from stations.serve import HOST

CASE, POINTS, SCANS = "case2869_pegase", 10_000, 7
SETUPS = (("modbus", 1), ("iec104", 5), ("iec104", 1))  # with the number of stations
SCAN_S = 1.0  # the default period, which a scan must fit


class _Scanned(Exception):
    pass


def run(options):
    rows = [_measure(protocol, stations, options.count or SCANS) for protocol, stations in SETUPS]
    return [Table("gateways", list(rows[0]), [list(row.values()) for row in rows])]


def _measure(protocol, stations, scans):
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        case = str(published.case_path(CASE))
        table = write_draft(folder / "draft.toml", protocol, case, published.read(CASE), Settings())
        rows = rows_of(table.read_text())[:POINTS]
        for index, row in enumerate(rows):
            row["station"] = 1 + index * stations // POINTS
        with table.open("w", newline="") as file:
            csv.writer(file).writerows([rows[0], *(row.values() for row in rows)])
        station = stack.enter_context(Station(protocol, rows))
        station.ask("set", [[row, 1] for row in rows])
        settings = {"case": case, "port": station.port, "timeout_s": 1.0}
        point_map = read_map(write_map(folder, protocol, table.read_text(), **settings))
        image, daemon = ProcessImage(point_map.readings), StandIn(stack)
        feed = stack.enter_context(FeedClient(daemon.endpoints[0]))
        daemon.meet(feed)
        ours, theirs, good, unreported = [], [], [], 0
        for _ in range(scans):
            link = station_link(point_map, image)
            ours.append(_timed(_scan(link, image, feed)))
            good.append(int(np.sum((image.quality == PointQuality.GOOD) & (image.raw == 1))))
            unreported += POINTS - good[-1] - len(link.missing)
            image.raw[:] = 0
            alone = (
                _poll(station.port, rows) if protocol == "modbus" else _interrogate(station.port, stations)
            )
            theirs.append(_timed(alone))
    (wall_s, cpu_s), (_, library_s) = np.median(ours, axis=0), np.median(theirs, axis=0)
    return {
        "Protocol": protocol,
        "Stations": stations,
        "Fewest points that came": f"{min(good):,}",
        "Missing and not reported": equal(unreported, 0),
        "Scan": at_most(wall_s, SCAN_S, "{:.2f} s") if min(good) == POINTS else f"{wall_s:.2f} s",
        "CPU": duration(cpu_s),
        "CPU, to the library alone": f"{cpu_s / library_s:.1f}",
    }


def _timed(work):
    started = time.perf_counter(), time.process_time()
    asyncio.run(work)
    return time.perf_counter() - started[0], time.process_time() - started[1]


async def _scan(link, image, feed):
    def scanned():
        feed.send(**image.telemetry()[0])
        raise _Scanned

    try:
        async with link.connected():
            await link.read(scanned)
    except* _Scanned:
        pass


async def _interrogate(port, stations):
    connection = await iec104.connect(net.TcpAddress(HOST, port))
    for station in range(1, stations + 1):
        await connection.send(
            [iec104.InterrogationMsg(False, 0, station, 20, False, iec104.CommandReqCause.ACTIVATION)]
        )
        with suppress(TimeoutError):
            cause = None
            while cause != iec104.CommandResCause.ACTIVATION_TERMINATION:
                cause = (await asyncio.wait_for(connection.receive(), 1))[0].cause
    await connection.async_close()


async def _poll(port, rows):
    async with AsyncModbusTcpClient(HOST, port=port) as client:
        bits = sum(row["table"] == "discrete" for row in rows)
        for start in range(0, bits, 2000):
            await client.read_discrete_inputs(start, count=min(2000, bits - start))
        for start in range(0, 2 * (len(rows) - bits), 124):
            reply = await client.read_input_registers(start, count=124)
            client.convert_from_registers(reply.registers, client.DATATYPE.FLOAT32)
