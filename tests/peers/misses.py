"""Says what is wrong with one of opfd's results, given what a judge found."""

from dataclasses import replace

import numpy as np

from peers.islands import bus_rows, find_islands, net_demand_mva
from peers.pypower import judge_result

COST_GAP = 1e-4  # relative
HELD = 1e-4  # per unit or radians: the excess that `optimal` allows
EXCESS = 1e-3  # the same, for tracked setpoints in another program's power flow
_ROUNDING_MW = 1e-6
_ROUNDING_COST = 1e-9  # $/h, for an optimum that costs nothing
IMBALANCES = ("load_unserved", "generation_surplus")
_LIMITS = {
    "voltage_high": ("buses", "vm_max_pu"),
    "voltage_low": ("buses", "vm_min_pu"),
    "reactive_high": ("gens", "q_max_mvar"),
    "reactive_low": ("gens", "q_min_mvar"),
    "overload": ("branches", "rate_mva"),
}


def find_miss(network, result, best_cost, *, gap=COST_GAP, excess=EXCESS):
    """One line on the first thing wrong, or None. `best_cost` is None where the judge found no optimum.

    A cost below the judge's is no miss, since PYPOWER confirms it: the judge's optimum was a local one.
    """
    if result.status not in ("optimal", "violated"):
        return f"{result.status} after {result.cycles} cycles"
    islands, gens, p_mw = find_islands(network), network.gens, result.gens.p_mw
    outside = np.maximum(p_mw - gens.p_max_mw, gens.p_min_mw - p_mw) * islands.live_gen
    if outside.max() > _ROUNDING_MW:
        return f"unit {outside.argmax() + 1} is {outside.max():.3g} MW outside its bounds"
    if (result.status == "violated") != bool(result.violations):
        return f"{result.status} with {len(result.violations)} violations"

    dead = set(network.buses.id[~islands.live_bus].tolist())
    avoidable = [v for v in result.violations if v.kind not in IMBALANCES or v.element_id not in dead]
    if avoidable and best_cost is not None:
        worst = avoidable[0]
        where = f"{worst.kind} at {worst.element} {worst.element_id}"
        return f"{where} ({worst.value:.6g} against {worst.limit:.6g}), though every limit can hold"
    demand_mw = dict(zip(network.buses.id.tolist(), net_demand_mva(network).real, strict=True))
    for each in result.violations:
        is_shed = (each.kind, each.unit) == ("load_unserved", "MW")
        if is_shed and not 0 < each.value <= demand_mw[each.element_id] + _ROUNDING_MW:
            return f"{each.value:.6g} MW is unserved at bus {each.element_id}, which has no such load"
    if not islands.live_bus.any():
        return None  # no unit runs, so there is no power flow to check

    verdict = judge_result(as_admitted(network, avoidable), result)
    if not verdict.converged:
        return "PYPOWER finds no power flow at the setpoints"
    if verdict.excess > excess:
        return f"{verdict.worst} is exceeded by {verdict.excess:.1e} in PYPOWER, beyond what is named"
    if abs(lacking_mw := verdict.generation_mw - p_mw.sum()) > EXCESS * network.base_mva:
        return f"the units give {lacking_mw:+.3g} MW more in PYPOWER"
    if (off_pu := np.abs(verdict.vm_pu - result.buses.vm_pu)[islands.live_bus].max()) > EXCESS:
        return f"a voltage differs by {off_pu:.1e} pu in PYPOWER"
    if abs(verdict.cost - result.cost) > gap * abs(verdict.cost) + _ROUNDING_COST:
        return f"cost is given as {result.cost:.8g}, and is {verdict.cost:.8g} in PYPOWER"
    if best_cost is not None and verdict.cost - best_cost > gap * abs(best_cost) + _ROUNDING_COST:
        return f"cost is {verdict.cost / best_cost - 1:.1e} above the judge's"
    return None


def as_admitted(network, violations):
    """The network less the load that is named unserved, with each named limit moved to the named value."""
    tables = {name: getattr(network, name) for name in ("buses", "gens", "branches")}

    def edit(table, column, row, value):
        cells = getattr(tables[table], column).copy()
        cells[row] = value
        tables[table] = replace(tables[table], **{column: cells})

    for each in violations:
        row = bus_rows(network, [each.element_id])[0] if each.element == "bus" else each.element_id - 1
        if each.kind in IMBALANCES:
            p_mw, q_mvar = tables["buses"].p_load_mw[row], tables["buses"].q_load_mvar[row]
            if each.kind == "generation_surplus":
                p_mw += each.value
            else:  # at constant power factor
                whole = network.buses.p_load_mw[row] if each.unit == "MW" else abs(q_mvar)
                p_mw, q_mvar = (
                    p_mw - each.value * (each.unit == "MW"),
                    q_mvar * (1 - each.value / whole if whole else 1),
                )
            edit("buses", "p_load_mw", row, p_mw)
            edit("buses", "q_load_mvar", row, q_mvar)
        elif each.kind == "angle":
            edit("branches", "angle_max_deg" if each.value > each.limit else "angle_min_deg", row, each.value)
        else:
            edit(*_LIMITS[each.kind], row, each.value)
    return replace(network, **tables)


def miss_against(optimum, network, result):
    """The same, against one of Ipopt's answers."""
    return find_miss(network, result, optimum.cost if optimum.solved else None)
