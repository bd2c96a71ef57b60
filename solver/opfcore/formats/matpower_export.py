"""Lays a network, and a result for it, out in MATPOWER's tables."""

from typing import Any

import numpy as np

from opfcore.formats.draft import counted
from opfcore.formats.matpower import NO_ANGLE_LIMIT_DEG, PIECEWISE, POLYNOMIAL
from opfcore.formats.matpower_interfaces import interface_tables
from opfcore.formats.matpower_substitutes import Columns, substitute
from opfcore.model.costs import Polynomial
from opfcore.model.limits import LIMIT_KINDS
from opfcore.model.network import BusKind, DcLines, Network
from opfcore.model.working_network import with_unit_voltage_limits
from opfcore.results.result import Result

HEADINGS = {
    "bus": "bus type Pd Qd Gs Bs area Vm Va baseKV zone Vmax Vmin lam_P lam_Q mu_Vmax mu_Vmin",
    "gen": "bus Pg Qg Qmax Qmin Vg mBase status Pmax Pmin Pc1 Pc2 Qc1min Qc1max Qc2min Qc2max "
    "ramp_agc ramp_10 ramp_30 ramp_q apf mu_Pmax mu_Pmin mu_Qmax mu_Qmin",
    "branch": "from to r x b rateA rateB rateC ratio angle status angmin angmax "
    "Pf Qf Pt Qt mu_Sf mu_St mu_angmin mu_angmax",
    "gencost": "model startup shutdown count values",
    "if.map": "ifnum branch",
    "if.lims": "ifnum lower upper",
    "dcline": "from to status Pf Pt Qf Qt Vf Vt Pmin Pmax QminF QmaxF QminT QmaxT loss0 loss1",
    "bus_coordinates": "east north",
}
_INPUT_COLUMNS = {"bus": 13, "gen": 21, "branch": 13}
_PRICE_COLUMN = {
    "voltage_high": "mu_Vmax",
    "voltage_low": "mu_Vmin",
    "power_high": "mu_Pmax",
    "power_low": "mu_Pmin",
    "reactive_high": "mu_Qmax",
    "reactive_low": "mu_Qmin",
}


def to_tables(case: Network | Result) -> tuple[dict[str, Any], list[str], list[str]]:
    """The fields of `mpc`, notes for the head of the file, and warnings of what is lost."""
    network = with_unit_voltage_limits(case._problem.case if isinstance(case, Result) else case)
    buses, gens, branches = network.buses, network.gens, network.branches
    bus, gen, branch = _bus_columns(network), _gen_columns(network), _branch_columns(network)
    tables, notes = {"bus": bus, "gen": gen, "branch": branch}, [f"{network.name}, written by opfd."]
    if isinstance(case, Result):
        _add_solution(case, bus, gen, branch)
        notes.append(f"Status {case.status}: cost {case.cost:.10g} $/h, losses {case.losses_mw:.10g} MW.")
    warnings = substitute(network, bus, gen, branch)
    if _fold_end_shunts(network, bus, branch):
        notes.append("Shunt admittance at branch ends, beyond line charging, is part of Gs and Bs.")
    if (costs := _cost_columns(network)) is not None:
        tables["gencost"] = costs
    if (lines := network.dc_lines) is not None:
        tables["dcline"] = _dc_columns(network, lines, bus, gen, case if isinstance(case, Result) else None)
        notes.append("MATPOWER needs toggle_dcline to include DC lines, and then dispatches them.")
        ends = [_holds_voltage(lines, end) for end in ("from", "to")]
        if (fixed := ~np.logical_and(*ends)).any():
            which = counted("DC line", np.flatnonzero(fixed) + 1)
            warnings.append(
                f"{which}: in a power flow, an end with fixed reactive power now holds its bus's Vm"
            )
    if (offset := 1 - int(buses.id.min())) > 0:
        notes.append(f"MATPOWER's bus numbers start at 1, so each is {offset} higher than in the source.")
        for table in tables.values():
            table.update({key: table[key] + offset for key in ("bus", "from", "to") if key in table})

    fields: dict[str, Any] = {"version": "2", "baseMVA": network.base_mva}
    fields |= {key: np.column_stack(list(table.values())).astype(float) for key, table in tables.items()}
    optional = {"bus_name": buses.name, "gen_name": gens.name, "branch_name": branches.name}
    optional["dcline_name"] = lines.name if lines is not None else None
    fields |= {key: tuple(names) for key, names in optional.items() if names}
    if buses.coordinates is not None:
        fields["bus_coordinates"] = buses.coordinates
    if network.interfaces:
        fields["if"] = interface_tables(network)
        notes.append("MATPOWER needs toggle_iflims to keep interface limits, and applies them to DC flows.")
    return fields, notes, warnings


def _columns(network: Network, table: str, count: int, **defaults: float) -> Columns:
    """A table's input columns as the source file had them, so that those outside the model survive."""
    names = HEADINGS[table].split()[: _INPUT_COLUMNS[table]]
    columns = {name: np.full(count, defaults.get(name, 0.0)) for name in names}
    kept = (network.matpower_columns or {}).get(table)
    if kept is not None and kept.shape[1] == count:
        columns.update(zip(names, kept.copy(), strict=False))
    return columns


