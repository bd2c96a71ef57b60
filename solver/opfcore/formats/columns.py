"""Turns rows of elements into the model's tables. A column that says nothing of any row is left out."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from opfcore.formats import rows as row_types
from opfcore.model.costs import Cost, Polynomial
from opfcore.model.network import (
    Branches,
    Buses,
    DcLines,
    Gens,
    InjectionKind,
    Loads,
    SwitchedShunts,
    Switches,
    TapRanges,
    ZipShares,
)


def buses(rows: Sequence[row_types.Bus]) -> Buses:
    load, shunt = _column(rows, "load_mva", complex), _column(rows, "shunt_mva", complex)
    coordinates = _column(rows, "coordinates")
    return Buses(
        **_columns(rows, "id kind area", np.int64),
        **_columns(rows, "vm_pu va_deg base_kv vm_min_pu vm_max_pu"),
        p_load_mw=load.real.copy(),
        q_load_mvar=load.imag.copy(),
        g_shunt_mw=shunt.real.copy(),
        b_shunt_mvar=0.0 - shunt.imag,
        name=_tuple(rows, "name"),
        coordinates=coordinates if np.isfinite(coordinates).all() else None,
    )


def loads(rows: Sequence[row_types.LoadRow]) -> Loads:
    power = _column(rows, "power_mva", complex)
    return Loads(
        **_columns(rows, "bus kind", np.int64),
        name=tuple(row.name for row in rows),
        p_mw=power.real + 0.0,
        q_mvar=power.imag + 0.0,
        zip_shares=_zip_shares(rows),
    )


def switched_shunts(rows: Sequence[row_types.SwitchedShunt]) -> SwitchedShunts:
    return SwitchedShunts(
        bus=_column(rows, "bus", np.int64),
        name=tuple(row.name for row in rows),
        b_mvar=_column(rows, "b_mvar"),
        ranges=_ranges([row.range for row in rows]),
    )


def gens(rows: Sequence[row_types.Gen]) -> Gens:
    def curves(given: list[Cost | None]) -> tuple[Cost, ...] | None:
        return tuple(curve or Polynomial(()) for curve in given) if any(given) else None

    bus, kind = _column(rows, "bus", np.int64), _column(rows, "kind", np.int64)
    regulated = np.array(
        [row.bus if row.regulated_bus is None else row.regulated_bus for row in rows], np.int64
    )
    holds, shares = _column(rows, "holds_voltage", bool), _column(rows, "q_share")
    are_plain = holds.all() and (kind == InjectionKind.UNIT).all()
    return Gens(
        **_columns(rows, "p_mw q_mvar vm_pu p_min_mw p_max_mw q_min_mvar q_max_mvar"),
        bus=bus,
        in_service=_column(rows, "in_service", bool),
        cost=curves([row.cost for row in rows]),
        q_cost=curves([row.q_cost for row in rows]),
        name=_tuple(rows, "name"),
        kind=unless(kind, InjectionKind.UNIT),
        holds_voltage=None if are_plain else holds,
        regulated_bus=unless(regulated, bus),
        q_share=None if np.isnan(shares).all() else shares,
        fixed_p=unless(_column(rows, "fixed_p", bool), False),
        fixed_vm=unless(_column(rows, "fixed_vm", bool), False),
        vm_min_pu=unless(_column(rows, "vm_min_pu"), -math.inf),
        vm_max_pu=unless(_column(rows, "vm_max_pu"), math.inf),
        capability=_tuple(rows, "capability"),
        zip_shares=_zip_shares(rows),
    )


def branches(rows: Sequence[row_types.Branch]) -> Branches:
    """The model has one ideal transformer, so the pi section is referred through the one at the to end."""
    ratio = _column(rows, "to_ratio")
    z = _column(rows, "z", complex) * ratio**2
    y_from, y_to = (_column(rows, name, complex) / ratio**2 for name in ("y_from", "y_to"))
    taps = _ranges([row.from_range for row in rows], ratio)
    shifts = _ranges([row.shift_range for row in rows])
    return Branches(
        **_columns(rows, "from_bus to_bus", np.int64),
        **_columns(rows, "is_transformer in_service", bool),
        r_pu=z.real.copy(),
        x_pu=z.imag.copy(),
        b_pu=_column(rows, "b_pu") / ratio**2,
        rate_mva=as_rating(_column(rows, "rate_mva")),
        rate_b_mva=unless(as_rating(_column(rows, "rate_b_mva")), math.inf),
        rate_c_mva=unless(as_rating(_column(rows, "rate_c_mva")), math.inf),
        tap=_column(rows, "from_ratio") / ratio,
        shift_deg=_column(rows, "shift_deg"),
        angle_min_deg=np.full(len(rows), -np.inf),
        angle_max_deg=np.full(len(rows), np.inf),
        y_from_pu=unless(y_from, 0),
        y_to_pu=unless(y_to, 0),
        tap_ranges=taps if (taps.min < taps.max).any() else None,
        shift_ranges=shifts if (shifts.min < shifts.max).any() else None,
        name=_tuple(rows, "name"),
        group=_tuple(rows, "group"),
        circuit=_tuple(rows, "circuit"),
        is_jumper=unless(_column(rows, "is_jumper", bool), False),
    )


def switches(rows: Sequence[row_types.Switch]) -> Switches:
    return Switches(
        **_columns(rows, "branch place", np.int64),
        name=tuple(row.name for row in rows),
        closed=_column(rows, "closed", bool),
    )


def dc_lines(rows: Sequence[row_types.DcLineRow]) -> DcLines:
    columns: dict[str, Any] = {}
    for side, sign, ends in zip(
        ("from", "to"), (-1, 1), zip(*(row.ends for row in rows), strict=True), strict=True
    ):
        power = _column(ends, "power_mva", complex)
        low, high = (
            np.array([end.q_range_mvar or [end.power_mva.imag] * 2 for end in ends], dtype=float).T + 0.0
        )
        columns |= {
            f"{side}_bus": _column(ends, "bus", np.int64),
            f"{side}_gen": _column(ends, "gen", np.int64),
            f"p_{side}_mw": sign * power.real + 0.0,
            f"q_{side}_mvar": power.imag + 0.0,
            f"vm_{side}_pu": _column(ends, "vm_pu"),
            f"q_{side}_min_mvar": low,
            f"q_{side}_max_mvar": high,
        }
    return DcLines(
        **columns,
        in_service=_column(rows, "in_service", bool),
        name=_tuple(rows, "name"),
        p_min_mw=np.minimum(_column(rows, "p_min_mw"), columns["p_from_mw"]),
        p_max_mw=np.maximum(_column(rows, "p_max_mw"), columns["p_from_mw"]),
        loss_share=_column(rows, "loss_share"),
    )


def unless(column: np.ndarray, usual: float | np.ndarray) -> np.ndarray | None:
    """The column, unless every row has the usual value."""
    return None if (column == usual).all() else column


def as_rating(column: np.ndarray) -> np.ndarray:
    return np.where(column == 0, np.inf, column)


def _column(rows: Sequence[Any], name: str, kind: type = float) -> np.ndarray:
    return np.array([getattr(row, name) for row in rows], dtype=kind)


def _columns(rows: Sequence[Any], names: str, kind: type = float) -> dict[str, Any]:
    return {name: _column(rows, name, kind) for name in names.split()}


def _tuple(rows: Sequence[Any], name: str) -> tuple[Any, ...] | None:
    values = tuple(getattr(row, name) for row in rows)
    return values if any(values) else None


def _ranges(rows: Sequence[row_types.Range], divisor: float | np.ndarray = 1.0) -> TapRanges:
    low, high, steps, first, last = np.array(rows, dtype=float).reshape(-1, 5).T.copy()
    return TapRanges(
        min=low / divisor,
        max=high / divisor,
        steps=steps.astype(np.int64),
        position_at_min=first,
        position_at_max=last,
    )


def _zip_shares(rows: Sequence[row_types.LoadRow | row_types.Gen]) -> ZipShares | None:
    if not any(row.zip_shares != (0, 0) for row in rows):
        return None
    current, impedance = _column(rows, "zip_shares", complex).T
    return ZipShares(
        p_current=current.real.copy(),
        p_impedance=impedance.real.copy(),
        q_current=current.imag.copy(),
        q_impedance=impedance.imag.copy(),
    )
