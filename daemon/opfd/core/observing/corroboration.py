"""Whether other meters bear out a reading that the estimator dropped.

The estimator believes its model, so a wrong impedance or tap makes it drop sound readings: the very ones
that feedback and the alarms need. These checks use no parameter. With r = reading - estimate:

    a power      the r of all that meets at its bus add up to 0; a flow's r at its far end is the opposite
    a voltage    r at a neighbouring bus is much the same; or a dropped reactive flow at its bus is borne out

Meters also fail together: all those of a station freeze, or both of a branch have the wrong sign. So real
power must pass every check that can be made. Reactive power need pass only one, since a wrong reactance
changes its losses.
"""

from collections.abc import Collection

import numpy as np

from opfcore import Estimate
from opfd.bus.columns import Floats
from opfd.core.fields import FLOWS, LOADS
from opfd.core.model import NetworkModel

MOST_LEFT = 0.35  # of a reading's own residual, that the others may leave unexplained
MOST_VOLTAGE_PU = 0.3  # no wrong parameter explains a larger residual, but voltages sent in kV do
_REAL, _REACTIVE = ("p_load_mw", "p_mw", *FLOWS[::2]), ("q_load_mvar", "q_mvar", *FLOWS[1::2])

Point = tuple[str, int]  # a field, and a row


def estimated_columns(estimate: Estimate) -> dict[str, Floats]:
    """By the fields of the readings."""
    columns = {name: getattr(estimate.branches, name) for name in FLOWS} | {"vm_pu": estimate.buses.vm_pu}
    columns |= {"p_load_mw": estimate.loads.p_mw, "q_load_mvar": estimate.loads.q_mvar}
    return columns | {"p_mw": estimate.gens.p_mw, "q_mvar": estimate.gens.q_mvar}


def corroborated(
    model: NetworkModel, readings: dict[str, Floats], estimate: Estimate, bad: Collection[Point]
) -> set[Point]:
    """Those of the `bad` that are borne out."""
    seen = estimated_columns(estimate)
    r = {field: readings[field] - column for field, column in seen.items()}
    for field, row in bad:
        if field in LOADS and np.isnan(readings[field][row]):  # power at a bus that should draw none
            r[field][row] = -seen[field][row]
    real, reactive = (_checks(model, r, seen, fields, bad) for fields in (_REAL, _REACTIVE))
    sound = {point for point, checks in real.items() if checks and all(checks)}
    for (field, row), checks in reactive.items():
        if any(checks) and all(real.get((_REAL[_REACTIVE.index(field)], row), ())):
            sound.add((field, row))
    ends = model.ends["branch"]
    mismodelled = ends[:, [row for field, row in sound if field in FLOWS[1::2]]]
    for field, row in bad:
        if field == "vm_pu" and readings[field][row] > 0 and abs(r[field][row]) < MOST_VOLTAGE_PU:
            beside = ends[::-1][(ends == row) & (estimate.branches.tap > 0)]
            gaps = np.abs(r[field][beside] - r[field][row])
            if row in mismodelled or (gaps < MOST_LEFT * abs(r[field][row])).any():
                sound.add((field, row))
    return sound


def _checks(
    model: NetworkModel,
    r: dict[str, Floats],
    seen: dict[str, Floats],
    fields: tuple[str, ...],
    bad: Collection[Point],
) -> dict[Point, list[bool]]:
    """For each bad reading of these fields, whether it passes each check that can be made."""
    if not (points := [point for point in bad if point[0] in fields]):
        return {}
    load, unit, *flows = fields
    ends, unit_bus, count = model.ends["branch"], model.ends["gen"][0], len(model.network.buses)
    # What carries nothing needs no meter.
    r = {field: np.where(np.isnan(r[field]) & (seen[field] == 0), 0.0, r[field]) for field in fields}
    own = np.array([r[name] for name in flows])
    near, far = np.where(own == own, own, -own[::-1]), np.where(own[::-1] == own[::-1], -own[::-1], own)

    def balance(of_flows: Floats, of_loads: Floats, of_units: Floats) -> Floats:
        entering = np.bincount(ends.ravel(), of_flows.ravel(), count)
        return of_loads + entering - np.bincount(unit_bus, of_units, count)

    is_metered = ~np.isnan(balance(near, r[load], r[unit]))
    by_near, by_far = (balance(*map(np.nan_to_num, (each, r[load], r[unit]))) for each in (near, far))
    checks = {}
    for field, row in points:
        most = MOST_LEFT * abs(r[field][row])
        if field in flows:
            bus = ends[flows.index(field), row]
            left = [by_near[bus]] if is_metered[bus] or abs(by_near[bus]) < most else []
            left += [] if np.isnan(both := own[:, row].sum()) else [both]
        else:
            bus = row if field == load else unit_bus[row]
            left = [by_near[bus], by_far[bus]]
        checks[field, row] = [bool(abs(each) < most) for each in left]
    return checks