def _bus_columns(network: Network) -> Columns:
    buses = network.buses
    return _columns(network, "bus", len(buses), zone=1.0) | {
        "bus": buses.id,
        "type": buses.kind,
        "Pd": buses.p_load_mw,
        "Qd": buses.q_load_mvar,
        "Gs": buses.g_shunt_mw.copy(),
        "Bs": buses.b_shunt_mvar.copy(),
        "area": buses.area,
        "Vm": buses.vm_pu,
        "Va": buses.va_deg,
        "baseKV": buses.base_kv,
        "Vmax": buses.vm_max_pu.copy(),
        "Vmin": buses.vm_min_pu.clip(min=0),
    }


def _gen_columns(network: Network) -> Columns:
    gens = network.gens
    columns = _columns(network, "gen", len(gens), mBase=network.base_mva)
    if gens.ramp_mw_per_min is not None and network.matpower_columns is None:
        columns["ramp_agc"] = _zero_for_none(gens.ramp_mw_per_min)
    return columns | {
        "bus": gens.bus,
        "Pg": gens.p_mw,
        "Qg": gens.q_mvar,
        "Qmax": gens.q_max_mvar,
        "Qmin": gens.q_min_mvar,
        "Vg": gens.vm_pu,
        "status": gens.in_service,
        "Pmax": gens.p_max_mw,
        "Pmin": gens.p_min_mw,
    }


def _branch_columns(network: Network) -> Columns:
    branches = network.branches
    return _columns(network, "branch", len(branches)) | {
        "from": branches.from_bus,
        "to": branches.to_bus,
        "r": branches.r_pu,
        "x": branches.x_pu,
        "b": branches.b_pu,
        "rateA": _zero_for_none(branches.rate_mva),
        **{
            name: np.zeros(len(branches)) if rating is None else _zero_for_none(rating)
            for name, rating in (("rateB", branches.rate_b_mva), ("rateC", branches.rate_c_mva))
        },
        "ratio": np.where(branches.is_transformer | (branches.tap != 1), branches.tap, 0.0),
        "angle": branches.shift_deg,
        "status": branches.in_service,
        "angmin": branches.angle_min_deg.clip(min=-NO_ANGLE_LIMIT_DEG),
        "angmax": branches.angle_max_deg.clip(max=NO_ANGLE_LIMIT_DEG),
    }


def _zero_for_none(limit: np.ndarray) -> np.ndarray:
    return np.where(np.isinf(limit), 0.0, limit)


def _cost_columns(network: Network) -> Columns | None:
    gens = network.gens
    if not (gens.cost or gens.q_cost):
        return None
    rows: list[tuple[float, ...]] = []
    for curve in (*(gens.cost or [Polynomial(())] * len(gens)), *(gens.q_cost or ())):
        if isinstance(curve, Polynomial):
            terms = curve.coefficients[::-1] or (0.0,)
            rows.append((POLYNOMIAL, 0, 0, len(terms), *terms))
        else:
            rows.append((PIECEWISE, 0, 0, len(curve.points), *np.ravel(curve.points)))
    width = max(map(len, rows))
    table = np.array([row + (0,) * (width - len(row)) for row in rows], dtype=float)
    kept = (network.matpower_columns or {}).get("gencost")
    if kept is not None and kept.shape[1] == len(rows):
        table[:, 1:3] = kept[1:3].T  # the costs of starting up and shutting down
    return {"all": table}


def _dc_column(lines: DcLines, name: str, default: float | np.ndarray) -> np.ndarray:
    return np.broadcast_to(default if (column := getattr(lines, name)) is None else column, len(lines))


def _holds_voltage(lines: DcLines, end: str) -> np.ndarray:
    return (_dc_column(lines, f"{end}_gen", 0) > 0) | ~np.isnan(_dc_column(lines, f"vm_{end}_pu", np.nan))


def _dc_columns(
    network: Network, lines: DcLines, bus: Columns, gen: Columns, result: Result | None
) -> Columns:
    """An end whose converter is a generator leaves all reactive power to that."""
    running = _dc_column(lines, "in_service", True)
    if result is not None:
        running = result._problem.topology.live_dc_line

    def solved(name: str, scheduled: np.ndarray) -> np.ndarray:
        return scheduled if result is None else np.where(running, getattr(result.dc_lines, name), scheduled)

    p_from, p_to = solved("p_from_mw", lines.p_from_mw), solved("p_to_mw", lines.p_to_mw)
    slope = np.where(p_from < 0, -1, 1) * _dc_column(lines, "loss_share", 0.0)
    columns = {"from": lines.from_bus, "to": lines.to_bus, "status": _dc_column(lines, "in_service", True)}
    columns.update(Pf=p_from, Pt=p_to, loss0=p_from - p_to - slope * p_from, loss1=slope)
    columns.update(Pmin=_dc_column(lines, "p_min_mw", p_from), Pmax=_dc_column(lines, "p_max_mw", p_from))
    for end, letter in (("from", "f"), ("to", "t")):
        unit, vm = _dc_column(lines, f"{end}_gen", 0), _dc_column(lines, f"vm_{end}_pu", np.nan)
        q = getattr(lines, f"q_{end}_mvar")
        vm = np.where(np.isnan(vm), bus["Vm"][network.buses.rows(columns[end])], solved(f"vm_{end}_pu", vm))
        vm[unit > 0] = gen["Vg"][unit[unit > 0] - 1]
        columns[f"V{letter}"], columns[f"Q{letter}"] = vm, np.where(unit > 0, 0.0, solved(f"q_{end}_mvar", q))
        for side, none in (("min", -np.inf), ("max", np.inf)):
            limit = np.where(_holds_voltage(lines, end), _dc_column(lines, f"q_{end}_{side}_mvar", none), q)
            columns[f"Q{side}{letter.upper()}"] = np.where(unit > 0, 0.0, limit)
    return {name: columns[name] for name in HEADINGS["dcline"].split()}


