"""DC lines whose power may move: an injection at each end, which `links.py` joins."""

import numpy as np

from opfcore.arrays import Bools, Floats
from opfcore.grid.dc_links import DcLinks
from opfcore.model.limits import Range
from opfcore.opf.newton import tuning
from opfcore.opf.newton.formulation.injections import InjectionTable, linear_injections
from opfcore.opf.newton.formulation.regime import Regime, at_buses
from opfcore.problem.problem import Problem


def movable_lines(problem: Problem, regime: Regime) -> DcLinks | None:
    """All lines if some are controls or may be cut back; else they are part of the demand."""
    may_cut = (regime.priced or regime.surplus) and len(problem.topology.reference) > 1
    return problem.dc_links if problem.settings.dc_lines or may_cut else None


def feeds_surplus(problem: Problem, regime: Regime, lines: DcLinks) -> Bools:
    """A row for the from ends and one for the to ends: a surplus there is lessened by cutting back."""
    has_surplus = at_buses(problem, regime.surplus)[np.array([lines.from_bus, lines.to_bus])]
    return has_surplus & np.array([lines.most > lines.high, lines.least < lines.low])


def transfer_range(problem: Problem, regime: Regime, lines: DcLinks) -> Range:
    low, high = (lines.least, lines.most) if regime.priced else (lines.low, lines.high)
    feeds = list(feeds_surplus(problem, regime, lines))
    return np.select(feeds, [lines.high, lines.least], low), np.select(feeds, [lines.most, lines.low], high)


def curtailment_price(problem: Problem) -> float:
    return float(tuning.CURTAILMENT * problem.prices.unserved.rises[0])


def transfer_injections(
    problem: Problem, regime: Regime, lines: DcLinks, direction: Floats
) -> list[list[InjectionTable]]:
    """What each line takes at its from end, in this direction; and what it delivers at its to end."""
    low, high = transfer_range(problem, regime, lines)
    low, high = np.where(direction > 0, low.clip(0), low), np.where(direction < 0, high.clip(None, 0), high)
    at_from, at_to = feeds_surplus(problem, regime, lines) * (
        tuning.SURPLUS_IMPORT * tuning.LOSSES_PRICE * problem.scaling.price
    )
    taken = linear_injections(problem, lines.from_bus, -1.0, -at_from, high)._replace(low=low)
    held = np.where(high - low < tuning.HELD_RANGE, lines.delivered(low), np.nan)
    delivered = linear_injections(problem, lines.to_bus, 1.0, at_to, np.fmin(held, np.inf))
    return [[taken], [delivered._replace(low=np.fmax(held, -np.inf))]]
