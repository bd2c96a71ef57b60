"""Columns of numbers between msgpack and numpy, with no Python float for each.

An array of doubles is a header and then nine bytes for each: a tag, and the value big-endian.
That is a strided array, which numpy reads or writes in one pass. The bytes are plain msgpack.
"""

import msgspec
import numpy as np
from msgspec import Raw
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]

_DOUBLE, _ARRAY16, _ARRAY32, _FIXARRAY = 0xCB, 0xDC, 0xDD, 0x90
_TAGGED = np.dtype([("tag", "u1"), ("value", ">f8")])
_NUMBERS = msgspec.msgpack.Decoder(list[float | None])


def array_length(column: bytes) -> int | None:
    """The length that the header declares, or None if this is not an array."""
    tag = column[0]
    if tag & 0xF0 == _FIXARRAY:
        return tag & 0x0F
    if tag in (_ARRAY16, _ARRAY32):
        return int.from_bytes(column[1 : 3 if tag == _ARRAY16 else 5], "big")
    return None


def unpack_numbers(column: bytes, length: int) -> Floats:
    """Nil becomes NaN. Raises `msgspec.ValidationError` for anything else that is not a number."""
    start = len(column) - _TAGGED.itemsize * length
    is_header = start == {_ARRAY16: 3, _ARRAY32: 5}.get(column[0], 1)
    if is_header and column[start :: _TAGGED.itemsize].count(_DOUBLE) == length > 0:
        return np.ndarray(length, ">f8", column, start + 1, (_TAGGED.itemsize,)).astype(np.float64)
    return np.array(_NUMBERS.decode(column), dtype=np.float64)


def pack(column: NDArray[np.generic]) -> Raw:
    """A column as it is sent. What is not finite becomes nil, which JSON can carry too."""
    if column.dtype.kind != "f":
        return Raw(msgspec.msgpack.encode(column.tolist()))
    finite = np.isfinite(column)
    if not finite.all():
        cells = column.astype(object)
        cells[~finite] = None
        return Raw(msgspec.msgpack.encode(cells.tolist()))
    tagged = np.empty(len(column), _TAGGED)
    tagged["tag"], tagged["value"] = _DOUBLE, column
    return Raw(bytes([_ARRAY32]) + len(column).to_bytes(4, "big") + tagged.tobytes())


def _plain(value: object) -> object:
    if isinstance(value, np.ndarray):
        return pack(value)
    if isinstance(value, np.generic):
        return value.item()
    raise NotImplementedError(f"{type(value).__name__} has no place in a message")


def encode(message: object) -> bytes:
    """msgpack, in which a numpy array is a plain array."""
    return msgspec.msgpack.encode(message, enc_hook=_plain)
