"""Whether other meters bear out a reading that the estimator dropped.

The estimator believes its model, so a wrong impedance or tap makes it drop sound readings: the very ones
that feedback and the alarms need. These checks use no parameter. With r = reading - estimate:

    a flow       r at the branch's other end is the opposite, or the r of all that meets at a bus add up to 0
    a voltage    r at a neighbouring bus is much the same
"""

from collections.abc import Mapping

import numpy as np

from opfcore import BadReading, Estimate
from opfd.bus.columns import Floats
from opfd.core.fields import FLOWS
from opfd.core.model import NetworkModel

MOST_LEFT = 0.35  # of a reading's own residual, that the others may leave unexplained


def estimated_columns(estimate: Estimate) -> dict[str, Floats]:
    """By the fields of the readings."""
    columns = {name: getattr(estimate.branches, name) for name in FLOWS} | {"vm_pu": estimate.buses.vm_pu}
    columns |= {"p_load_mw": estimate.loads.p_mw, "q_load_mvar": estimate.loads.q_mvar}
    return columns | {"p_mw": estimate.gens.p_mw, "q_mvar": estimate.gens.q_mvar}


def corroborated(
    model: NetworkModel,
    readings: dict[str, Floats],
    estimate: Estimate,
    bad: Mapping[tuple[str, int], BadReading],
) -> set[tuple[str, int]]:
    """Those of the `bad` that are borne out, each by its field and row."""
    r = {field: readings[field] - column for field, column in estimated_columns(estimate).items()}
    ends, unit_bus, count = model.ends["branch"], model.ends["gen"][0], len(model.network.buses)
    left: dict[tuple[str, int], Floats] = {}  # what is unexplained, by each check
    for load, unit, names in (("p_load_mw", "p_mw", FLOWS[::2]), ("q_load_mvar", "q_mvar", FLOWS[1::2])):
        if not (points := [point for point in bad if point[0] in (load, unit, *names)]):
            continue
        own = np.array([r[name] for name in names])
        entering = np.nan_to_num(np.where(np.isnan(own), -own[::-1], own))
        balance: Floats = np.nan_to_num(r[load]) + np.bincount(ends.ravel(), entering.ravel(), count)
        balance -= np.bincount(unit_bus, np.nan_to_num(r[unit]), count)
        for field, row in points:
            if field in names:
                left[field, row] = np.array([own[:, row].sum(), balance[ends[names.index(field), row]]])
            else:
                left[field, row] = balance[[row if field == load else unit_bus[row]]]
    for field, row in bad:
        if field == "vm_pu" and readings[field][row] > 0:
            beside = ends[::-1][(ends == row) & (estimate.branches.tap > 0)]
            left[field, row] = r[field][beside] - r[field][row]
    return {
        (field, row)
        for (field, row), gaps in left.items()
        if (np.abs(gaps) < MOST_LEFT * abs(r[field][row])).any()
    }
