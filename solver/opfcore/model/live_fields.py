"""Each column of a network that may change from one solve to the next, stated once."""

from dataclasses import dataclass
from typing import Any, Literal, TypeVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

from opfcore.arrays import Bools, Floats
from opfcore.errors import InputError
from opfcore.model.network import BusKind, Network, SwitchPlace
from opfcore.model.network_checks import require_sound

# Of a problem. All but the cost "curves" follow from the "topology"; "slack" is its choice of slack buses.
Part = Literal[
    "topology", "slack", "circuit", "demand", "dc_links", "controls", "devices", "limits", "costs", "curves"
]
Frozen = TypeVar("Frozen")

_ELEMENT = {
    "buses": "bus",
    "gens": "generator",
    "branches": "branch",
    "switches": "switch",
    "dc_lines": "DC line",
}


@dataclass(frozen=True)
class LiveField:
    table: str
    column: str
    unit: str  # empty for a state, which is true or false
    reported_as: tuple[str, str] | None  # its table and column in telemetry, if it has them
    _invalidates: tuple[Part, ...]
    _no_limit: float | None = None  # the one value that need not be finite; NaN stands for "not set"
    _is_rating: bool = False  # it is never negative, and zero means no limit too

    @property
    def must_be(self) -> str:
        if self.unit == "pu":
            return "zero or more" if self._no_limit == -np.inf else "above zero"
        return "true or false" if not self.unit else "zero or more" if self._is_rating else "a number"

    def of(self, network: Network) -> NDArray[Any]:
        """The network's column. One that it leaves out has no limits, or else ones."""
        table = getattr(network, self.table)
        if (column := getattr(table, self.column, None)) is None:
            return self.stored(np.full(len(table or ()), self._no_limit or 1.0))
        return column

    def differs(self, one: Network, other: Network) -> Bools:
        """For each row. NaN is the same as NaN."""
        return ~_is_same(self.of(one), self.of(other))

    def is_valid(self, values: Floats) -> Bools:
        if not self.unit:
            return (values == 0) | (values == 1)
        valid = values >= 0 if self._is_rating else np.isfinite(values)
        if self.unit == "pu":
            valid &= values >= 0 if self._no_limit == -np.inf else values > 0
        return valid | _is_same(values, self._no_limit) if self._no_limit else valid

    def stored(self, values: Floats) -> NDArray[Any]:
        """Valid values, as a network holds them."""
        if not self.unit:
            return values != 0
        return np.where(values == 0, np.inf, values) if self._is_rating else values


def _is_same(values: Floats, others: Floats | float) -> Bools:
    return (values == others) | (np.isnan(values) & np.isnan(others))


def _settable(table: str, column: str, unit: str, *parts: Part, no_limit: float | None = None) -> LiveField:
    """One that telemetry reports under the network's own names."""
    return LiveField(table, column, unit, (table, column), parts, no_limit)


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
    "load_vm_pu": LiveField("buses", "load_vm_pu", "pu", None, ("demand",)),
    "switch_closed": LiveField("switches", "closed", "", ("switches", "closed"), ("topology",)),
    "dc_in_service": LiveField("dc_lines", "in_service", "", ("dc_lines", "in_service"), ("topology",)),
    "dc_p_from_mw": LiveField("dc_lines", "p_from_mw", "MW", ("dc_lines", "p_from_mw"), ("dc_links",)),
    "dc_p_min_mw": LiveField("dc_lines", "p_min_mw", "MW", ("dc_lines", "p_min_mw"), ("dc_links",), -np.inf),
    "dc_p_max_mw": LiveField("dc_lines", "p_max_mw", "MW", ("dc_lines", "p_max_mw"), ("dc_links",), np.inf),
    "cost_per_mwh": _settable("gens", "cost_per_mwh", "$/MWh", "costs", no_limit=np.nan),
    "q_min_mvar": _settable("gens", "q_min_mvar", "MVAr", "controls", "limits", no_limit=-np.inf),
    "q_max_mvar": _settable("gens", "q_max_mvar", "MVAr", "controls", "limits", no_limit=np.inf),
    "vm_min_pu": _settable("buses", "vm_min_pu", "pu", "controls", "limits", no_limit=-np.inf),
    "vm_max_pu": _settable("buses", "vm_max_pu", "pu", "controls", "limits", no_limit=np.inf),
    "rate_emergency_mva": LiveField(
        "branches", "rate_emergency_mva", "MVA", ("branches", "rate_emergency_mva"), (), np.nan, True
    ),
    "branch_tap": LiveField("branches", "tap", "pu", None, ("circuit", "devices")),
    "branch_shift_deg": LiveField("branches", "shift_deg", "deg", None, ("circuit", "devices")),
    "b_shunt_mvar": LiveField("buses", "b_shunt_mvar", "MVAr", None, ("circuit",)),
    "held_p_mw": LiveField("gens", "held_p_mw", "MW", None, ("controls",), np.nan),
    "held_q_mvar": LiveField("gens", "held_q_mvar", "MVAr", None, ("controls",), np.nan),
    "held_vm_pu": LiveField("gens", "held_vm_pu", "pu", None, ("controls",), np.nan),
    "held_tap": LiveField("branches", "held_tap", "pu", None, ("devices",), np.nan),
    "held_shift_deg": LiveField("branches", "held_shift_deg", "deg", None, ("devices",), np.nan),
    "held_b_mvar": LiveField("buses", "held_b_mvar", "MVAr", None, ("devices",), np.nan),
}
_BOUNDS = (
    ("gens", "p_min_mw", "p_max_mw"),
    ("gens", "q_min_mvar", "q_max_mvar"),
    ("buses", "vm_min_pu", "vm_max_pu"),
)
_INVALIDATES = {(field.table, field.column): field._invalidates for field in LIVE_FIELDS.values()}
_INVALIDATES["dc_lines", "p_to_mw"] = ("dc_links",)


