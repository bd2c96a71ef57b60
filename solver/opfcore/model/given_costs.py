"""The cost curves that settings give, laid over those of the case."""

from collections.abc import Iterator
from dataclasses import replace

from opfcore.model.costs import Cost, PiecewiseLinear, Polynomial, is_zero
from opfcore.model.network import Network
from opfcore.model.network_checks import cost_fault
from opfcore.model.settings import Settings, UnitCost

MAX_COEFFICIENTS, MAX_POINTS = 10, 1000
MAX_SIZE = 1e15  # of any number in a curve
MOST_LISTED = 10  # units in a warning

HOW_TO_GIVE_COSTS = (
    "give each unit a [[cost]] in the configuration (gen = 1, polynomial = [0.01, 20, 100]), "
    'or name a CSV table there (cost_table = "costs.csv")'
)


def laid_over(case: Network, settings: Settings) -> Network:
    """The settings must be resolved."""
    if not settings.costs:
        return case
    curves = list(case.gens.cost or [Polynomial(())] * len(case.gens))
    for cost in settings.costs:
        curves[int(cost.gen) - 1] = _curve(cost)
    return replace(case, gens=replace(case.gens, cost=tuple(curves)))


def cost_mistakes(settings: Settings) -> Iterator[str]:
    for cost in settings.costs:
        if fault := _fault(cost):
            yield f"generator {cost.gen} is given a cost {fault}"


def free_units(case: Network, settings: Settings) -> Iterator[str]:
    """A warning, where the case has no costs and the settings pass over units that can move."""
    gens = case.gens
    if not settings.costs or settings.objective != "cost" or not all(map(is_zero, gens.cost or ())):
        return
    moves = (gens.p_min_mw < gens.p_max_mw) & (True if gens.fixed_p is None else ~gens.fixed_p)
    given = {cost.gen for cost in settings.costs} | {unit.id for unit in settings.units if unit.hold}
    if free := [str(row + 1) for row in moves.nonzero()[0].tolist() if row + 1 not in given]:
        listed = ", ".join(free[:MOST_LISTED]) + f" and {len(free) - MOST_LISTED} more" * (
            len(free) > MOST_LISTED
        )
        yield f"these units have no cost, so their power is free; give each a [[cost]], or hold it: {listed}"


def _curve(cost: UnitCost) -> Cost:
    if cost.polynomial is not None:
        return Polynomial(tuple(map(float, cost.polynomial[::-1])))
    return PiecewiseLinear(tuple((float(mw), float(price)) for mw, price in cost.points or ()))


def _fault(cost: UnitCost) -> str | None:
    if (cost.polynomial is None) == (cost.points is None):
        return "that needs either polynomial or points, and not both"
    try:
        curve = _curve(cost)
    except (TypeError, ValueError):
        return "that is not made of numbers: a polynomial is a list of them, and each point is [MW, $/h]"
    if isinstance(curve, Polynomial):
        if not 0 < len(numbers := curve.coefficients) <= MAX_COEFFICIENTS:
            return f"with {len(numbers)} coefficients, but it needs 1 to {MAX_COEFFICIENTS}"
    elif len(numbers := tuple(number for point in curve.points for number in point)) > 2 * MAX_POINTS:
        return f"with more than {MAX_POINTS} points"
    if any(abs(number) > MAX_SIZE for number in numbers):
        return f"with a number beyond {MAX_SIZE:g}"
    return cost_fault(curve, in_service=True)
