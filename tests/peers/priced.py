"""The peer under stress: Ipopt on the priced problem, with reactive limits and units' voltages hard."""

from typing import NamedTuple

import casadi
import numpy as np

from peers.ipopt import COLD, QUIET, Ipopt
from peers.islands import find_islands, is_dispatchable_load

# The documented defaults: steps of (excess from which it applies, price).
OVERLOAD = ((0, 2e3), (0.2, 1e5))  # share of the rating; $/h for each MVA at the more loaded end
VOLTAGE = ((0, 2e5), (0.05, 1e8))  # per unit; $/h for each
UNSERVED = 1e4  # $/MWh


class PricedOptimum(NamedTuple):
    solved: bool
    total: float  # the objective and the penalties
    unserved_mw: float
    price_p: np.ndarray


def priced_optimum(
    network, settings=None, *, overload=OVERLOAD, voltage=VOLTAGE, unserved=UNSERVED, further=None
):
    hard, islands, base = Ipopt(network, settings, further=further), find_islands(network), network.base_mva
    buses, count = network.buses, len(network.buses)
    start, low, high = hard.variable_bounds(network, islands)
    g_low, g_high = hard.constraint_bounds(network, islands)
    parameters, x = casadi.SX(hard.parameters(network, islands)), hard.model["x"]

    shed = casadi.SX.sym("shed", count)  # the share of each bus's load
    parameters[: 2 * count] *= casadi.vertcat(1 - shed, 1 - shed)
    f, g = casadi.substitute([hard.model["f"], hard.model["g"]], [hard.model["p"]], [parameters])
    f += unserved * casadi.dot(casadi.DM(buses.p_load_mw), shed)

    rate = network.branches.rate_mva[hard.rated] / base
    segments, over, over_high, paid = _segments(overload, rate)
    ends = slice(2 * count, 2 * count + 2 * len(rate))
    g[ends] -= casadi.vertcat(*[(over + rate) ** 2] * 2)
    g_high[ends] = 0

    soft = islands.live_bus.copy()
    soft[hard.gen_bus[islands.live_gen & ~is_dispatchable_load(network.gens)]] = False
    at = count + np.flatnonzero(soft)
    bands, out, out_high, fined = _segments(voltage, np.ones(len(at)))
    vm, none = x[at.tolist(), 0], np.full(len(at), np.inf)
    g_low, g_high = np.concatenate([g_low, low[at], -none]), np.concatenate([g_high, none, high[at]])
    low[at], high[at] = 0.1, 2.0

    most = np.concatenate([1.0 * (buses.p_load_mw > 0) * islands.live_bus, over_high, out_high])
    model = {
        "x": casadi.vertcat(x, shed, segments, bands),
        "f": (f + base * paid + fined) / unserved,
        "g": casadi.vertcat(g, vm + out, vm - out),
    }
    # Ipopt's usual relaxation of bounds would be paid for at these prices.
    options = COLD | {"tol": 1e-8, "bound_relax_factor": 0, "nlp_scaling_method": "none"}
    solver, zeros = casadi.nlpsol("priced", "ipopt", model, QUIET | {"ipopt": options}), np.zeros(len(most))
    answer = solver(x0=[*start, *zeros], lbx=[*low, *zeros], ubx=[*high, *most], lbg=g_low, ubg=g_high)
    shares = answer["x"].full().ravel()[len(start) :][:count]
    prices = answer["lam_g"].full().ravel()[:count] * unserved / base
    total = float(answer["f"]) * unserved
    return PricedOptimum(solver.stats()["success"], total, float(shares @ buses.p_load_mw), prices)


def _segments(steps, size):
    """An excess as a variable for each step: those variables, their sum, their widths, and their cost."""
    edges = [excess for excess, _ in steps] + [np.inf]
    parts = casadi.SX.sym("excess", len(size), len(steps))
    cost = casadi.sum1(parts @ casadi.DM([price for _, price in steps]))
    return casadi.vec(parts), casadi.sum2(parts), np.outer(np.diff(edges), size).ravel(), cost


def optimum_with_rows(network, rows):
    """Cost plus penalties, with coupling rows that have upper limits."""
    peer, excess = Ipopt(network), casadi.SX.sym("excess", len(rows.key))
    x, count, units = peer.model["x"], len(network.buses), len(network.gens)
    controls = casadi.vertcat(x[2 * count : 2 * (count + units)], x[count : 2 * count])[
        rows.controls.tolist()
    ]
    p, q = (
        casadi.DM(part(rows.constant)) + casadi.DM(part(rows.slope)) @ controls for part in (np.real, np.imag)
    )
    size = casadi.DM(1.0 * rows.is_circle) * (casadi.sqrt(p**2 + q**2) - p) + p
    limits = size - rows.high - excess
    model = peer.model | {
        "x": casadi.vertcat(x, excess),
        "f": peer.model["f"] + casadi.dot(casadi.DM(rows.price), excess),
        "g": casadi.vertcat(peer.model["g"], limits),
    }
    islands, zero = find_islands(network), np.zeros(len(rows.key))
    (start, low, high), (g_low, g_high) = (
        peer.variable_bounds(network, islands),
        peer.constraint_bounds(network, islands),
    )
    solver = casadi.nlpsol("rows", "ipopt", model, QUIET | {"ipopt": COLD})
    bounds = {
        "lbx": [*low, *zero],
        "ubx": [*high, *zero + np.inf],
        "lbg": [*g_low, *zero - np.inf],
        "ubg": [*g_high, *zero],
    }
    answer = solver(x0=[*start, *zero], p=peer.parameters(network, islands), **bounds)
    assert solver.stats()["success"]
    return float(answer["f"])
