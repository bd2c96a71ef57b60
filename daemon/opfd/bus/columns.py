"""Columns of numbers between msgpack and numpy, with no Python float for each.

An array of doubles is a header and then nine bytes for each: a tag, and the value big-endian.
That is a strided array, which numpy reads or writes in one pass. The bytes are plain msgpack.
"""

from functools import lru_cache
from math import isfinite
from typing import Any

import msgspec
import numpy as np
from msgspec import Raw
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]

_NIL, _DOUBLE, _ARRAY16, _ARRAY32, _FIXARRAY = 0xC0, 0xCB, 0xDC, 0xDD, 0x90
_FALSE_TRUE = bytes.maketrans(b"\x00\x01", b"\xc2\xc3")
_VALUE = np.dtype(">f8")
_STRIDE = 9  # bytes: a tag and a value
_HEADER = 5  # bytes, of the longest kind, which is the one sent
NIL = Raw(bytes([_NIL]))


def array_length(column: bytes) -> int | None:
    """The length that the header declares, or None if this is not an array."""
    tag = column[0]
    if tag & 0xF0 == _FIXARRAY:
        return tag & 0x0F
    if tag in (_ARRAY16, _ARRAY32):
        return int.from_bytes(column[1 : 3 if tag == _ARRAY16 else 5], "big")
    return None


def unpack_doubles(column: bytes, length: int) -> Floats | None:
    """None unless it is an array of doubles alone."""
    start = len(column) - _STRIDE * length
    is_header = start == {_ARRAY16: 3, _ARRAY32: 5}.get(column[0], 1)
    if is_header and column[start::_STRIDE].count(_DOUBLE) == length > 0:
        return np.ndarray(length, _VALUE, column, start + 1, (_STRIDE,)).astype(np.float64)
    return None


def pack(column: NDArray[Any]) -> Raw:
    """A column as it is sent. What is not finite becomes nil, which JSON can carry too."""
    if column.dtype.kind == "b":
        return Raw(_header(len(column)) + column.tobytes().translate(_FALSE_TRUE))
    if column.dtype.kind != "f":
        return Raw(msgspec.msgpack.encode(column.tolist()))
    packed = bytearray(_zeros(length := len(column)))
    if length:
        np.ndarray(length, _VALUE, packed, _HEADER + 1, (_STRIDE,))[:] = column
    # One call clears nearly every column: a sum of squares is finite only if each value is.
    if isfinite(np.vdot(column, column)):
        return Raw(packed)
    cells = np.frombuffer(packed, np.uint8, offset=_HEADER).reshape(length, _STRIDE)
    is_nil, is_kept = ~np.isfinite(column), np.ones(cells.shape, bool)
    cells[is_nil, 0], is_kept[is_nil, 1:] = _NIL, False
    return Raw(packed[:_HEADER] + cells[is_kept].tobytes())


def _header(length: int) -> bytes:
    return bytes([_ARRAY32]) + length.to_bytes(4, "big")


@lru_cache(maxsize=16)
def _zeros(length: int) -> bytes:
    return _header(length) + bytes([_DOUBLE, *[0] * 8]) * length


def _plain(value: object) -> object:
    if isinstance(value, np.ndarray):
        return pack(value)
    if isinstance(value, np.generic):
        return value.item()
    raise NotImplementedError(f"{type(value).__name__} has no place in a message")


def encode(message: object) -> bytes:
    """msgpack, in which a numpy array is a plain array."""
    return msgspec.msgpack.encode(message, enc_hook=_plain)
