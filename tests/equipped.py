"""IEEE's 14 buses with every kind of control, and PYPOWER's power flow of any network."""

import warnings
from dataclasses import replace
from functools import cache

import numpy as np
from pypower import idx_bus
from pypower.ppoption import ppoption
from pypower.runpf import runpf

from opfcore import Shifter, Shunt, Tap, Unit
from peers import published

CASES = published.CHECKOUT / "tests" / "cases"

DEVICES = {
    "taps": (Tap(branch=8, min=0.9, max=1.1),),
    "shifters": (Shifter(branch=10, min_deg=-10, max_deg=10),),
    "shunts": (Shunt(bus=14, min_mvar=-10, max_mvar=30),),
}
EVERY_CONTROL = DEVICES | {"units": (Unit(id=4, control="reactive"),)}

read = cache(published.read)


def edited(network, table, **columns):
    """The network with some cells changed: each column is given as a map from 1-based rows to values."""
    elements, changed = getattr(network, table), {}
    for name, cells in columns.items():
        column = getattr(elements, name)
        values = [cells.get(row, value) for row, value in enumerate(column, start=1)]
        changed[name] = tuple(values) if isinstance(column, tuple) else np.array(values, column.dtype)
    return replace(network, **{table: replace(elements, **changed)})


def pypower_flow(case):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        solved, converged = runpf(case, ppoption(VERBOSE=0, OUT_ALL=0, PF_TOL=1e-10))
    assert converged
    assert np.isfinite(solved["bus"][:, idx_bus.VM]).all()
    return solved
