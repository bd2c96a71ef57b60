"""Pays at the start what the first tick would otherwise pay."""

import gc
from contextlib import suppress

import opfcore
from opfcore import Result
from opfd.bus.columns import encode
from opfd.bus.protocol import VERSION, Rejected
from opfd.core.answer import Answer
from opfd.core.decoder import TelemetryDecoder
from opfd.core.grid_state import GridState
from opfd.core.merge import Merger
from opfd.core.model import NetworkModel


def warm_up(model: NetworkModel, grid: GridState, first: Result | None) -> None:
    """Run a tick's decoding and encoding once, for nothing: numpy and msgspec set up much on first use."""
    for name in opfcore.__all__:  # each is imported on first use
        getattr(opfcore, name)
    buses = model.network.buses
    loads = {"bus": buses.id[1:], "p_mw": buses.p_load_mw[1:], "q_mvar": buses.q_load_mvar[1:]}
    message = {"v": VERSION, "source": "warm-up", "seq": 0, "time": 0.0, "loads": loads}
    with suppress(Rejected):
        Merger(model).merge(grid, TelemetryDecoder(model).decode(encode(message)))
    if first is not None:
        encode(Answer(model, grid, {}, first).state)
    # What start-up made lives for ever. Left to the collector, it would make one tick very slow.
    gc.collect()
    gc.freeze()
