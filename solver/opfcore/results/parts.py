"""What every kind of result is made of."""

from dataclasses import dataclass, fields
from typing import Any

from opfcore.model.limits import Element


@dataclass(frozen=True, eq=False)
class ResultTable:
    def to_dict(self) -> dict[str, list[Any]]:
        return {column.name: getattr(self, column.name).tolist() for column in fields(self)}


@dataclass(frozen=True)
class Violation:
    """A soft limit that is exceeded, or power that is not balanced.

    Its kind is in `LIMIT_KINDS`, or with the megawatts as `value`, load_unserved and generation_surplus.
    """

    kind: str
    element: Element
    element_id: int
    value: float
    limit: float
    unit: str  # "pu", "MVAr", "MVA", "deg" or "MW"
    penalty: float  # what the excess adds to the objective


@dataclass  # not frozen: a large network has thousands, and freezing triples the time to make them
class BindingLimit:
    """A bound or limit that holds the optimum back. Its kind is in `LIMIT_KINDS`."""

    kind: str
    element: Element
    element_id: int
    limit: float
    unit: str
    price: float  # the objective's fall for each `unit` that the limit is relaxed
