"""Turns MATPOWER's tables into a network, whether they come from .m, .mat or a PYPOWER dictionary."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from opfcore.arrays import Bools, Floats, Ints
from opfcore.errors import CaseError
from opfcore.formats.columns import as_rating, unless
from opfcore.formats.draft import Draft, RowLines, counted, located, origin_of
from opfcore.formats.matpower_extensions import review_extensions
from opfcore.formats.matpower_interfaces import read_interfaces
from opfcore.formats.rows import Curve
from opfcore.formats.size_limits import require_counts
from opfcore.model.costs import Cost, PiecewiseLinear, Polynomial
from opfcore.model.network import Branches, Buses, BusKind, DcLines, Gens, Network
from opfcore.model.network_checks import Finding, Table, refusal

# The columns that each table must have. Later ones are optional, or are results.
REQUIRED_COLUMNS = {"bus": 13, "gen": 10, "branch": 11, "gencost": 4, "dcline": 17}
NOUNS = {"bus": "buses", "gen": "generators", "branch": "branches", "dcline": "DC lines"}
NO_ANGLE_LIMIT_DEG = 360
PIECEWISE, POLYNOMIAL = 1, 2
CURVE_ROUNDING_MVAR = 1e-6  # a curve that only touches the corner of a unit's limits cuts nothing
_LARGEST_WHOLE = 2.0**53  # beyond it, a float no longer tells neighbouring numbers apart


@np.errstate(all="ignore")  # the checks name whatever is not finite
def from_tables(case: Mapping[str, Any], source: str, name: str, lines: Mapping[str, RowLines]) -> Draft:
    if missing := [key for key in ("baseMVA", "bus", "gen", "branch") if key not in case]:
        raise CaseError(f"{source} is not a MATPOWER case: it has no {', '.join(missing)}")
    tables = _tables(case, source, lines)
    reader = _Reader(case, tables)
    interfaces, of_interfaces, unused = read_interfaces(case)
    network = Network(
        name=name,
        base_mva=tables.pop("baseMVA").item(),
        buses=reader.buses(),
        gens=reader.gens(),
        branches=reader.branches(),
        dc_lines=reader.dc_lines(),
        matpower_columns=tables,
        interfaces=interfaces,
    )
    errors, warnings = review_extensions(case)
    return Draft(
        replace(network, warnings=(*reader.warnings, *warnings, *unused)),
        [*reader.errors, *errors, *of_interfaces],
        lines,
    )


def _tables(case: Mapping[str, Any], source: str, lines: Mapping[str, RowLines]) -> dict[str, Floats]:
    """Each table on its side, so that a column is contiguous."""
    tables, problems = {}, []
    for key, width in {"baseMVA": 1, **REQUIRED_COLUMNS}.items():
        values, fault = _matrix(case.get(key)), None
        if values is None:
            fault = "is not a table of real numbers with rows of one length"
        elif key == "baseMVA" and values.size != 1:
            fault = "must be one number"
        elif values.size and values.shape[1] < width:
            fault = f"has {values.shape[1]} columns, and needs at least {width}"
        else:
            require_counts(source, **{NOUNS[key]: len(values)} if key in NOUNS else {})
            tables[key] = np.array(values.T, dtype=float, order="C") if values.size else np.empty((width, 0))
        if fault:
            problems.append(
                located(source, origin_of(lines[key]() if key in lines else ()), f"{key} {fault}")
            )
    if problems:
        raise refusal(problems)
    return tables


def _matrix(value: object) -> np.ndarray | None:
    try:
        values = np.atleast_2d(np.asarray(() if value is None else value))
    except ValueError:
        return None
    return values if values.ndim == 2 and values.dtype.kind in "biuf" else None


class _Reader:
    def __init__(self, case: Mapping[str, Any], tables: dict[str, Floats]) -> None:
        self.case, self.tables = case, tables
        self.errors: list[Finding] = []
        self.warnings: list[str] = []
        # Version 1 has results where version 2 has angle limits and capability curves.
        version = str(np.ravel(case.get("version", "")).tolist()).strip("[]'").removesuffix(".0")
        if version == "1" or (not version and len(tables["gen"]) < 21 and len(tables["branch"]) == 15):
            tables["gen"], tables["branch"] = tables["gen"][:10], tables["branch"][:11]
        elif version not in ("", "2"):
            self.errors.append(Finding(f"the case has version {version}; only 1 and 2 are known", "version"))

    def whole(self, table: Table, column: Floats, word: str) -> Ints:
        good = (column == np.round(column)) & (np.abs(column) <= _LARGEST_WHOLE)
        for row in np.flatnonzero(~good).tolist():
            text = f"row {row + 1} of {table} has {word} {column[row]:g}, which is not a whole number"
            self.errors.append(Finding(text, table, row))
        return np.where(good, column, 1).astype(np.int64)

    def in_service(self, table: Table, status: Floats) -> Bools:
        for row in np.flatnonzero(np.isnan(status)).tolist():
            self.errors.append(
                Finding(f"row {row + 1} of {table} has a status that is no number", table, row)
            )
        return status > 0

    def names(self, key: str, count: int) -> tuple[str, ...] | None:
        """A cell array may be one row, or have a row for each element with the name first."""
        if (given := self.case.get(key)) is None:
            return None
        rows = list(given) if isinstance(given, list | tuple) or np.ndim(given) else [given]
        if len(rows) == 1 and isinstance(rows[0], list) and len(rows[0]) == count:
            rows = rows[0]
        names = [row[0] if isinstance(row, list | np.ndarray) and len(row) else row for row in rows]
        if len(names) != count:
            self.warnings.append(f"{key} is not used: it has {len(names)} names for {count} rows")
            return None
        return tuple(name.strip() if isinstance(name, str) else "" for name in names)

    def coordinates(self, count: int) -> Floats | None:
        if "bus_coordinates" not in self.case:
            return None
        values = _matrix(self.case["bus_coordinates"])
        if values is None or values.shape != (count, 2) or not np.isfinite(values).all():
            self.warnings.append("bus_coordinates is not used: it needs two finite numbers for each bus")
            return None
        return values.astype(float)

    def buses(self) -> Buses:
        number, kind, pd, qd, gs, bs, area, vm, va, base_kv, _, vm_max, vm_min = self.tables["bus"][:13]
        return Buses(
            id=self.whole("bus", number, "bus number"),
            kind=self.whole("bus", kind, "type"),
            p_load_mw=pd,
            q_load_mvar=qd,
            g_shunt_mw=gs,
            b_shunt_mvar=bs,
            area=self.whole("bus", area, "area"),
            vm_pu=np.where(vm == 0, 1.0, vm),  # only a starting point, and no flow can start from zero
            va_deg=va,
            base_kv=np.where(np.isfinite(base_kv) & (base_kv > 0), base_kv, 0.0),
            vm_min_pu=vm_min,
            vm_max_pu=vm_max,
            name=self.names("bus_name", len(number)),
            coordinates=self.coordinates(len(number)),
        )

    def gens(self) -> Gens:
        bus, p, q, q_max, q_min, vm, _, status, p_max, p_min = self.tables["gen"][:10]
        is_load = (p_min < 0) & (p_max == 0) & ((q_min == 0) | (q_max == 0))
        q_per_p = (q_min + q_max) / p_min + 0.0
        is_load &= np.isfinite(q_per_p)
        curves = self.costs(len(bus))
        return Gens(
            bus=self.whole("gen", bus, "bus number"),
            p_mw=p,
            q_mvar=q,
            vm_pu=vm,
            p_min_mw=p_min,
            p_max_mw=p_max,
            q_min_mvar=q_min,
            q_max_mvar=q_max,
            in_service=self.in_service("gen", status),
            cost=curves[: len(bus)] or None,
            q_cost=curves[len(bus) :] or None,
            q_per_p=np.where(is_load, q_per_p, np.nan) if is_load.any() else None,
            name=self.names("gen_name", len(bus)),
            capability=self.capability(),
            ramp_mw_per_min=self.ramps(),
        )

    def capability(self) -> tuple[Curve, ...] | None:
        """The curves whose sloping limits pass inside their unit's box of P and Q limits."""
        table = self.tables["gen"]
        if len(table) < 16 or not table[10:16].any():
            return None
        q_max, q_min, _, _, _, p_max, p_min, p1, p2, low1, high1, low2, high2 = table[3:16]
        along = (np.array([p_min, p_max]) - p1) / (p2 - p1)
        above = low1 + along * (low2 - low1) > q_min + CURVE_ROUNDING_MVAR
        below = high1 + along * (high2 - high1) < q_max - CURVE_ROUNDING_MVAR
        is_curve = (p1 != p2) & table[12:16].any(axis=0) & np.isfinite(table[10:16]).all(axis=0)
        if (partial := ~is_curve & (np.abs(table[10:16]) > 0).any(axis=0)).any():
            units = counted("generator", np.flatnonzero(partial) + 1)
            self.warnings.append(
                f"{units}: Pc1, Pc2 and the Qc columns make no capability curve, and are ignored"
            )
        curves: list[Curve] = [()] * len(p1)
        for row in np.flatnonzero(is_curve & (above | below).any(axis=0)):
            curves[row] = tuple(sorted(map(tuple, table[[[10, 12, 13], [11, 14, 15]], row].tolist())))
        return tuple(curves) if any(curves) else None

    def ramps(self) -> Floats | None:
        """The rate for load following, or else the 10-minute or the 30-minute reserve over its time."""
        rates = np.full(self.tables["gen"].shape[1], np.inf)
        for column, minutes in reversed(list(zip(self.tables["gen"][16:19], (1, 10, 30), strict=False))):
            rates = np.where(column > 0, column / minutes, rates)
        return unless(rates, np.inf)

    def costs(self, units: int) -> tuple[Cost, ...]:
        table = self.tables["gencost"].T
        if len(table) not in (0, units, 2 * units):
            text = f"gencost has {len(table)} rows for {units} generators; it needs one or two for each"
            self.errors.append(Finding(text, "gencost"))
            return ()
        curves: list[Cost] = []
        overlong = []
        for row, (model, _, _, count, *values) in enumerate(table.tolist()):
            needed = count * 2 if model == PIECEWISE else count
            if fault := _cost_row_fault(model, count, needed, values):
                self.errors.append(
                    Finding(f"the cost of generator {row % units + 1} {fault}", "gencost", row)
                )
                curves.append(Polynomial(()))
                continue
            used = values[: int(needed)]
            if any(abs(value) > 0 for value in values[len(used) :]):
                overlong.append(row + 1)
            if model == POLYNOMIAL:
                curves.append(Polynomial(tuple(used[::-1])))
            else:
                curves.append(PiecewiseLinear(tuple(zip(used[::2], used[1::2], strict=True))))
        if overlong:
            rows = counted("row", overlong)
            self.warnings.append(
                f"gencost {rows}: values beyond the stated count are ignored, as in MATPOWER"
            )
        return tuple(curves)

    def branches(self) -> Branches:
        table = self.tables["branch"]
        from_bus, to_bus, r, x, b, rate, rate_b, rate_c, ratio, shift, status = table[:11]
        angle_min, angle_max = table[11:13] if len(table) >= 13 else np.zeros((2, len(r)))
        free = (angle_min == 0) & (angle_max == 0)
        return Branches(
            from_bus=self.whole("branch", from_bus, "from bus"),
            to_bus=self.whole("branch", to_bus, "to bus"),
            r_pu=r,
            x_pu=x,
            b_pu=b,
            rate_mva=as_rating(rate),
            rate_b_mva=unless(as_rating(rate_b), np.inf),
            rate_c_mva=unless(as_rating(rate_c), np.inf),
            tap=np.where(ratio == 0, 1.0, ratio),
            shift_deg=shift,
            is_transformer=(ratio != 0) | (shift != 0),
            in_service=self.in_service("branch", status),
            angle_min_deg=np.where(free | (angle_min <= -NO_ANGLE_LIMIT_DEG), -np.inf, angle_min),
            angle_max_deg=np.where(free | (angle_max >= NO_ANGLE_LIMIT_DEG), np.inf, angle_max),
            name=self.names("branch_name", len(r)),
        )

    def dc_lines(self) -> DcLines | None:
        table = self.tables["dcline"]
        if not table.shape[1]:
            return None
        from_bus, to_bus, status, p_from, _, q_from, q_to, vm_from, vm_to, p_min, p_max = table[:11]
        q_from_min, q_from_max, q_to_min, q_to_max, fixed_loss, loss_per_mw = table[11:17]
        if (reverse := (p_from < 0) & (loss_per_mw > 0)).any():
            lines = counted("DC line", np.flatnonzero(reverse) + 1)
            self.warnings.append(
                f"{lines}: at a negative Pf, loss1 makes a gain, as in MATPOWER; swap the ends"
            )
        return DcLines(
            from_bus=self.whole("dcline", from_bus, "from bus"),
            to_bus=self.whole("dcline", to_bus, "to bus"),
            p_from_mw=p_from,
            p_to_mw=p_from - fixed_loss - loss_per_mw * p_from,
            q_from_mvar=q_from,
            q_to_mvar=q_to,
            in_service=self.in_service("dcline", status),
            name=self.names("dcline_name", len(status)),
            p_min_mw=p_min,
            p_max_mw=p_max,
            loss_share=np.where(p_from < 0, np.abs(loss_per_mw), loss_per_mw),
            vm_from_pu=self.converter_setpoints(from_bus, vm_from, status, "Vf"),
            vm_to_pu=self.converter_setpoints(to_bus, vm_to, status, "Vt"),
            q_from_min_mvar=q_from_min,
            q_from_max_mvar=q_from_max,
            q_to_min_mvar=q_to_min,
            q_to_max_mvar=q_to_max,
        )

    def converter_setpoints(self, buses: Floats, vm: Floats, status: Floats, word: str) -> Floats:
        """Where a unit holds the voltage, its setpoint counts, as in MATPOWER without toggle_dcline."""
        bus, gen = self.tables["bus"], self.tables["gen"]
        holds = (gen[7] > 0) & (gen[5] > 0) & (gen[8] > 0) & np.isin(gen[0], bus[0][bus[1] != BusKind.LOAD])
        held = dict(zip(gen[0][holds].tolist(), gen[5][holds].tolist(), strict=True))
        agreed = np.array([held.get(number, own) for number, own in zip(buses.tolist(), vm, strict=True)])
        if (overruled := (status > 0) & (vm > 0) & (agreed != vm)).any():
            lines = counted("DC line", np.flatnonzero(overruled) + 1)
            self.warnings.append(f"{lines}: {word} gives way to the setpoint of the unit at that bus")
        return np.where(vm == 0, np.nan, agreed)


def _cost_row_fault(model: float, count: float, needed: float, values: list[float]) -> str | None:
    if model not in (PIECEWISE, POLYNOMIAL):
        return f"has model {model:g}; the models are 1 (piecewise linear) and 2 (polynomial)"
    if not (count >= 0 and count.is_integer()):
        return f"has the count {count:g}, which is not a whole number"
    present = sum(value == value for value in values)  # a short row is padded with NaN
    if present < needed:
        return f"has {present} numbers, but its count of {count:g} needs {needed:g}"
    return None
