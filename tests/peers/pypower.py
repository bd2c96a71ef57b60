"""The judge of setpoints: PYPOWER's power flow, with its cost and its worst excess over any limit."""

import warnings
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from pypower import idx_brch, idx_bus, idx_gen
from pypower.ppoption import ppoption
from pypower.runpf import runpf

from opfcore import BusKind, Polynomial
from peers.islands import bus_rows, find_islands, is_dispatchable_load, net_demand_mva

QUIET = ppoption(VERBOSE=0, OUT_ALL=0, PF_TOL=1e-8, PF_MAX_IT=30)
_NO_LIMIT = 1e9  # MW or MVAr: PYPOWER shares a bus's reactive power by range, so it needs finite ones


class Verdict(NamedTuple):
    converged: bool
    cost: float  # $/h
    losses_mw: float
    excess: float  # per unit or radians; infinite when the power flow failed
    worst: str  # the limit with that excess, such as "overload at branch 7"
    vm_pu: np.ndarray
    va_deg: np.ndarray
    generation_mw: float = np.nan


def judge(network, p_mw, vm_pu, *, q_mvar=None, tap=None, shift_deg=None, shunt_mvar=None, start=None):
    """Apply each unit's real power and voltage to `network`, and see what comes of it.

    `tap` and `shift_deg` have a value for every branch, and `shunt_mvar` maps a bus to its switched
    shunt. Only dispatchable loads need `q_mvar`. The power flow starts from the `vm_pu` and `va_deg`
    of `start`, or else of the case.
    """
    islands, case = find_islands(network), to_pypower(network)
    bus, gen, branch = case["bus"], case["gen"], case["branch"]
    gen[:, idx_gen.PG], gen[:, idx_gen.VG] = p_mw, vm_pu
    for column, values in ((idx_brch.TAP, tap), (idx_brch.SHIFT, shift_deg)):
        if values is not None:
            branch[:, column] = values
    for number, mvar in (shunt_mvar or {}).items():
        bus[bus_rows(network, [number]), idx_bus.BS] += mvar
    if start is not None:
        bus[:, idx_bus.VM], bus[:, idx_bus.VA] = start.vm_pu, start.va_deg
    at, loads = bus_rows(network, network.gens.bus), islands.live_gen & is_dispatchable_load(network.gens)
    for row in np.flatnonzero(loads):
        bus[at[row], [idx_bus.PD, idx_bus.QD]] -= p_mw[row], q_mvar[row]
    gen[loads, idx_gen.GEN_STATUS] = 0

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        solved, converged = runpf(case, QUIET)
    voltages = solved["bus"][:, idx_bus.VM], solved["bus"][:, idx_bus.VA]
    if not converged:
        return Verdict(False, np.nan, np.nan, np.inf, "no power flow", *voltages)
    p, q = solved["gen"][:, idx_gen.PG], solved["gen"][:, idx_gen.QG]
    for row in np.flatnonzero(loads):
        p[row], q[row] = p_mw[row], q_mvar[row]
    cost = sum(
        _evaluate(curves[row], output[row])
        for curves, output in ((network.gens.cost, p), (network.gens.q_cost, q))
        for row in (np.flatnonzero(islands.live_gen) if curves else ())
    )
    losses = solved["branch"][:, [idx_brch.PF, idx_brch.PT]].sum()
    excess = _worst_excess(network, islands, solved)
    return Verdict(True, float(cost), float(losses), *excess, *voltages, p[islands.live_gen].sum())


def judge_result(network, result):
    """Judge the setpoints of an `opfcore.Result`."""
    if result.status == "failed":
        return Verdict(False, np.nan, np.nan, np.inf, "no setpoints", np.empty(0), np.empty(0))
    if (lines := network.dc_lines) is not None:
        powers = {name: getattr(result.dc_lines, name) for name in ("p_from_mw", "p_to_mw")}
        for end in ("from", "to"):
            unit = getattr(lines, f"{end}_gen")  # a converter that is a unit gives its reactive power itself
            powers[f"q_{end}_mvar"] = getattr(result.dc_lines, f"q_{end}_mvar") * (unit is None or unit == 0)
        network = replace(network, dc_lines=replace(lines, **powers))
    gens, branches, shunts = result.gens, result.branches, result.shunts
    return judge(
        network,
        gens.p_mw,
        gens.vm_pu,
        q_mvar=gens.q_mvar,
        tap=branches.tap,
        shift_deg=branches.shift_deg,
        shunt_mvar=dict(zip(shunts.bus.tolist(), shunts.b_mvar, strict=True)),
        start=result.buses,
    )


