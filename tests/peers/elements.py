"""The peer's model of what the paper's network lacks, in CasADi's expressions and per unit."""

from itertools import pairwise

import casadi
import numpy as np

from peers.islands import bus_rows


def loads(network, p_load, q_load, vm):
    """At these voltages. A bus's load has the shares of the loads that make it up in the case."""
    if network.loads is None or (shares := network.loads.zip_shares) is None:
        return p_load, q_load
    rows, count = bus_rows(network, network.loads.bus), len(network.buses)

    def factor(power, current, impedance):
        total, *parts = (np.bincount(rows, power * share, count) for share in (1, current, impedance))
        current, impedance = (casadi.DM(part / np.where(total, total, 1)) for part in parts)
        return 1 + current * (vm - 1) + impedance * (vm**2 - 1)

    return (
        p_load * factor(network.loads.p_mw, shares.p_current, shares.p_impedance),
        q_load * factor(network.loads.q_mvar, shares.q_current, shares.q_impedance),
    )


def capability_limits(network, x, running):
    for gen, points in enumerate(network.gens.capability or ()):
        for left, right in pairwise(np.reshape(points, (-1, 3)) / network.base_mva):
            along = (x["p"][gen] - left[0]) / (right[0] - left[0])
            least, most = (left[side] + along * (right[side] - left[side]) for side in (1, 2))
            yield running[gen] * (x["q"][gen] - least), 0, np.inf
            yield running[gen] * (x["q"][gen] - most), -np.inf, 0


def _column(lines, name, default):
    given = getattr(lines, name)
    return np.broadcast_to(default, len(lines)) if given is None else given


def dc_demand(network, x, incidence):
    """P and Q at each bus. A line's power is forward less backward; only one pays while power has a price."""
    lines = network.dc_lines
    share, running = _column(lines, "loss_share", 0.0), _column(lines, "in_service", True)
    fixed = running * (lines.p_from_mw - lines.p_to_mw - share * np.abs(lines.p_from_mw)) / network.base_mva
    taken, near, far = x["forward"] - x["backward"], incidence(lines.from_bus), incidence(lines.to_bus)
    delivered = taken - casadi.DM(fixed) - casadi.DM(share) * (x["forward"] + x["backward"])
    return near @ taken - far @ delivered, -near @ x["q_from"] - far @ x["q_to"]


def dc_bounds(network, settings):
    """The start and the bounds of forward, backward, q_from and q_to."""
    lines = network.dc_lines
    p = np.array([lines.p_from_mw] * 3, dtype=float)
    for line in settings.dc_lines:
        p[1, line.id - 1] = -np.inf if line.min_mw is None else line.min_mw
        p[2, line.id - 1] = np.inf if line.max_mw is None else line.max_mw
    p = p.clip(_column(lines, "p_min_mw", -np.inf), _column(lines, "p_max_mw", np.inf))
    parts = [p.clip(0), (-p[[0, 2, 1]]).clip(0)]
    for end in "from", "to":
        q, is_fixed = getattr(lines, f"q_{end}_mvar"), np.isnan(_column(lines, f"vm_{end}_pu", np.nan))
        is_fixed = is_fixed | (_column(lines, f"{end}_gen", 0) > 0)
        limits = _column(lines, f"q_{end}_min_mvar", -np.inf), _column(lines, f"q_{end}_max_mvar", np.inf)
        parts.append(np.where(is_fixed, q, [q, *limits]))
    return [np.where(_column(lines, "in_service", True), part / network.base_mva, 0.0) for part in parts]


def interface_limits(network, settings, p_from):
    for each in (*network.interfaces, *settings.interfaces):
        flow = sum(np.sign(branch) * p_from[abs(branch) - 1] for branch in each.branches)
        yield flow, each.min_mw / network.base_mva, each.max_mw / network.base_mva
