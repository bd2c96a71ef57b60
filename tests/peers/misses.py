"""Says what is wrong with one of opfd's results, given what a judge found."""

import numpy as np

from peers.islands import find_islands
from peers.pypower import judge_result

COST_GAP = 1e-4  # relative
HELD = 1e-4  # per unit or radians: the excess that `optimal` allows
EXCESS = 1e-3  # the same, for tracked setpoints in another program's power flow
_ROUNDING_MW = 1e-6
_ROUNDING_COST = 1e-9  # $/h, for an optimum that costs nothing
_IMBALANCES = ("load_unserved", "generation_surplus")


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
    avoidable = [v for v in result.violations if v.kind not in _IMBALANCES or v.element_id not in dead]
    if avoidable and best_cost is not None:
        worst = avoidable[0]
        where = f"{worst.kind} at {worst.element} {worst.element_id}"
        return f"{where} ({worst.value:.6g} against {worst.limit:.6g}), though every limit can hold"
    if any(violation.kind in _IMBALANCES for violation in avoidable):
        return None  # PYPOWER's slack would serve what the result leaves unserved
    if not islands.live_bus.any():
        return None  # no unit runs, so there is no power flow to check

    verdict = judge_result(network, result)
    if not verdict.converged:
        return "PYPOWER finds no power flow at the setpoints"
    if not avoidable and verdict.excess > excess:
        return f"{verdict.worst} is exceeded by {verdict.excess:.1e} in PYPOWER"
    if abs(verdict.cost - result.cost) > gap * abs(verdict.cost) + _ROUNDING_COST:
        return f"cost is given as {result.cost:.8g}, and is {verdict.cost:.8g} in PYPOWER"
    if best_cost is not None and verdict.cost - best_cost > gap * abs(best_cost) + _ROUNDING_COST:
        return f"cost is {verdict.cost / best_cost - 1:.1e} above the judge's"
    return None


def miss_against(optimum, network, result):
    """The same, against one of Ipopt's answers."""
    return find_miss(network, result, optimum.cost if optimum.solved else None)
