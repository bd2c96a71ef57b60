"""IEEE's 14 buses with every kind of control, and PYPOWER's power flow of any network."""

import warnings
from dataclasses import replace
from functools import cache

import numpy as np
from pypower import idx_bus
from pypower.ppoption import ppoption
from pypower.runpf import runpf

from opfcore import DcLines, InjectionKind, Loads, Shifter, Shunt, Tap, Unit, ZipShares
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


def with_columns(network, table, **columns):
    """The network with whole columns set, from lists."""
    arrays = {name: np.array(cells) if isinstance(cells, list) else cells for name, cells in columns.items()}
    return replace(network, **{table: replace(getattr(network, table), **arrays)})


def with_zip_loads(network, current=0.3, impedance=0.5):
    """Each bus's load by name, with these shares in P and with them exchanged in Q."""
    buses, ones = network.buses, np.ones(len(network.buses))
    shares = ZipShares(
        p_current=current * ones,
        p_impedance=impedance * ones,
        q_current=impedance * ones,
        q_impedance=current * ones,
    )
    names, kind = tuple(f"load {bus}" for bus in buses.id), np.full(len(ones), InjectionKind.LOAD)
    powers = {"p_mw": buses.p_load_mw, "q_mvar": buses.q_load_mvar}
    return replace(network, loads=Loads(bus=buses.id, name=names, kind=kind, zip_shares=shares, **powers))


def with_dc_line(network, from_bus, to_bus, p_from_mw, p_to_mw, **columns):
    columns |= {
        "from_bus": from_bus,
        "to_bus": to_bus,
        "p_from_mw": float(p_from_mw),
        "p_to_mw": float(p_to_mw),
    }
    columns = {"q_from_mvar": 0.0, "q_to_mvar": 0.0} | columns
    return replace(network, dc_lines=DcLines(**{name: np.array([cell]) for name, cell in columns.items()}))
