"""Whatever pandapower dispatches or lets hold a voltage, as units, and their costs."""

import math
from itertools import pairwise

from opfcore.formats.assembly import Assembly, Branch, Bus, ElementError, Gen
from opfcore.formats.pandapower.buses import CONSUMES
from opfcore.formats.pandapower.tables import Net, Row
from opfcore.model.costs import Cost, PiecewiseLinear, Polynomial
from opfcore.model.network import BusKind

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
                assembly.note("the capability curve is not enforced, only min_q_mvar and max_q_mvar")
    for table, add in (("xward", _add_ward_source), ("dcline", _add_dc_line)):
        for row in net.rows(table):
            with row.blamed(assembly):
                if row.in_service:
                    add(assembly, row)
    _agree_on_voltages(assembly, [unit for (table, _), unit in units.items() if table in CONSUMES])
    for row in (*net.rows("poly_cost"), *net.rows("pwl_cost")):
        with row.blamed(assembly):
            if unit := units.get((row.text("et"), row.whole("element"))):
                _add_cost(assembly, row, unit)
            else:
                assembly.note("the element is not dispatched, so its cost is left out")


def _voltage_source(assembly: Assembly, row: Row) -> Gen:
    bus, is_grid = row.bus(assembly), row.table == "ext_grid"
    gen = Gen(bus=bus.id, name=row.name, in_service=row.in_service, vm_pu=row.number("vm_pu"))
    gen.p_mw = 0.0 if is_grid else row.number("p_mw") * row.number("scaling", 1.0)
    gen.p_min_mw, gen.p_max_mw = row.limits("p_mw")
    gen.q_min_mvar, gen.q_max_mvar = row.limits("q_mvar")
    is_slack, is_controllable = is_grid or row.flag("slack"), row.flag("controllable", not is_grid)
    if not (is_controllable or is_slack):
        gen.p_min_mw = gen.p_max_mw = gen.p_mw
    if gen.in_service and bus.kind != BusKind.ISOLATED:
        if is_grid:
            bus.va_deg = row.number("va_degree", 0.0)
        bus.kind, bus.vm_pu = max(bus.kind, BusKind.SLACK if is_slack else BusKind.GENERATOR), gen.vm_pu
        low, high = row.limits("vm_pu")
        bus.vm_min_pu, bus.vm_max_pu = max(bus.vm_min_pu, low), min(bus.vm_max_pu, high)
        if not is_controllable:
            bus.vm_min_pu = bus.vm_max_pu = gen.vm_pu
    return gen


def _power_source(assembly: Assembly, row: Row) -> Gen:
    """It leaves its bus a load bus, so a power flow holds its reactive output."""
    sign = -CONSUMES[row.table]
    power = sign * row.power() * row.number("scaling", 1.0)
    gen = Gen(bus=row.bus(assembly).id, name=row.name, in_service=row.in_service, vm_pu=1.0)
    gen.p_mw, gen.q_mvar = power.real + 0.0, power.imag + 0.0
    gen.p_min_mw, gen.p_max_mw = (sign * limit + 0.0 for limit in row.limits("p_mw")[::sign])
    gen.q_min_mvar, gen.q_max_mvar = (sign * limit + 0.0 for limit in row.limits("q_mvar")[::sign])
    return gen


def _agree_on_voltages(assembly: Assembly, power_sources: list[Gen]) -> None:
    """At a bus that another unit regulates, they take its setpoint."""
    others = set(map(id, power_sources))
    held = {gen.bus: gen.vm_pu for gen in assembly.gens if gen.in_service and id(gen) not in others}
    for gen in power_sources:
        gen.vm_pu = held.get(gen.bus, gen.vm_pu)


def _add_ward_source(assembly: Assembly, row: Row) -> None:
    """The voltage source behind an extended ward's impedance."""
    bus = row.bus(assembly)
    if bus.kind == BusKind.ISOLATED:
        return
    z = row.power("r_ohm", "x_ohm") * assembly.base_mva / bus.base_kv**2
    inner = assembly.add_inner_bus(f"inside {row.label}", bus)
    inner.vm_pu = inner.vm_min_pu = inner.vm_max_pu = row.positive("vm_pu")
    assembly.add_branch(Branch(from_bus=bus.id, to_bus=inner.id, name=row.name, in_service=True, z=z))
    assembly.add_regulator(inner, row.name, inner.vm_pu, (-math.inf, math.inf))


def _add_dc_line(assembly: Assembly, row: Row) -> None:
    ends: list[Bus] = []
    for end in ("from", "to"):
        ends.append(row.bus(assembly, f"{end}_bus"))
        limits = row.limits(f"q_{end}_mvar")
        assembly.add_regulator(ends[-1], f"{row.label} {end} end", row.number(f"vm_{end}_pu"), limits)
    sent = abs(row.number("p_mw"))
    delivered = sent * (1 - row.number("loss_percent", 0.0) / 100) - row.number("loss_mw", 0.0)
    sending, receiving = ends if row.number("p_mw") > 0 else ends[::-1]
    assembly.add_dc_line(sending, receiving, complex(-sent), complex(delivered))


def _add_cost(assembly: Assembly, row: Row, unit: Gen) -> None:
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


def _points(row: Row) -> list[tuple[float, float]]:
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
