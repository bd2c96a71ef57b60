"""MATPOWER's interface limits: `if.map` has rows of (number, signed branch), `if.lims` (number, min, max)."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from opfcore.arrays import Floats
from opfcore.model.network import Interface, Network
from opfcore.model.network_checks import Finding

WIDTHS = {"map": 2, "lims": 3}


def read_interfaces(case: Mapping[str, Any]) -> tuple[tuple[Interface, ...], list[Finding], list[str]]:
    """Those that have limits and branches, the errors and the warnings. Other checks come later."""
    nested, tables = case.get("if"), []
    for key, width in WIDTHS.items():
        given = nested.get(key) if isinstance(nested, Mapping) else case.get(f"if.{key}")
        table = _table(given, width)
        if table is None or (table[:, : 2 if key == "map" else 1] % 1 != 0).any():
            text = (
                f"if.{key} must have {width} columns of numbers, and whole ones for interfaces and branches"
            )
            return (), [Finding(text, f"if.{key}")], []
        tables.append(table.tolist())
    branches = dict[float, list[int]]()
    for number, branch in tables[0]:
        branches.setdefault(number, []).append(int(branch))
    interfaces = tuple(
        Interface(name=f"if {number:.0f}", branches=tuple(branches[number]), min_mw=low, max_mw=high)
        for number, low, high in tables[1]
        if number in branches
    )
    empty = ", ".join(f"{number:.0f}" for number, *_ in tables[1] if number not in branches)
    return (
        interfaces,
        [],
        [f"limits of interfaces with no branch in if.map are ignored: {empty}"] * bool(empty),
    )


def _table(given: object, width: int) -> Floats | None:
    try:
        table = np.atleast_2d(np.asarray(() if given is None else given))
    except ValueError:
        return None
    if not table.size:
        return np.empty((0, width))
    return table.astype(float) if table.dtype.kind in "iuf" and table.shape[1:] == (width,) else None


def interface_tables(network: Network) -> dict[str, Floats]:
    """The fields of `if`. The interfaces are numbered in order."""
    numbered = list(enumerate(network.interfaces, start=1))
    return {
        "map": np.array([(n, branch) for n, each in numbered for branch in each.branches], dtype=float),
        "lims": np.array([(n, each.min_mw, each.max_mw) for n, each in numbered], dtype=float),
    }
