"""The daemon's messages, cut down to what a page draws and packed so that it need not parse them.

A part is the length of a JSON header (four bytes, little-endian), the header, and then the arrays. In the
header an array stands as {"array": [type, offset, length]}. static/link.js is the other end.
"""

import heapq
from typing import Any

import msgspec
import numpy as np

from opfd.bus.sockets import Message
from opfd.dashboard.flows import Conditions, bus_rows, columns, numbers
from opfd.dashboard.layout import place_buses

MOST_BINDING = 1000  # those of highest price are sent; a large network has thousands, mostly units at a bound
PU_STEP = 0.01  # what a limit in per unit is priced by: a whole one is no step that anyone could take
PRICES = "price_p", "price_energy", "price_congestion", "price_loss"  # an older daemon has only the first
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
    gen_row, from_row, to_row = (
        bus_rows(network, column) for column in (gens["bus"], branches["from_bus"], branches["to_bus"])
    )
    given = None if buses["east"] is None else numbers(buses["east"]) + 1j * numbers(buses["north"])
    places = place_buses(len(buses["id"]), from_row, to_row, given)
    return {
        "name": network["name"],
        "version": network["version"],
        "objective": network["objective"],
        "buses": {
            **{column: buses[column] for column in ("id", "name")},
            "base_kv": numbers(buses["base_kv"]),
            "x": places.real,
            "y": places.imag,
        },
        "gens": {
            **{column: gens[column] for column in ("id", "name")},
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


def state_part(state: Message, conditions: Conditions) -> Message | None:
    """None for a failed solve, which has no numbers."""
    if state["status"] == "failed":
        return None
    flow, network, branches = conditions.flow(state), conditions.network, state["branches"]
    flow["buses"] |= columns(state["buses"], *PRICES)
    return flow | {
        "loads": columns(state["picture"]["loads"], "p_mw", "q_mvar"),
        "taps": [branches["tap"][branch - 1] for branch in network["taps"]["branch"]],
        "shifters": [branches["shift_deg"][branch - 1] for branch in network["shifters"]["branch"]],
        "shunts": _in_order(state["shunts"], network["shunts"]["bus"]),
        "binding": dearest(state["binding"]),
        "binding_count": len(state["binding"]),
    }


def dearest(binding: list[Message]) -> list[Message]:
    """Each priced by a step that could be taken."""
    return [_priced(limit) for limit in heapq.nlargest(MOST_BINDING, binding, key=_saving)]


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
