"""The daemon's messages, cut down to what a page draws and packed so that it need not parse them.

A part is the length of a JSON header (four bytes, little-endian), the header, and then the arrays. In the
header an array stands as {"array": [type, offset, length]}. static/link.js is the other end.
"""

import heapq
from typing import Any

import msgspec
import numpy as np
from numpy.typing import NDArray

from opfd.bus.sockets import Message
from opfd.dashboard.layout import place_buses

MOST_BINDING = 1000  # those of highest price are sent; a large network has thousands, mostly units at a bound
PU_STEP = 0.01  # what a limit in per unit is priced by: a whole one is no step that anyone could take
PRICE_PARTS = ("price_energy", "price_congestion", "price_loss")  # an older daemon has none
ALIGNMENT = 4  # bytes: a browser reads an array in place only where its numbers are aligned


def pack(name: str, content: Any) -> bytes:
    arrays = bytearray()

    def set_aside(array: np.ndarray) -> dict[str, Any]:
        kind = {"f": "f4", "i": "i4", "b": "u1"}[array.dtype.kind]
        stand_in = {"array": [kind, len(arrays), len(array)]}
        arrays.extend(array.astype(f"<{kind}").tobytes())
        arrays.extend(bytes(-len(arrays) % ALIGNMENT))
        return stand_in

    header = msgspec.json.encode({name: content}, enc_hook=set_aside)
    header += b" " * (-len(header) % ALIGNMENT)
    return len(header).to_bytes(4, "little") + header + arrays


def network_part(network: Message) -> Message:
    buses, gens, branches = network["buses"], network["gens"], network["branches"]
    row_of = {bus: row for row, bus in enumerate(buses["id"])}
    gen_row, from_row, to_row = (
        np.array([row_of[bus] for bus in column], np.int64)
        for column in (gens["bus"], branches["from_bus"], branches["to_bus"])
    )
    given = None if buses["east"] is None else _numbers(buses["east"]) + 1j * _numbers(buses["north"])
    places = place_buses(len(row_of), from_row, to_row, given)
    return {
        "name": network["name"],
        "version": network["version"],
        "objective": network["objective"],
        "buses": {
            **{column: buses[column] for column in ("id", "name")},
            **_columns(buses, "base_kv", "vm_min_pu", "vm_max_pu"),
            "x": places.real,
            "y": places.imag,
        },
        "gens": {
            **{column: gens[column] for column in ("id", "name")},
            **_columns(gens, "q_min_mvar", "q_max_mvar"),
            "bus": gen_row,
        },
        "branches": {
            **{column: branches[column] for column in ("id", "name")},
            "is_transformer": np.array(branches["is_transformer"], bool),
            "from": from_row,
            "to": to_row,
        },
        **{devices: network[devices] for devices in ("taps", "shifters", "shunts")},
    }


def state_part(state: Message, network: Message) -> Message | None:
    """None for a failed solve, which has no numbers."""
    if state["status"] == "failed":
        return None
    picture, flows = state["picture"], state["branches"]
    p_from, q_from, p_to, q_to = _columns(flows, "p_from_mw", "q_from_mvar", "p_to_mw", "q_to_mvar").values()
    return {
        "buses": {
            **_columns(state["buses"], "vm_pu", "va_deg", "price_p"),
            **_columns(state["buses"], *(name for name in PRICE_PARTS if name in state["buses"])),
            **_columns(picture["loads"], "p_mw", "q_mvar"),
        },
        "gens": {
            **_columns(state["gens"], "p_mw", "q_mvar", "vm_pu"),
            **_columns(picture["gens"], "p_min_mw", "p_max_mw"),
            "measured_mw": _numbers(picture["gens"]["p_mw"]),
            "in_service": np.array(picture["gens"]["in_service"], bool),
        },
        "branches": {
            "p_mw": p_from,
            "s_mva": np.maximum(np.hypot(p_from, q_from), np.hypot(p_to, q_to)),
            "rate_mva": _numbers(picture["branches"]["rate_mva"]),
            "in_service": np.array(picture["branches"]["in_service"], bool),
        },
        "taps": [flows["tap"][branch - 1] for branch in network["taps"]["branch"]],
        "shifters": [flows["shift_deg"][branch - 1] for branch in network["shifters"]["branch"]],
        "shunts": _in_order(state["shunts"], network["shunts"]["bus"]),
        "violations": state["violations"],
        "binding": [_priced(limit) for limit in heapq.nlargest(MOST_BINDING, state["binding"], key=_saving)],
        "binding_count": len(state["binding"]),
        "held": state["held"],
    }


def _saving(limit: Message) -> float:
    return float(limit["price"]) * (PU_STEP if limit["unit"] == "pu" else 1)


def _priced(limit: Message) -> Message:
    return limit | {
        "price": _saving(limit),
        "per": f"{PU_STEP} pu" if limit["unit"] == "pu" else limit["unit"],
    }


def _in_order(shunts: Message, buses: list[int]) -> list[float]:
    b_mvar = dict(zip(shunts["bus"], shunts["b_mvar"], strict=True))
    return [b_mvar[bus] for bus in buses]


def _numbers(column: list[float | None]) -> NDArray[np.float64]:
    """NaN stands for nil."""
    return np.array(column, np.float64)


def _columns(table: Message, *names: str) -> dict[str, NDArray[np.float64]]:
    return {name: _numbers(table[name]) for name in names}
