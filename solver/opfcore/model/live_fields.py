"""Each column of a network that may change from one solve to the next, stated once."""

from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray

from opfcore.arrays import Bools, Floats
from opfcore.errors import InputError
from opfcore.model.network import Network
from opfcore.model.network_checks import require_sound

# Of a problem. All but the costs follow from the "topology"; "slack" is only its choice of slack buses.
Part = Literal["topology", "slack", "circuit", "demand", "dc_links", "controls", "limits", "costs"]

_ELEMENT = {"buses": "bus", "gens": "generator", "branches": "branch"}


@dataclass(frozen=True)
class LiveField:
    table: str
    column: str
    unit: str  # empty for a state, which is true or false
    reported_as: tuple[str, str]  # its table and column in telemetry
    _invalidates: tuple[Part, ...]
    _no_limit: float | None = None  # the one value that need not be finite
    _is_rating: bool = False  # it is never negative, and zero means no limit too

    @property
    def must_be(self) -> str:
        return "true or false" if not self.unit else "zero or more" if self._is_rating else "a number"

    def of(self, network: Network) -> NDArray[Any]:
        return getattr(getattr(network, self.table), self.column)

    def is_valid(self, values: Floats) -> Bools:
        if not self.unit:
            return (values == 0) | (values == 1)
        if self._no_limit:
            return np.isfinite(values) | (values == self._no_limit)
        return values >= 0 if self._is_rating else np.isfinite(values)

    def stored(self, values: Floats) -> NDArray[Any]:
        """Valid values, as a network holds them."""
        if not self.unit:
            return values != 0
        return np.where(values == 0, np.inf, values) if self._is_rating else values


# By their keywords in `Tracker.update`. A rating decides the reactance of a branch with no impedance.
LIVE_FIELDS = {
    "p_load_mw": LiveField("buses", "p_load_mw", "MW", ("loads", "p_mw"), ("demand",)),
    "q_load_mvar": LiveField("buses", "q_load_mvar", "MVAr", ("loads", "q_mvar"), ("demand",)),
    "gen_in_service": LiveField("gens", "in_service", "", ("gens", "in_service"), ("topology",)),
    "p_mw": LiveField("gens", "p_mw", "MW", ("gens", "p_mw"), ("controls",)),
    "p_min_mw": LiveField("gens", "p_min_mw", "MW", ("gens", "p_min_mw"), ("controls",), -np.inf),
    "p_max_mw": LiveField("gens", "p_max_mw", "MW", ("gens", "p_max_mw"), ("controls", "slack"), np.inf),
    "branch_in_service": LiveField("branches", "in_service", "", ("branches", "in_service"), ("topology",)),
    "rate_mva": LiveField(
        "branches", "rate_mva", "MVA", ("branches", "rate_mva"), ("limits", "circuit"), _is_rating=True
    ),
}
_INVALIDATES = {(field.table, field.column): field._invalidates for field in LIVE_FIELDS.values()}


def updated(network: Network, columns: dict[str, ArrayLike | None]) -> Network:
    """What is None or the same as before keeps its identity, and so does a table with nothing new."""
    new: dict[str, Any] = {}
    for name, field in LIVE_FIELDS.items():
        if (value := columns[name]) is not None:
            column = _checked(network, field, value)
            if np.count_nonzero(column != field.of(network)):
                new.setdefault(field.table, {})[field.column] = column
    if not new:
        return network
    tables = {table: replace(getattr(network, table), **changes) for table, changes in new.items()}
    network = replace(network, **tables)
    gens = network.gens
    if "gens" in new and (crossed := gens.in_service & (gens.p_min_mw > gens.p_max_mw)).any():
        row = int(crossed.argmax())
        raise InputError(
            f"generator {row + 1} at bus {gens.bus[row]} would have p_min_mw {gens.p_min_mw[row]:g} "
            f"above p_max_mw {gens.p_max_mw[row]:g}"
        )
    if any("in_service" in changes for changes in new.values()):
        require_sound(network)  # what was out of service had not been checked
    return network


def invalidated(old: Network, new: Network) -> set[Part]:
    """What must be derived again for the new network: everything, if a column that is not live differs."""
    parts: set[Part] = set()
    for table in ("buses", "gens", "branches", "dc_lines", "loads", "switches"):
        if (before := getattr(old, table)) is not (after := getattr(new, table)):
            for name, column in vars(after).items():
                if column is not getattr(before, name):
                    parts.update(_INVALIDATES.get((table, name), ("topology", "costs")))
    return parts


def _checked(network: Network, field: LiveField, value: ArrayLike) -> NDArray[Any]:
    count, element = len(getattr(network, field.table)), _ELEMENT[field.table]
    wanted = f"{field.column} must be {count} numbers, one for each {element}"
    try:
        column = np.array(value, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{wanted}: {error}") from None
    if column.shape != (count,):
        raise InputError(f"{wanted}, but has shape {column.shape}")
    if np.count_nonzero(valid := field.is_valid(column)) < count:
        row = int(valid.argmin())
        number = network.buses.id[row] if field.table == "buses" else row + 1
        raise InputError(f"{field.column} of {element} {number} cannot be {column[row]:g}")
    return field.stored(column)
