"""A TCP relay on loopback, between a test's own client and server, which can fail as a network does."""

import ctypes
import socket
import struct
import threading
from contextlib import suppress

SO_ATTACH_FILTER, SO_DETACH_FILTER = 26, 27  # Linux
_DROP_ALL = ctypes.create_string_buffer(struct.pack("HBBI", 0x06, 0, 0, 0))  # BPF: return 0


class Relay:
    def __init__(self, port):
        self._port, self._listener = port, socket.create_server(("127.0.0.1", 0))
        self.port, self.connections = self._listener.getsockname()[1], 0
        self._sockets, self._passing = [], threading.Event()
        self._passing.set()
        self.is_cut = False  # while set, it discards all data and closes nothing
        threading.Thread(target=self._accept, daemon=True).start()

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        self._passing.set()
        for each in (self._listener, *self._sockets):
            _end(each)

    def stall(self):
        """Pass nothing on until `resume`, and then pass on all of it, late."""
        self._passing.clear()

    def resume(self):
        self._passing.set()

    def drop_packets(self):
        """The relay's own sockets ignore every packet, so TCP sees an outage and retransmits."""
        self._set(SO_ATTACH_FILTER, struct.pack("HP", 1, ctypes.addressof(_DROP_ALL)))

    def pass_packets(self):
        self._set(SO_DETACH_FILTER, 0)

    def _set(self, option, value):
        self._listener.setsockopt(socket.SOL_SOCKET, option, value)
        for each in self._sockets:
            with suppress(OSError):
                each.setsockopt(socket.SOL_SOCKET, option, value)

    def _accept(self):
        with suppress(OSError):
            while near := self._listener.accept()[0]:
                try:
                    far = socket.create_connection(("127.0.0.1", self._port))
                except OSError:
                    near.close()
                    continue
                self._sockets, self.connections = [*self._sockets, near, far], self.connections + 1
                for each in (near, far):  # before a pump can close it
                    each.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                for ends in ((near, far), (far, near)):
                    threading.Thread(target=self._pump, args=ends, daemon=True).start()

    def _pump(self, source, sink):
        with suppress(OSError):
            while data := source.recv(65536):
                self._passing.wait()
                if not self.is_cut:
                    sink.sendall(data)
        _end(source)
        _end(sink)


def _end(each):
    with suppress(OSError):
        each.shutdown(socket.SHUT_RDWR)
    each.close()


def port_of(endpoint):
    return int(endpoint.rpartition(":")[2])
