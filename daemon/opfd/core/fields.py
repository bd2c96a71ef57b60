"""The solver's live fields and the meters' readings, as the tables and columns of telemetry."""

from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import numpy as np

from opfcore import LIVE_FIELDS, Network
from opfd.bus.columns import Bools, Floats

RowElement = Literal["bus", "gen", "branch", "load", "switch", "dc_line"]

# Of each table of the network.
ELEMENTS: dict[str, RowElement] = {
    "buses": "bus",
    "gens": "gen",
    "branches": "branch",
    "loads": "load",
    "switches": "switch",
    "dc_lines": "dc_line",
}
NOUNS: dict[str, str] = {each: each for each in ELEMENTS.values()}
NOUNS |= {"gen": "unit", "dc_line": "DC line", "interface": "interface"}

DEAD_BUS_PU = -0.05  # the least that noise and a transducer's offset make of no voltage


@dataclass(frozen=True)
class MeasuredField:
    """A column that only a meter gives. It is no condition of the solver's, and has no value in the case."""

    table: str
    unit: str
    reported_as: tuple[str, str]

    @property
    def must_be(self) -> str:
        return "zero or more" if self.unit == "pu" else "a number"

    def of(self, network: Network) -> Floats:
        return np.full(len(getattr(network, self.table)), np.nan)

    def is_valid(self, values: Floats) -> Bools:
        return np.isfinite(values) & ((values >= 0) | (self.unit != "pu"))

    def stored(self, values: Floats) -> Floats:
        return values


class VoltageField(MeasuredField):
    """A dead bus may read a little below zero, and the trip in that message must not be lost for it."""

    def is_valid(self, values: Floats) -> Bools:
        return np.isfinite(values) & (values >= DEAD_BUS_PU)


class FlagField(MeasuredField):
    """True or false, and false until it is reported."""

    @property
    def must_be(self) -> str:
        return "true or false"

    def of(self, network: Network) -> Floats:
        return np.zeros(len(getattr(network, self.table)))

    def is_valid(self, values: Floats) -> Bools:
        return (values == 0) | (values == 1)

    def stored(self, values: Floats) -> Floats:
        return values != 0


# The field that says, for each table of telemetry, which of its controls opfd must not move.
MANUAL = {"gens": "gen_manual", "branches": "branch_manual", "shunts": "shunt_manual"}
_FLAGS = {
    name: FlagField("buses" if table == "shunts" else table, "", (table, "manual"))
    for table, name in MANUAL.items()
}
# The solver's fields that fix a control. Telemetry has no column for them: holds fill them in.
HELD = "held_p_mw", "held_q_mvar", "held_vm_pu", "held_tap", "held_shift_deg", "held_b_mvar"

FLOWS = "p_from_mw", "q_from_mvar", "p_to_mw", "q_to_mvar"
MEASURED = {
    "vm_pu": VoltageField("buses", "pu", ("buses", "vm_pu")),
    "q_mvar": MeasuredField("gens", "MVAr", ("gens", "q_mvar")),
    **{
        name: MeasuredField("branches", unit, ("branches", name))
        for name, unit in (
            *zip(FLOWS, ("MW", "MVAr") * 2, strict=True),
            *(("tap", "pu"), ("tap_position", "position"), ("shift_deg", "deg")),
        )
    },
    "shunt_b_mvar": MeasuredField("buses", "MVAr", ("shunts", "b_mvar")),
}
# The readings that have errors and age, each with the estimator's name for it.
WEIGHED = {
    "vm_pu": ("bus", "vm_pu"),
    "p_load_mw": ("load", "p_mw"),
    "q_load_mvar": ("load", "q_mvar"),
    "p_mw": ("gen", "p_mw"),
    "q_mvar": ("gen", "q_mvar"),
    "dc_p_from_mw": ("dc_line", "p_from_mw"),
    **{name: ("branch", name) for name in FLOWS},
}
LOADS = "p_load_mw", "q_load_mvar"
GRID_READINGS = frozenset(("vm_pu", *FLOWS))  # a feed with none of these gets no estimate

# The rows of `loads` that have a name in place of a bus. The solver has only their buses' totals.
NAMED_LOADS = "named_loads"
_NAMED = {
    f"named_{column}": replace(
        LIVE_FIELDS[total], table="loads", column=column, reported_as=(NAMED_LOADS, column)
    )
    for column, total in (("p_mw", "p_load_mw"), ("q_mvar", "q_load_mvar"))
}
FIELDS = LIVE_FIELDS | _NAMED | MEASURED | _FLAGS
STATES = "gen_in_service", "branch_in_service", "switch_closed", "dc_in_service"


class TelemetryTable(NamedTuple):
    element: RowElement  # what a row is about
    key: str  # the column that names it
    fields: dict[str, str]  # the field of each other column


_KEYS = {"loads": "bus", "shunts": "bus", NAMED_LOADS: "name"}

TABLES: dict[str, TelemetryTable] = {}
for _name, _field in FIELDS.items():
    if _field.reported_as is None:
        continue
    _table, _column = _field.reported_as
    _empty = TelemetryTable(ELEMENTS[_field.table], _KEYS.get(_table, "id"), {})
    TABLES.setdefault(_table, _empty).fields[_column] = _name

# Most feeds never send these. They are published and stored only once they have been reported.
OCCASIONAL = frozenset(
    (*MEASURED, "cost_per_mwh", "q_min_mvar", "q_max_mvar", "vm_min_pu", "vm_max_pu", "rate_emergency_mva")
).union(_FLAGS, HELD)
# The same tables without those columns, and without the tables that have no others.
CONDITION_TABLES = {
    name: table._replace(fields=fields)
    for name, table in TABLES.items()
    if (fields := {column: field for column, field in table.fields.items() if field not in OCCASIONAL})
}
