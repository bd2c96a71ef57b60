"""Turns a fit into an estimate, in users' units and file order."""

from functools import partial

import numpy as np

from opfcore.arrays import Bools
from opfcore.estimation.fit import Fit
from opfcore.estimation.meters import FLOWS, id_of
from opfcore.estimation.observability import Observability
from opfcore.estimation.readings import VOLTAGE, PointTable
from opfcore.estimation.result import (
    BadReading,
    BusEstimates,
    CriticalReading,
    Estimate,
    GenEstimates,
    LoadEstimates,
)
from opfcore.estimation.summation import Points
from opfcore.model.limits import DEGREES
from opfcore.model.network import Network
from opfcore.results.result import BranchResults


def report(fit: Fit, readings: PointTable, corrected: dict[int, bool]) -> Estimate:
    """`corrected` has the true state of each branch whose reported one is wrong, by row."""
    grid, points, part = fit.grid, fit.points, readings.part
    network, live, place = grid.network, grid.topology.live_branch, grid.order.bus_place
    values, ids = fit.estimates * (points.coefficient != 0), network.buses.id
    bad = [
        BadReading("branch", row + 1, "in_service", float(not on), float(on)) for row, on in corrected.items()
    ]
    for point in sorted(fit.bad):
        value = float(np.nan_to_num(points.value[point]))
        bad.append(BadReading(*_name(network, readings, point), value, float(values[point]), fit.bad[point]))
    loads, gens = (
        [values[part[element, name]] for name in ("p_mw", "q_mvar")] for element in ("load", "gen")
    )
    devices = grid.circuit.tap * live, network.branches.shift_deg * live
    flows = [values[part["branch", name]] for name in FLOWS]
    is_read = (points.value == points.value) & ~points.dropped
    return Estimate(
        status="solved",
        reason="",
        solve_ms=0.0,
        buses=BusEstimates(ids, values[part[VOLTAGE]], fit.problem.state[:, 0].take(place) * DEGREES),
        branches=BranchResults(np.arange(1, len(live) + 1), *devices, *flows),
        loads=LoadEstimates(ids, *loads),
        gens=GenEstimates(np.arange(1, len(network.gens) + 1), *gens),
        bad=tuple(bad),
        unobservable=ids[fit.observability.unobservable.take(place)],
        model_error=fit.test.model_error if fit.test else 0.0,
        _find_critical=partial(_critical, network, readings, points, is_read, fit.observability),
    )


def failure(reason: str) -> Estimate:
    ids, values = np.empty(0, np.int64), np.empty(0)
    return Estimate(
        status="failed",
        reason=reason,
        solve_ms=0.0,
        buses=BusEstimates(ids, values, values),
        branches=BranchResults(ids, *[values] * 6),
        loads=LoadEstimates(ids, values, values),
        gens=GenEstimates(ids, values, values),
        bad=(),
        unobservable=ids,
        model_error=0.0,
    )


def _critical(
    network: Network, readings: PointTable, points: Points, is_read: Bools, observability: Observability
) -> tuple[CriticalReading, ...]:
    """A reading beside an unknown load or unit is not checked either."""
    unchecked = is_read & (points.coefficient != 0) & observability.unchecked[points.row]
    return tuple(
        CriticalReading(*_name(network, readings, point)) for point in unchecked.nonzero()[0].tolist()
    )


def _name(network: Network, readings: PointTable, point: int) -> tuple[str, int, str]:
    (element, quantity), row = readings.locate(point)
    return element, id_of(network, element, row), quantity
