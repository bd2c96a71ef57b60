"""The meters' accuracy, and what they may read."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from opfcore.arrays import Floats
from opfcore.errors import InputError, SettingsError
from opfcore.model.network import Network
from opfcore.model.settings import SettingsTable

Key = tuple[str, str]  # an element, and a quantity
Columns = Mapping[Key, ArrayLike]

FLOWS = "p_from_mw", "q_from_mvar", "p_to_mw", "q_to_mvar"
# These have errors, and are weighed against each other.
WEIGHED: tuple[Key, ...] = (
    ("bus", "vm_pu"),
    *((element, quantity) for element in ("load", "gen") for quantity in ("p_mw", "q_mvar")),
    *((element, quantity) for element in ("dc_line", "branch") for quantity in FLOWS),
)
# These are taken as exact, and change the network.
EXACT: tuple[Key, ...] = (
    *((element, "in_service") for element in ("gen", "branch", "dc_line")),
    *(("branch", "tap"), ("branch", "shift_deg"), ("shunt", "b_mvar"), ("switch", "closed")),
)
TABLES = {
    **dict.fromkeys(("bus", "load", "shunt"), "buses"),
    **{"gen": "gens", "branch": "branches", "dc_line": "dc_lines", "switch": "switches"},
}


class Meters(SettingsTable, frozen=True, kw_only=True):
    """Standard deviations. That of a power, real or reactive, is power_share * |reading| + power_mw."""

    vm_pu: float = 0.002
    power_share: float = 0.01
    power_mw: float = 0.2

    def __post_init__(self) -> None:
        for name in ("vm_pu", "power_mw"):
            if not 0 < (value := getattr(self, name)) <= 1e6:
                raise SettingsError(f"meters.{name} is {value}, but must be above zero and at most 1e6")
        if not 0 <= self.power_share <= 1:
            raise SettingsError(f"meters.power_share is {self.power_share}, but must be from 0 to 1")

    def sigma(self, quantity: str, values: Floats) -> Floats:
        if quantity == "vm_pu":
            return np.full(len(values), self.vm_pu)
        return self.power_share * np.abs(values) + self.power_mw


def count_of(network: Network, element: str) -> int:
    return len(getattr(network, TABLES[element]) or ())


def id_of(network: Network, element: str, row: int) -> int:
    return int(network.buses.id[row]) if TABLES[element] == "buses" else row + 1


def as_column(key: Key, values: ArrayLike, count: int) -> Floats:
    try:
        column = np.asarray(values, dtype=float)
        if column.shape == (count,):
            return column
        fault = f"has shape {column.shape}"
    except (TypeError, ValueError) as error:
        fault = f"is not: {error}"
    raise InputError(f"{key} must be {count} numbers, one for each row of {TABLES[key[0]]}, but {fault}")
