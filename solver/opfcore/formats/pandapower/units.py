"""Whatever pandapower dispatches or lets hold a voltage, as units, and their costs."""

import math
from itertools import pairwise

from opfcore.formats.assembly import Assembly, ElementError
from opfcore.formats.pandapower.buses import CONSUMES, KINDS, zip_shares
from opfcore.formats.pandapower.tables import ElementRow, Net
from opfcore.formats.rows import Branch, DcEnd, DcLineRow, Gen
from opfcore.formats.shunt_steps import MAX_POSITIONS
from opfcore.model.costs import Cost, PiecewiseLinear, Polynomial
from opfcore.model.network import BusKind, InjectionKind

_COEFFICIENTS = {
    "cost": ("cp0_eur", "cp1_eur_per_mw", "cp2_eur_per_mw2"),
    "q_cost": ("cq0_eur", "cq1_eur_per_mvar", "cq2_eur_per_mvar2"),
}


def add_units(assembly: Assembly, net: Net) -> None:
    """External grids come first, since the first unit at a slack bus takes the balance."""
    units: dict[tuple[str, int], Gen] = {}
    for row in (row for table in ("ext_grid", "gen", *CONSUMES) for row in net.rows(table)):
        with row.blamed(assembly):
            if row.table not in CONSUMES:
                units[row.table, row.index] = assembly.add_gen(_voltage_source(assembly, row))
            elif row.flag("controllable"):
                units[row.table, row.index] = assembly.add_gen(_power_source(assembly, row))
            if (row.table, row.index) in units and row.flag("reactive_capability_curve"):
                _add_capability(assembly, net, row, units[row.table, row.index])
    for table, add in (("xward", _add_ward_source), ("dcline", _add_dc_line)):
        for row in net.rows(table):
            with row.blamed(assembly):
                add(assembly, row)
    for row in (*net.rows("poly_cost"), *net.rows("pwl_cost")):
        with row.blamed(assembly):
            if unit := units.get((row.text("et"), row.whole("element"))):
                _add_cost(assembly, row, unit)
            else:
                assembly.note("the element is not dispatched, so its cost is left out")


def _voltage_source(assembly: Assembly, row: ElementRow) -> Gen:
    bus, is_grid = row.bus(assembly), row.table == "ext_grid"
    gen = Gen(bus=bus.id, name=row.name, in_service=row.in_service, vm_pu=row.number("vm_pu"))
    gen.p_mw = 0.0 if is_grid else row.number("p_mw") * row.number("scaling", 1.0)
    gen.p_min_mw, gen.p_max_mw = row.limits("p_mw")
    gen.q_min_mvar, gen.q_max_mvar = row.limits("q_mvar")
    is_slack, is_controllable = is_grid or row.flag("slack"), row.flag("controllable", not is_grid)
    gen.fixed_p, gen.fixed_vm = not (is_controllable or is_slack), not is_controllable
    if gen.fixed_p:
        gen.p_min_mw, gen.p_max_mw = min(gen.p_min_mw, gen.p_mw), max(gen.p_max_mw, gen.p_mw)
    if is_controllable:
        gen.vm_min_pu, gen.vm_max_pu = (
            row.number("min_vm_pu", -math.inf),
            row.number("max_vm_pu", 0.0) or math.inf,
        )
    if bus.kind != BusKind.ISOLATED:
        bus.kind = max(bus.kind, BusKind.SLACK if is_slack and gen.in_service else BusKind.GENERATOR)
        if is_grid and gen.in_service:
            bus.va_deg = row.number("va_degree", 0.0)
    return gen


def _power_source(assembly: Assembly, row: ElementRow) -> Gen:
    sign = -CONSUMES[row.table]
    power = sign * row.power() * row.number("scaling", 1.0)
    gen = Gen(bus=row.bus(assembly).id, name=row.name, in_service=row.in_service, vm_pu=1.0)
    gen.kind, gen.holds_voltage, gen.zip_shares = KINDS[row.table], False, zip_shares(row)
    gen.p_mw, gen.q_mvar = power.real + 0.0, power.imag + 0.0
    gen.p_min_mw, gen.p_max_mw = (sign * limit + 0.0 for limit in row.limits("p_mw")[::sign])
    gen.q_min_mvar, gen.q_max_mvar = (sign * limit + 0.0 for limit in row.limits("q_mvar")[::sign])
    return gen


