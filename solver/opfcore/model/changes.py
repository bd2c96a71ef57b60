"""Checks new columns for a network's tables, and derives the network that has them."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from opfcore.errors import InputError
from opfcore.model.network import Network
from opfcore.model.network_checks import require_sound

Columns = dict[str, ArrayLike | None]

_ELEMENT = {"buses": "bus", "gens": "generator", "branches": "branch"}
_MAY_BE = {
    "p_min_mw": -np.inf,
    "p_max_mw": np.inf,
    "rate_mva": np.inf,
}  # the one value that need not be finite


def changed(network: Network, **tables: Columns) -> Network:
    """What is None or the same as before keeps its identity, and so does a table with nothing new."""
    new_tables = {}
    for name, columns in tables.items():
        table = getattr(network, name)
        given = {
            key: _column(network, name, key, value) for key, value in columns.items() if value is not None
        }
        if new := {key: column for key, column in given.items() if (column != getattr(table, key)).any()}:
            new_tables[name] = replace(table, **new)
    if not new_tables:
        return network
    old, network = network, replace(network, **new_tables)
    gens = network.gens
    if gens is not old.gens and (crossed := gens.in_service & (gens.p_min_mw > gens.p_max_mw)).any():
        row = int(crossed.argmax())
        raise InputError(
            f"generator {row + 1} at bus {gens.bus[row]} would have p_min_mw {gens.p_min_mw[row]:g} "
            f"above p_max_mw {gens.p_max_mw[row]:g}"
        )
    if (
        gens.in_service is not old.gens.in_service
        or network.branches.in_service is not old.branches.in_service
    ):
        require_sound(network)  # what was out of service was not held to account
    return network


def _column(network: Network, table: str, key: str, value: ArrayLike) -> NDArray[Any]:
    count = len(getattr(network, table))
    try:
        column = np.array(value, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{key} must be {count} numbers, one for each {_ELEMENT[table]}: {error}") from None
    if column.shape != (count,):
        raise InputError(
            f"{key} must be {count} numbers, one for each {_ELEMENT[table]}, but has shape {column.shape}"
        )
    good = (column == 0) | (column == 1) if key == "in_service" else np.isfinite(column)
    if key in _MAY_BE:
        good |= column == _MAY_BE[key]
    if key == "rate_mva":
        good &= column >= 0
        column[column == 0] = np.inf
    if not good.all():
        row = int(good.argmin())
        number = network.buses.id[row] if table == "buses" else row + 1
        raise InputError(f"{key} of {_ELEMENT[table]} {number} cannot be {column[row]:g}")
    return column.astype(bool) if key == "in_service" else column
