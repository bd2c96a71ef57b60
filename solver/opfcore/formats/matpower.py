"""Turns MATPOWER's tables into a network, whether they come from .m, .mat or a PYPOWER dictionary."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from opfcore.arrays import Floats, Ints
from opfcore.checks import Finding, Table
from opfcore.costs import Cost, PiecewiseLinear, Polynomial
from opfcore.errors import CaseError
from opfcore.formats.draft import Draft, RowLines
from opfcore.network import Branches, Buses, DcLines, Gens, Network

# The columns that each table must have. Later ones are optional, or are results.
REQUIRED_COLUMNS = {"bus": 13, "gen": 10, "branch": 11, "gencost": 4, "dcline": 17}
NO_ANGLE_LIMIT_DEG = 360
PIECEWISE, POLYNOMIAL = 1, 2
_LARGEST_WHOLE = 2.0**53  # beyond it, a float no longer tells neighbouring numbers apart


def from_tables(case: Mapping[str, Any], source: str, name: str, lines: Mapping[str, RowLines]) -> Draft:
    reader = _Reader(case, source, lines)
    buses, gens, branches = reader.buses(), reader.gens(), reader.branches()
    network = Network(
        name=name,
        base_mva=reader.base_mva(),
        buses=buses,
        gens=gens,
        branches=branches,
        dc_lines=reader.dc_lines(),
        warnings=tuple(reader.warnings),
    )
    return Draft(network, reader.errors, lines)


class _Reader:
    def __init__(self, case: Mapping[str, Any], source: str, lines: Mapping[str, RowLines]) -> None:
        self.case, self.source, self.lines = case, source, lines
        self.errors: list[Finding] = []
        self.warnings: list[str] = []
        if missing := [key for key in ("baseMVA", "bus", "gen", "branch") if key not in case]:
            raise CaseError(f"{source} is not a MATPOWER case: it has no {', '.join(missing)}")

    def base_mva(self) -> float:
        return float(np.asarray(self.case["baseMVA"]).item())

    def table(self, key: str) -> Floats:
        """A table with a row for each of its columns, so that each column is contiguous."""
        width = REQUIRED_COLUMNS[key]
        values = np.atleast_2d(np.asarray(self.case.get(key, ()), dtype=float))
        if not values.size:
            return np.empty((width, 0))
        if values.shape[1] < width:
            raise CaseError(f"{self.source}: {key} has {values.shape[1]} columns, and needs {width}")
        return np.array(values.T, order="C")

    def whole(self, table: Table, column: Floats, word: str) -> Ints:
        good = (column == np.round(column)) & (np.abs(column) <= _LARGEST_WHOLE)
        for row in np.flatnonzero(~good).tolist():
            text = f"row {row + 1} of {table} has {word} {column[row]:g}, which is not a whole number"
            self.errors.append(Finding(text, table, row))
        return np.where(good, column, 1).astype(np.int64)

    def names(self, key: str, count: int) -> tuple[str, ...] | None:
        names = self.case.get(key)
        return None if names is None or len(names) != count else tuple(map(str, names))

    def buses(self) -> Buses:
        number, kind, pd, qd, gs, bs, area, vm, va, base_kv, _, vm_max, vm_min = self.table("bus")[:13]
        return Buses(
            id=self.whole("bus", number, "bus number"),
            kind=self.whole("bus", kind, "type"),
            p_load_mw=pd,
            q_load_mvar=qd,
            g_shunt_mw=gs,
            b_shunt_mvar=bs,
            area=self.whole("bus", area, "area"),
            vm_pu=vm,
            va_deg=va,
            base_kv=base_kv,
            vm_min_pu=vm_min,
            vm_max_pu=vm_max,
            name=self.names("bus_name", len(number)),
            coordinates=self.case.get("bus_coordinates"),
        )

    def gens(self) -> Gens:
        bus, p, q, q_max, q_min, vm, _, status, p_max, p_min = self.table("gen")[:10]
        is_load = (p_min < 0) & (p_max == 0) & ((q_min == 0) | (q_max == 0))
        with np.errstate(all="ignore"):
            q_per_p = np.where(is_load, (q_min + q_max) / p_min + 0.0, np.nan)
        curves = self.costs()
        return Gens(
            bus=self.whole("gen", bus, "bus number"),
            p_mw=p,
            q_mvar=q,
            vm_pu=vm,
            p_min_mw=p_min,
            p_max_mw=p_max,
            q_min_mvar=q_min,
            q_max_mvar=q_max,
            in_service=status > 0,
            cost=curves[: len(bus)] or None,
            q_cost=curves[len(bus) :] or None,
            q_per_p=q_per_p if is_load.any() else None,
            name=self.names("gen_name", len(bus)),
        )

    def costs(self) -> tuple[Cost, ...]:
        curves: list[Cost] = []
        for model, _, _, count, *values in self.table("gencost").T.tolist():
            n = int(count)
            if model == POLYNOMIAL:
                curves.append(Polynomial(tuple(values[:n][::-1])))
            else:
                curves.append(PiecewiseLinear(tuple(zip(values[: 2 * n : 2], values[1::2], strict=False))))
        return tuple(curves)

    def branches(self) -> Branches:
        table = self.table("branch")
        from_bus, to_bus, r, x, b, rate, _, _, ratio, shift, status = table[:11]
        angle_min, angle_max = table[11:13] if len(table) >= 13 else np.zeros((2, len(r)))
        free = (angle_min == 0) & (angle_max == 0)
        return Branches(
            from_bus=self.whole("branch", from_bus, "from bus"),
            to_bus=self.whole("branch", to_bus, "to bus"),
            r_pu=r,
            x_pu=x,
            b_pu=b,
            rate_mva=np.where(rate == 0, np.inf, rate),
            tap=np.where(ratio == 0, 1.0, ratio),
            shift_deg=shift,
            is_transformer=(ratio != 0) | (shift != 0),
            in_service=status > 0,
            angle_min_deg=np.where(free | (angle_min <= -NO_ANGLE_LIMIT_DEG), -np.inf, angle_min),
            angle_max_deg=np.where(free | (angle_max >= NO_ANGLE_LIMIT_DEG), np.inf, angle_max),
            name=self.names("branch_name", len(r)),
        )

    def dc_lines(self) -> DcLines | None:
        table = self.table("dcline")
        table = table[:, table[2] > 0]
        if not table.shape[1]:
            return None
        from_bus, to_bus, _, p_from, _, q_from, q_to = table[:7]
        return DcLines(
            from_bus=self.whole("dcline", from_bus, "from bus"),
            to_bus=self.whole("dcline", to_bus, "to bus"),
            p_from_mw=p_from,
            p_to_mw=p_from - table[15] - table[16] * p_from,
            q_from_mvar=q_from,
            q_to_mvar=q_to,
        )
