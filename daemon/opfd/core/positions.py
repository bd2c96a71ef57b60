"""The positions of stepped devices, as the case file numbers them."""

import numpy as np

from opfcore import Network, Result, TapRanges
from opfd.bus.columns import Bools, Floats, Ints

ON_A_STEP = 1e-3  # of a step: a value that is further from every position has none

Positions = list[int | None]


def positions(ranges: TapRanges | None, rows: Ints, values: Floats) -> Positions:
    """None where the file numbers no positions, or has none at that value."""
    if ranges is None or ranges.position_at_min is None or ranges.position_at_max is None:
        return [None] * len(rows)
    low, span = ranges.min[rows], (ranges.max - ranges.min)[rows]
    first, last = ranges.position_at_min[rows], ranges.position_at_max[rows]
    place = first + (last - first) * (values - low) / np.where(span > 0, span, np.nan)
    nearest = np.round(place)
    is_on = (np.abs(place - nearest) <= ON_A_STEP) & ((nearest - first) * (last - nearest) >= 0)
    return [int(number) if on else None for number, on in zip(nearest.tolist(), is_on.tolist(), strict=True)]


def is_numbered(ranges: TapRanges | None, rows: Ints) -> Bools:
    if ranges is None or ranges.position_at_min is None:
        return np.zeros(len(rows), bool)
    return np.isfinite(ranges.position_at_min[rows] + ranges.min[rows])


def values_at(ranges: TapRanges | None, rows: Ints, places: Floats) -> Floats:
    """The ratio or angle at each of these positions; NaN where the file numbers no such position."""
    if ranges is None or ranges.position_at_min is None or ranges.position_at_max is None:
        return np.full(len(rows), np.nan)
    first, last = ranges.position_at_min[rows], ranges.position_at_max[rows]
    places = np.where(np.isfinite(places), places, np.nan)
    share = (places - first) / np.where(last == first, 1.0, last - first)
    is_on = (places == np.round(places)) & (share >= 0) & (share <= (last != first))
    return np.where(is_on, ranges.min[rows] + share * (ranges.max - ranges.min)[rows], np.nan)


def branch_positions(network: Network, result: Result) -> dict[str, Positions]:
    """Of the controlled branches."""
    rows, branches = result.controlled_branches - 1, network.branches
    tap = result.branches.tap[rows]
    return {
        "tap_position": positions(branches.tap_ranges, rows, tap),
        "shift_position": positions(
            branches.shift_ranges, rows, np.where(tap > 0, result.branches.shift_deg[rows], np.nan)
        ),
    }


def shunt_positions(network: Network, result: Result) -> Positions:
    """Of the controlled shunts, whose `b_mvar` is added to that of the case's switched shunt at the bus."""
    if not (own := network.switched_shunts):
        return [None] * len(result.shunts.bus)
    row_of = {bus: row for row, bus in enumerate(own.bus.tolist())}
    rows = np.array([row_of.get(bus, -1) for bus in result.shunts.bus.tolist()], np.int64)
    is_known = (rows >= 0) & (result.buses.vm_pu[network.buses.rows(result.shunts.bus)] > 0)
    return positions(own.ranges, rows, np.where(is_known, own.b_mvar[rows] + result.shunts.b_mvar, np.nan))