def _add_capability(assembly: Assembly, net: Net, row: ElementRow, gen: Gen) -> None:
    """As in pandapower, the curve replaces min_q_mvar and max_q_mvar."""
    table, number = "q_capability_curve_table", row.number("id_q_capability_characteristic", math.nan)
    entries = net.grouped(table, "id_q_capability_curve").get(number, [])
    if len(entries) > MAX_POSITIONS:
        raise ElementError(f"has more than {MAX_POSITIONS:,} entries in {table}")
    if not entries:
        assembly.note(f"its capability curve is not in {table}, so min_q_mvar and max_q_mvar hold")
        return
    if row.text("curve_style") == "constantYValue":
        assembly.note("the points of the capability curve are joined by straight lines, whatever curve_style")
    points = sorted(
        (one.number("p_mw"), one.number("q_min_mvar"), one.number("q_max_mvar")) for one in entries
    )
    gen.q_min_mvar, gen.q_max_mvar = min(point[1] for point in points), max(point[2] for point in points)
    gen.capability = tuple(points) if len(points) > 1 else ()


def _add_ward_source(assembly: Assembly, row: ElementRow) -> None:
    """The voltage source behind an extended ward's impedance."""
    if not row.in_service or (bus := row.bus(assembly)).kind == BusKind.ISOLATED:
        return
    z = row.power("r_ohm", "x_ohm") * assembly.base_mva / bus.base_kv**2
    inner = assembly.add_inner_bus(f"inside {row.label}", bus)
    inner.vm_pu = row.positive("vm_pu")
    assembly.add_branch(Branch(from_bus=bus.id, to_bus=inner.id, name=row.name, in_service=True, z=z))
    source = assembly.add_regulator(
        inner, row.name, InjectionKind.COMPENSATOR, inner.vm_pu, (-math.inf, math.inf)
    )
    source.fixed_vm = True


def _add_dc_line(assembly: Assembly, row: ElementRow) -> None:
    """As in pandapower, power flows only the way that p_mw has it, and is measured where it is sent."""

    def end(side: str) -> DcEnd:
        found = DcEnd(bus=row.bus(assembly, f"{side}_bus").id, vm_pu=row.number(f"vm_{side}_pu"))
        found.q_range_mvar = row.limits(f"q_{side}_mvar")
        if row.in_service:
            assembly.add_converter(found, f"{row.label} {side} end")
        return found

    def delivered(sent: float) -> float:
        return sent * (1 - share) - row.number("loss_mw", 0.0)

    line = DcLineRow(name=row.name, in_service=row.in_service, ends=(end("from"), end("to")))
    p, share = row.number("p_mw"), row.number("loss_percent", 0.0) / 100
    if share >= 1:
        raise ElementError(f"has loss_percent {100 * share:g}; it must be below 100")
    most = row.number("max_p_mw", abs(p))
    if p > 0:
        powers, line.p_max_mw, line.loss_share = (-p, delivered(p)), most, share
    elif p < 0:
        powers, line.p_min_mw, line.loss_share = (delivered(-p), p), -delivered(most), share / (1 - share)
    else:
        powers, line.p_max_mw, line.loss_share = (delivered(0.0), 0.0), most, share
    if row.has("min_p_mw"):
        line.p_min_mw = row.number("min_p_mw")
    line.ends[0].power_mva, line.ends[1].power_mva = powers
    assembly.add_dc_line(line)


def _add_cost(assembly: Assembly, row: ElementRow, unit: Gen) -> None:
    """The cost of a load or a store is a function of what it draws, which is minus the unit's output."""
    sign = -CONSUMES.get(row.text("et"), -1)
    curves: dict[str, Cost] = {}
    if row.table == "pwl_cost":
        points = [(sign * x + 0.0, y) for x, y in _points(row)][::sign]
        curves["q_cost" if row.text("power_type") == "q" else "cost"] = PiecewiseLinear(tuple(points))
        is_linear = len(points) == 2
    else:
        is_linear = True
        for kind, columns in _COEFFICIENTS.items():
            c0, c1, c2 = (row.number(column, 0.0) for column in columns)
            is_linear &= not (c0 or c2)
            if c0 or c1 or c2:
                curves[kind] = Polynomial((c0, sign * c1, c2))
    if sign < 0 and not is_linear:
        assembly.note(
            "read as a function of the power drawn; pandapower's optimizer signs such a cost otherwise"
        )
    for kind, curve in curves.items():
        if getattr(unit, kind) is not None:
            raise ElementError(f"is a second cost for {row.text('et')}[{row.whole('element')}]")
        setattr(unit, kind, curve)


def _points(row: ElementRow) -> list[tuple[float, float]]:
    """The file gives pieces as start, end and slope. The first piece points at the origin."""
    try:
        pieces = [(float(start), float(end), float(slope)) for start, end, slope in row.values["points"]]
        points = [(pieces[0][0], pieces[0][0] * pieces[0][2])]
    except (IndexError, KeyError, TypeError, ValueError):
        raise ElementError("has points that are not a list of [start, end, slope]") from None
    if any(left[1] != right[0] for left, right in pairwise(pieces)):
        raise ElementError("has a piece that does not start where the one before it ends")
    for start, end, slope in pieces:
        points.append((end, points[-1][1] + (end - start) * slope))
    return points
