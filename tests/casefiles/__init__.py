"""A small network that tests bend, one feature at a time, and ways to save and compare networks."""

import dataclasses
from pathlib import Path

import numpy as np

import opfcore

FAULTS = Path(__file__).parents[1] / "cases" / "faults"


def five_bus():
    """A ring with a cheap and a dear unit, and a load behind a transformer. Branch 1 is at its rating."""
    bus = [
        [1, 3, 0, 0, 0, 0, 1, 1, 0, 230, 1, 1.08, 0.92],
        [2, 1, 90, 30, 0, 0, 1, 1, 0, 230, 1, 1.08, 0.92],
        [3, 2, 20, 5, 0, 0, 1, 1, 0, 230, 1, 1.08, 0.92],
        [4, 1, 60, 20, 1, 10, 1, 1, 0, 230, 1, 1.08, 0.92],
        [5, 1, 30, 10, 0, 0, 1, 1, 0, 69, 1, 1.08, 0.92],
    ]
    branch = [
        [1, 2, 0.01, 0.08, 0.04, 80, 0, 0, 0, 0, 1, -360, 360],
        [2, 3, 0.02, 0.10, 0.03, 150, 0, 0, 0, 0, 1, -360, 360],
        [3, 4, 0.015, 0.09, 0.03, 150, 0, 0, 0, 0, 1, -360, 360],
        [4, 1, 0.012, 0.07, 0.02, 150, 0, 0, 0, 0, 1, -360, 360],
        [4, 5, 0.002, 0.06, 0, 60, 0, 0, 0.98, 0, 1, -360, 360],
    ]
    return {
        "version": "2",
        "baseMVA": 100.0,
        "bus": np.array(bus, dtype=float),
        "gen": np.array([unit(1, 140, 1.04, 300), unit(3, 60, 1.02, 200)], dtype=float),
        "branch": np.array(branch, dtype=float),
        "gencost": np.array([[2, 0, 0, 3, 0.01, 15, 100], [2, 0, 0, 3, 0.02, 30, 50]], dtype=float),
    }


def unit(bus, p_mw, vm_pu, p_max_mw, q_max_mvar=120):
    return [bus, p_mw, 0, q_max_mvar, -q_max_mvar, vm_pu, 100, 1, p_max_mw, 0, *[0] * 11]


def append(case, **rows):
    for table, row in rows.items():
        case[table] = np.vstack([case[table], row])
    return case


def as_script(case):
    """A plain .m file. With `five_bus`, the first rows of its tables are on lines 5, 12, 16 and 23."""
    lines = ["function mpc = grid", "mpc.version = '2';", f"mpc.baseMVA = {case['baseMVA']};"]
    for key, table in case.items():
        if isinstance(table, np.ndarray):
            rows = ["\t" + "\t".join(f"{value:.15g}" for value in row) + ";" for row in table]
            lines += [f"mpc.{key} = [", *rows, "];"]
    return "\n".join(lines) + "\n"


def read(folder, text, name="grid.m"):
    (folder / name).write_bytes(text if isinstance(text, bytes) else text.encode())
    return opfcore.read_case(folder / name)


def assert_same(network, expected, rtol=0.0):
    """Every column of every table is equal."""
    assert network.base_mva == expected.base_mva
    for table in ("buses", "gens", "branches", "dc_lines"):
        ours, theirs = getattr(network, table), getattr(expected, table)
        assert (ours is None) == (theirs is None), table
        for column in dataclasses.fields(theirs) if theirs else ():
            value, wanted = getattr(ours, column.name), getattr(theirs, column.name)
            if isinstance(wanted, np.ndarray):
                np.testing.assert_allclose(value, wanted, rtol=rtol, err_msg=f"{table}.{column.name}")
            else:
                assert value == wanted, f"{table}.{column.name}"


def phasors(vm_pu, va_deg):
    return np.asarray(vm_pu) * np.exp(1j * np.radians(np.asarray(va_deg)))


def flow_voltages(network):
    result = opfcore.power_flow(network)
    assert result.status == "solved"
    return phasors(result.buses.vm_pu, result.buses.va_deg)


def warns(network, *words):
    return any(all(word in warning for word in words) for warning in network.warnings)