def _fold_end_shunts(network: Network, bus: Columns, branch: Columns) -> bool:
    """Move the admittance at each branch end to its bus. Returns whether there was any."""
    branches, found = network.branches, False
    ends = network.buses.rows([branches.from_bus, branches.to_bus])
    closed = branch["status"] & (network.buses.kind[ends] != BusKind.ISOLATED).all(axis=0)
    ratio = np.where(branch["ratio"] == 0, 1.0, branch["ratio"])
    for rows, admittance, scale in ((ends[0], branches.y_from_pu, ratio**-2), (ends[1], branches.y_to_pu, 1)):
        if admittance is not None and admittance.any():
            power, found = admittance * scale * closed * network.base_mva, True
            np.add.at(bus["Gs"], rows, power.real)
            np.add.at(bus["Bs"], rows, power.imag)
    return found


def _add_solution(result: Result, bus: Columns, gen: Columns, branch: Columns) -> None:
    """What is not energized keeps its data, and its buses are marked as isolated."""
    buses, topology = result._problem.case.buses, result._problem.topology
    live, running = topology.live_bus, topology.live_gen[: len(result.gens.id)]
    kind = np.where(buses.kind == BusKind.SLACK, BusKind.GENERATOR, buses.kind)
    bus["type"] = np.where(topology.slack_bus, BusKind.SLACK, np.where(live, kind, BusKind.ISOLATED))
    bus["Vm"] = np.where(live, result.buses.vm_pu, buses.vm_pu)
    bus["Va"] = np.where(live, result.buses.va_deg, buses.va_deg)
    np.add.at(bus["Bs"], buses.rows(result.shunts.bus), result.shunts.b_mvar)
    if result._solution is not None and (unserved := result._solution.unserved) is not None:
        shed = unserved * live * result._problem.network.base_mva
        bus["Pd"], bus["Qd"] = bus["Pd"] - shed.real, bus["Qd"] - shed.imag
    gen["Pg"], gen["Qg"] = result.gens.p_mw, result.gens.q_mvar
    gen["Vg"] = np.where(running, result.gens.vm_pu, gen["Vg"])

    flows, moved = result.branches, np.zeros(len(topology.live_branch), dtype=bool)
    moved[result.controlled_branches - 1] = True
    moved &= topology.live_branch
    branch["ratio"] = np.where(moved, flows.tap, branch["ratio"])
    branch["angle"] = np.where(moved, flows.shift_deg, branch["angle"])
    branch.update(Pf=flows.p_from_mw, Qf=flows.q_from_mvar, Pt=flows.p_to_mw, Qt=flows.q_to_mvar)
    if result.status != "solved":
        _add_prices(result, bus, gen, branch)


def _add_prices(result: Result, bus: Columns, gen: Columns, branch: Columns) -> None:
    tables, topology = {"bus": bus, "gen": gen, "branch": branch}, result._problem.topology
    bus.update(lam_P=result.buses.price_p, lam_Q=result.buses.price_q)
    for key, table in tables.items():
        count = len(next(iter(table.values())))
        table.update({name: np.zeros(count) for name in HEADINGS[key].split() if name.startswith("mu_")})
    bus_row = {number: row for row, number in enumerate(result.buses.id.tolist())}
    from_is_fuller = np.hypot(branch["Pf"], branch["Qf"]) >= np.hypot(branch["Pt"], branch["Qt"])
    angle = bus["Va"][topology.from_bus] - bus["Va"][topology.to_bus]
    at_lower = np.abs(angle - branch["angmin"]) < np.abs(angle - branch["angmax"])
    for limit in result.binding:
        row = bus_row[limit.element_id] if limit.element == "bus" else limit.element_id - 1
        if limit.kind == "overload":
            branch["mu_Sf" if from_is_fuller[row] else "mu_St"][row] = limit.price
        elif limit.kind == "angle":
            branch["mu_angmin" if at_lower[row] else "mu_angmax"][row] = limit.price
        elif limit.kind in _PRICE_COLUMN and limit.element == LIMIT_KINDS[limit.kind].element:
            tables[limit.element][_PRICE_COLUMN[limit.kind]][row] = limit.price