def replaced(old: Frozen, **changes: Any) -> Frozen:
    """`dataclasses.replace` for every tick: it takes a tenth of the time, as it checks no names."""
    new = object.__new__(type(old))
    vars(new).update(vars(old), **changes)
    return new


def updated(network: Network, columns: dict[str, ArrayLike | None]) -> Network:
    """What is None or the same as before keeps its identity, and so does a table with nothing new."""
    new: dict[str, Any] = {}
    for name, field in LIVE_FIELDS.items():
        if (value := columns[name]) is not None:
            column = checked(network, field, value)
            old = field.of(network)
            if np.count_nonzero(column != old) and not (field._no_limit and _is_same(column, old).all()):
                new.setdefault(field.table, {})[field.column] = column
    if not new:
        return network
    _follow(network, new)
    tables = {table: replaced(getattr(network, table), **changes) for table, changes in new.items()}
    network = replaced(network, **tables)
    for table, low, high in _BOUNDS:
        if table in new and (low in new[table] or high in new[table] or "in_service" in new[table]):
            _require_order(network, table, low, high)
    if {"p_min_mw", "p_max_mw"} & {*new.get("dc_lines", ())} or any(
        "in_service" in changes for changes in new.values()
    ):
        require_sound(network)  # what was out of service had not been checked
    return network


def _require_order(network: Network, table: str, low: str, high: str) -> None:
    gens, buses, elements = network.gens, network.buses, getattr(network, table)
    least, most = getattr(elements, low), getattr(elements, high)
    in_use = gens.in_service if table == "gens" else buses.kind != BusKind.ISOLATED
    if (crossed := in_use & (least > most)).any():
        row = int(crossed.argmax())
        name = f"generator {row + 1} at bus {gens.bus[row]}" if table == "gens" else f"bus {buses.id[row]}"
        raise InputError(f"{name} would have {low} {least[row]:g} above {high} {most[row]:g}")


def _follow(network: Network, new: dict[str, Any]) -> None:
    """Add the columns that follow from these new ones."""
    if (lines := network.dc_lines) and (p := new.get("dc_lines", {}).get("p_from_mw")) is not None:
        share = 0.0 if lines.loss_share is None else lines.loss_share
        losses = lines.p_from_mw - lines.p_to_mw + share * (np.abs(p) - np.abs(lines.p_from_mw))
        new["dc_lines"]["p_to_mw"] = p - losses
    if (switches := network.switches) and ("switches" in new or "in_service" in new.get("branches", ())):
        # A switch that is a whole branch has one state under two names. If both change, both say the same.
        whole, old = np.flatnonzero(switches.place == SwitchPlace.WHOLE), network.branches.in_service
        closed = new.setdefault("switches", {}).setdefault("closed", switches.closed.copy())
        in_service = new.setdefault("branches", {}).setdefault("in_service", old.copy())
        moved = whole[closed[whole] != switches.closed[whole]]
        in_service[switches.branch[moved] - 1] = closed[moved]
        closed[whole] = in_service[switches.branch[whole] - 1]


def invalidated(old: Network, new: Network) -> set[Part]:
    """What must be derived again for the new network: everything, if a column that is not live differs."""
    parts: set[Part] = set()
    for table in (*_ELEMENT, "loads"):
        if (before := getattr(old, table)) is not (after := getattr(new, table)):
            for name, column in vars(after).items():
                if column is not getattr(before, name):
                    parts.update(_INVALIDATES.get((table, name), ("topology", "curves")))
    return parts


def checked(network: Network, field: LiveField, value: ArrayLike) -> NDArray[Any]:
    count, element = len(getattr(network, field.table) or ()), _ELEMENT[field.table]
    wanted = f"{field.column} must be {count} numbers, one for each {element}"
    try:
        column = np.array(value, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{wanted}: {error}") from None
    if column.shape != (count,):
        raise InputError(f"{wanted}, but has shape {column.shape}")
    valid = field.is_valid(column)
    # What the case itself has may come back, such as the ratio of a branch that is out of service.
    if np.count_nonzero(valid) < count and not (valid := valid | (column == field.of(network))).all():
        row = int(valid.argmin())
        number = network.buses.id[row] if field.table == "buses" else row + 1
        raise InputError(f"{field.column} of {element} {number} cannot be {column[row]:g}")
    return field.stored(column)
