"""What either way of solving outages finds, as plain arrays in per unit."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from opfcore.arrays import Floats, Ints

# The columns of `Findings.figures`.
WORST_LOADING, WORST_BRANCH, VM_MIN, VM_MAX, LOST_LOAD, LOST_GEN = range(FIGURES := 6)


class Findings(NamedTuple):
    rows: Ints  # of the outages in their list
    figures: Floats  # a row for each; its loading is NaN if it has no power flow
    # An entry for each quantity that may be beyond its threshold:
    outage: Ints  # one of `rows`
    place: Ints  # among the branches' loadings, the buses' voltages, and the generators' outputs
    value: Floats

    @staticmethod
    def joined(parts: "Iterable[Findings]") -> "Findings":
        return Findings._make(map(np.concatenate, zip(NO_FINDINGS, *parts, strict=True)))


NO_FINDINGS = Findings(
    np.empty(0, np.int64), np.empty((0, FIGURES)), np.empty(0, np.int64), np.empty(0, np.int64), np.empty(0)
)
