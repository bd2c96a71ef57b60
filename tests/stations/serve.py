"""A station in its own process, on loopback: c104's for IEC 104, and libmodbus's for Modbus.

Each line of standard input is a JSON list of a method's name and its arguments, and gets one line in answer.
"""

import ctypes
import json
import os
import socket
import struct
import sys
import threading
from functools import reduce
from operator import or_

HOST = "127.0.0.1"  # both libraries would otherwise listen everywhere


class Iec104Station:
    def __init__(self, rows, select=False):
        import c104

        self.c104, self.received, self.behaviour, self.points = c104, [], "confirm", {}
        with socket.create_server((HOST, 0)) as probe:
            self.port = probe.getsockname()[1]
        self.server = c104.Server(ip=HOST, port=self.port, tick_rate_ms=50)
        read = {"single": "SP_NA", "double": "DP_TB", "step": "ST_NA"}
        read |= {"normalized": "ME_NA", "scaled": "ME_NB", "float": "ME_NC"}
        written = {"normalized": "SE_NA", "scaled": "SE_NB", "float": "SE_TC" if select else "SE_NC"}

        def on_command(
            point: c104.Point, previous_info: c104.Information, message: c104.IncomingMessage
        ) -> c104.ResponseState:
            if self.behaviour == "confirm":
                self.received.append([point.io_address, float(point.value)])
                return c104.ResponseState.SUCCESS
            return c104.ResponseState.FAILURE if self.behaviour == "refuse" else c104.ResponseState.NONE

        stations = {}
        for row in rows:
            number, address = int(row.get("station") or 1), int(row["address"])
            station = stations[number] = stations.get(number) or self.server.add_station(number)
            if row.get("direction") == "write":
                mode = c104.CommandMode.SELECT_AND_EXECUTE if select else c104.CommandMode.DIRECT
                kind = getattr(c104.Type, f"C_{written[row['type']]}_1")
                station.add_point(address, kind, command_mode=mode).on_receive(on_command)
            else:
                point = station.add_point(address, getattr(c104.Type, f"M_{read[row['type']]}_1"))
                self.points[address] = point, row["type"]
        self.server.start()

    def set(self, values, spontaneous=False):
        """Each is a row, its raw value, and the names of any quality flags."""
        c104 = self.c104
        for row, value, *flags in values:
            point, kind = self.points[int(row["address"])]
            quality = reduce(or_, (getattr(c104.Quality, flag) for flag in flags), c104.Quality())
            if kind == "double":
                state = value if isinstance(value, str) else "ON" if value else "OFF"
                point.info = c104.DoubleInfo(getattr(c104.Double, state), quality)
            elif kind == "step":
                point.info = c104.StepInfo(c104.Int7(value), False, quality)
            else:
                info, cast = {
                    "single": (c104.SingleInfo, bool),
                    "normalized": (c104.NormalizedInfo, c104.NormalizedFloat),
                    "scaled": (c104.ScaledInfo, c104.Int16),
                    "float": (c104.ShortInfo, float),
                }[kind]
                point.info = info(cast(value), quality)
            if spontaneous:
                point.transmit(c104.Cot.SPONTANEOUS)


class _Mapping(ctypes.Structure):
    _fields_ = (
        ("extents", ctypes.c_int * 8),
        ("coil", ctypes.POINTER(ctypes.c_uint8)),
        ("discrete", ctypes.POINTER(ctypes.c_uint8)),
        ("input", ctypes.POINTER(ctypes.c_uint16)),
        ("holding", ctypes.POINTER(ctypes.c_uint16)),
    )


class ModbusStation:
    """Every unit has the same memory, with the high word first. Unit 9 never answers."""

    CODES = (
        ("int16", "h"),
        ("uint16", "H"),
        ("int32", "i"),
        ("uint32", "I"),
        ("float32", "f"),
        ("float64", "d"),
    )

    def __init__(self, rows, size=60_000):
        self.library = library = ctypes.CDLL("libmodbus.so.5")
        library.modbus_new_tcp.restype = ctypes.c_void_p
        library.modbus_mapping_new.restype = ctypes.POINTER(_Mapping)
        self.mapping = library.modbus_mapping_new(*[size] * 4)
        self.received, self.behaviour, self.codes = [], "confirm", dict(self.CODES)
        self.written = {int(row["address"]): row["type"] for row in rows if row.get("direction") == "write"}
        listener = socket.create_server((HOST, 0))
        self.port = listener.getsockname()[1]
        threading.Thread(target=self._accept, args=[listener], daemon=True).start()

    def set(self, values, spontaneous=False):
        for row, value in values:
            memory, address, kind = (
                getattr(self.mapping.contents, row["table"]),
                int(row["address"]),
                row["type"],
            )
            if kind.startswith("bit"):
                bit = 1 << int(kind[3:] or 0)
                memory[address] = memory[address] & ~bit | bit * bool(value)
            else:
                packed = struct.pack(f">{self.codes[kind]}", value)
                for place, (word,) in enumerate(struct.iter_unpack(">H", packed)):
                    memory[address + place] = word

    def _accept(self, listener):
        while True:
            threading.Thread(target=self._answer, args=[listener.accept()[0]], daemon=True).start()

    def _answer(self, connection):
        library, request = self.library, ctypes.create_string_buffer(260)
        context = ctypes.c_void_p(library.modbus_new_tcp(HOST.encode(), self.port))
        library.modbus_set_socket(context, connection.fileno())
        with connection:
            while (length := library.modbus_receive(context, request)) > 0:
                unit, function, address = struct.unpack_from(">BBH", request, 6)
                behaviour = self.behaviour if function in (6, 16) else None
                if behaviour == "refuse":
                    library.modbus_reply_exception(context, request, 4)
                elif behaviour == "discard":
                    connection.sendall(request.raw[:4] + b"\0\6" + request.raw[6:12])
                elif behaviour != "ignore" and unit != 9:
                    library.modbus_reply(context, request, length, self.mapping)
                    if behaviour and address in self.written:
                        code, at = self.codes[self.written[address]], 10 if function == 6 else 13
                        self.received.append([address, *struct.unpack_from(f">{code}", request, at)])


def main():
    answers = os.fdopen(os.dup(1), "w")
    os.dup2(2, 1)  # c104 prints
    protocol, rows, options = json.loads(input())
    station = {"iec104": Iec104Station, "modbus": ModbusStation}[protocol](rows, **options)
    methods = {
        "set": station.set,
        "commands": lambda: station.received,
        "behave": lambda behaviour: setattr(station, "behaviour", behaviour),
    }
    print(station.port, file=answers, flush=True)
    for line in sys.stdin:
        name, *arguments = json.loads(line)
        print(json.dumps(methods[name](*arguments)), file=answers, flush=True)
    os._exit(0)


if __name__ == "__main__":
    main()