def to_pypower(network):
    """The network as PYPOWER's dictionary, with a slack in each island and every unit regulating."""
    buses, gens, branches, islands = network.buses, network.gens, network.branches, find_islands(network)
    if any(extra is not None and extra.any() for extra in (branches.y_from_pu, branches.y_to_pu)):
        raise ValueError("PYPOWER's branches have no place for magnetizing current")
    kind = np.where(islands.live_bus, BusKind.LOAD, BusKind.ISOLATED)
    kind[bus_rows(network, gens.bus)[islands.live_gen & ~is_dispatchable_load(gens)]] = BusKind.GENERATOR
    kind[islands.references] = BusKind.SLACK
    demand = net_demand_mva(network)
    bus = _matrix(
        buses.id, kind, demand.real, demand.imag, buses.g_shunt_mw, buses.b_shunt_mvar, 1,
        buses.vm_pu, buses.va_deg, buses.base_kv, 1, buses.vm_max_pu, buses.vm_min_pu,
    )  # fmt: skip
    gen = _matrix(
        gens.bus, gens.p_mw, gens.q_mvar, gens.q_max_mvar, gens.q_min_mvar, gens.vm_pu,
        network.base_mva, islands.live_gen, gens.p_max_mw, gens.p_min_mw, *[0] * 11,
    ).clip(-_NO_LIMIT, _NO_LIMIT)  # fmt: skip
    branch = _matrix(
        branches.from_bus, branches.to_bus, branches.r_pu, branches.x_pu, branches.b_pu,
        np.where(np.isfinite(branches.rate_mva), branches.rate_mva, 0), 0, 0,
        branches.tap, branches.shift_deg, islands.live_branch,
        branches.angle_min_deg.clip(-360), branches.angle_max_deg.clip(None, 360),
    )  # fmt: skip
    return {"version": "2", "baseMVA": network.base_mva, "bus": bus, "gen": gen, "branch": branch}


def _matrix(*columns):
    return np.column_stack(np.broadcast_arrays(*columns)).astype(float)


def _evaluate(curve, x):
    if isinstance(curve, Polynomial):
        return sum(coefficient * x**power for power, coefficient in enumerate(curve.coefficients))
    pairs = zip(curve.points, curve.points[1:], strict=False)
    return max(y0 + (y1 - y0) / (x1 - x0) * (x - x0) for (x0, y0), (x1, y1) in pairs)


def _worst_excess(network, islands, solved):
    buses, gens, branches, base = network.buses, network.gens, network.branches, network.base_mva
    bus, gen, branch = solved["bus"], solved["gen"], solved["branch"]
    at, near, far = (bus_rows(network, ids) for ids in (gens.bus, branches.from_bus, branches.to_bus))

    # A power flow settles only the sum of the reactive outputs at a bus, so that is what is judged.
    q, q_min, q_max = (
        np.bincount(at[islands.live_gen], column[islands.live_gen], len(buses)) / base
        for column in (gen[:, idx_gen.QG], gens.q_min_mvar, gens.q_max_mvar)
    )
    vm, p = bus[:, idx_bus.VM], gen[:, idx_gen.PG]
    angle = (bus[near, idx_bus.VA] - bus[far, idx_bus.VA] + 180) % 360 - 180
    ends = branch[:, [idx_brch.PF, idx_brch.PT]], branch[:, [idx_brch.QF, idx_brch.QT]]
    excesses = {
        "voltage at bus": (_beyond(vm, buses.vm_min_pu, buses.vm_max_pu), islands.live_bus),
        "reactive power at bus": (_beyond(q, q_min, q_max), islands.live_bus),
        "real power of unit": (_beyond(p, gens.p_min_mw, gens.p_max_mw) / base, islands.live_gen),
        "overload at branch": ((np.hypot(*ends).max(axis=1) - branches.rate_mva) / base, islands.live_branch),
        "angle across branch": (
            np.radians(_beyond(angle, branches.angle_min_deg, branches.angle_max_deg)),
            islands.live_branch,
        ),
    }
    worst = (0.0, "none")
    for name, (excess, live) in excesses.items():
        excess = np.where(live, excess, 0)
        if excess.max(initial=0) > worst[0]:
            row = excess.argmax()
            worst = float(excess[row]), f"{name} {buses.id[row] if name.endswith('bus') else row + 1}"
    return worst


def _beyond(values, low, high):
    return np.maximum(values - high, low - values)
