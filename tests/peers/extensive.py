"""Preventive secure dispatch in extensive form, by Ipopt: a whole AC network for each outage.

After an outage every unit keeps its voltage setpoint, with no reactive limit. It keeps its real power too,
but for the slack's first unit, or with sharing by capacity for a share of one common level; that is not cut
off at a bound. Limits before an outage are hard, and those after it are priced. An outage must not split the
network.
"""

import time
from dataclasses import replace
from typing import NamedTuple

import casadi
import numpy as np

from peers.ipopt import COLD, QUIET, Ipopt
from peers.islands import find_islands

OVERLOAD_PRICE, VOLTAGE_PRICE = 2e3, 2e5  # $/h for each MVA, and for each pu


class SecureOptimum(NamedTuple):
    solved: bool
    merit: float  # cost plus penalties
    cost: float
    price_p: np.ndarray
    p_mw: np.ndarray
    vm_pu: np.ndarray  # of each unit
    seconds: float  # in the solver's call alone


def emergency_ratings(network, security):
    first, second = network.branches.rate_mva, network.branches.rate_b_mva
    stated = np.zeros(len(first)) if second is None else np.nan_to_num(second, posinf=0)
    return np.where(stated > first, stated, security.rating_factor * first)


def extensive_optimum(network, settings, outages):
    """`outages` have `branches` and `gens`, as ids."""
    peer, islands = Ipopt(network, settings), find_islands(network)
    model = casadi.Function("base", [peer.model["x"], peer.model["p"]], [peer.model["f"], peer.model["g"]])
    x, load = casadi.MX.sym("x", peer.model["x"].shape[0]), casadi.MX.sym("load", len(network.buses))
    parameters = casadi.vertcat(load, peer.parameters(network, islands)[len(network.buses) :])
    cost, limits = model(x, parameters)
    after, count = _after_outage(network, settings), len(outages)
    y = casadi.MX.sym("y", after.size1_in(1), count)
    columns = [_of_outage(network, settings, outage) for outage in outages]
    given, bounds, ranges = (np.stack(each, axis=-1) for each in zip(*columns, strict=True))
    penalties, rows = after.map(count)(x, y, load, given)
    whole = {
        "x": casadi.vertcat(x, casadi.vec(y)),
        "p": load,
        "f": cost + casadi.sum2(penalties),
        "g": casadi.vertcat(limits, casadi.vec(rows)),
    }
    options = QUIET | {"ipopt": COLD, "calc_lam_p": True, "no_nlp_grad": False}
    solver = casadi.nlpsol("extensive", "ipopt", whole, options)
    start, low, high = np.hstack([peer.variable_bounds(network, islands), _by_outage(bounds)])
    g_low, g_high = np.hstack([peer.constraint_bounds(network, islands), _by_outage(ranges)])
    began, p_load = time.perf_counter(), network.buses.p_load_mw / network.base_mva
    answer = solver(x0=start, lbx=low, ubx=high, lbg=g_low, ubg=g_high, p=p_load)
    seconds = time.perf_counter() - began
    # Ipopt relaxes each bound by 1e-8, and thousands of excesses below zero would earn real money.
    merit = casadi.Function("merit", [whole["x"], load], [whole["f"]])(
        answer["x"].full().ravel().clip(low), p_load
    )
    spent = model(answer["x"][: x.shape[0]], peer.parameters(network, islands))[0]
    price = -answer["lam_p"].full().ravel() / network.base_mva
    _, vm, p, _ = np.split(answer["x"].full().ravel(), np.cumsum([len(price), len(price), len(network.gens)]))
    setpoints = p * network.base_mva, vm[network.buses.rows(network.gens.bus)]
    return SecureOptimum(solver.stats()["success"], float(merit), float(spent), price, *setpoints, seconds)


def _by_outage(bounds):
    return bounds.transpose(0, 2, 1).reshape(len(bounds), -1)


def _after_outage(network, settings):
    """From the variables before, those after, the real loads and what is out, to the penalty and the rows."""
    peer = Ipopt(network, settings, general=True)
    buses, units, rated = len(network.buses), len(network.gens), peer.rated
    x, p = peer.model["x"], peer.model["p"]
    balance_and_squares = casadi.Function("g", [x, p], [peer.model["g"][: 2 * (buses + len(rated))]])
    sizes = buses, buses, units, 1, len(rated), buses
    va, vm, q, level, overload, beyond = own = [casadi.SX.sym("y", size) for size in sizes]
    running, closed, weight = given = [
        casadi.SX.sym("k", size) for size in (units, len(network.branches), units)
    ]
    power = running * (x[2 * buses : 2 * buses + units] + weight * level)
    load, known = casadi.SX.sym("load", buses), peer.parameters(network, find_islands(network))
    rows = balance_and_squares(
        casadi.vertcat(va, vm, power, q, x[2 * (buses + units) :]),
        casadi.vertcat(
            load, known[buses : 2 * buses], running, closed, known[2 * buses + units + closed.numel() :]
        ),
    )
    rating = emergency_ratings(network, settings.security)[rated] / network.base_mva
    allowed = casadi.repmat((rating + overload) ** 2, 2, 1)
    rows = casadi.vertcat(
        rows[: 2 * buses], rows[2 * buses :] - allowed, vm - x[buses : 2 * buses], vm - beyond, vm + beyond
    )
    price = settings.penalty.prices.post_outage or OVERLOAD_PRICE
    penalty = price * network.base_mva * casadi.sum1(overload) + VOLTAGE_PRICE * casadi.sum1(beyond)
    return casadi.Function("after", [x, casadi.vertcat(*own), load, casadi.vertcat(*given)], [penalty, rows])


def _of_outage(network, settings, outage):
    """What is in service and who shares; the start and bounds of its variables; the bounds of its rows."""
    buses, gens, branches, security = network.buses, network.gens, network.branches, settings.security
    running = gens.in_service & ~np.isin(np.arange(1, len(gens) + 1), outage.gens)
    closed = branches.in_service & ~np.isin(np.arange(1, len(branches) + 1), outage.branches)
    (reference,) = find_islands(replace(network, gens=replace(gens, in_service=running))).references
    at, count, rated = buses.rows(gens.bus), len(buses), np.isfinite(branches.rate_mva).sum()
    weight = running * gens.p_max_mw * (gens.p_max_mw > gens.p_min_mw) / gens.p_max_mw.sum()
    if security.sharing == "slack":
        weight = np.arange(len(gens)) == np.flatnonzero(running & (at == reference))[0]
    held, first = np.unique(at[running], return_index=True)
    is_first = np.isin(np.arange(len(gens)), np.flatnonzero(running)[first])
    free = np.where([*(np.arange(count) != reference), *[True] * count, *is_first, True], np.inf, 0.0)
    zero = np.zeros(rated + count)
    bounds = np.array([np.zeros(len(free)), -free, free])
    bounds[0, count : 2 * count], bounds[1, count : 2 * count] = 1.0, 0.5
    moves, far = np.where(np.isin(np.arange(count), held), 0, np.inf), np.full(count, np.inf)
    vm_min, vm_max = (
        buses.vm_min_pu - security.voltage_margin_pu,
        buses.vm_max_pu + security.voltage_margin_pu,
    )
    low = [np.zeros(2 * count), np.full(2 * rated, -np.inf), -moves, -far, vm_min]
    high = [np.zeros(2 * (count + rated)), moves, vm_max, far]
    ranges = np.array([np.concatenate(low), np.concatenate(high)])
    return np.concatenate([running, closed, weight]), np.hstack([bounds, [zero, zero, zero + np.inf]]), ranges
