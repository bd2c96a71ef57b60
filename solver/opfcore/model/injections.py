"""What each row of `Gens` is and may do, with the defaults for the columns that a network leaves out."""

from typing import NamedTuple

import numpy as np

from opfcore.arrays import Bools, Ints
from opfcore.model.network import Gens, InjectionKind

_HOLDS_VOLTAGE = np.isin(
    list(InjectionKind), [InjectionKind.UNIT, InjectionKind.COMPENSATOR, InjectionKind.CONVERTER]
)


class Roles(NamedTuple):
    kind: Ints
    keeps_power_factor: Bools  # its Q is q_per_p times its P, so it does neither of the following
    holds_voltage: Bools
    forms_grid: Bools

    @classmethod
    def of(cls, gens: Gens) -> "Roles":
        tied = np.zeros(len(gens), dtype=bool) if gens.q_per_p is None else ~np.isnan(gens.q_per_p)
        kind = np.where(tied, InjectionKind.LOAD, InjectionKind.UNIT) if gens.kind is None else gens.kind
        holds = _HOLDS_VOLTAGE[kind] if gens.holds_voltage is None else gens.holds_voltage
        forms = kind == InjectionKind.UNIT if gens.forms_grid is None else gens.forms_grid
        return cls(kind, tied, holds & ~tied, forms & ~tied)
