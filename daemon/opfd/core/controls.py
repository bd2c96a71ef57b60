"""The controls of a case, kind by kind: where each is measured, set and held."""

from copy import copy
from dataclasses import dataclass, replace

import numpy as np

from opfcore import BusKind, InjectionKind, Result
from opfd.bus.columns import Bools, Floats, Ints
from opfd.core.grid_state import GridState
from opfd.core.imposed import Hold
from opfd.core.model import NetworkModel

BEYOND_BAND_PU = 0.05  # a voltage reading that is further outside its band says nothing of a regulator


@dataclass(frozen=True, eq=False)
class ControlKind:
    """Its arrays have a row for each row of the table in telemetry."""

    table: str
    column: str  # in a result and in `setpoints`
    unit: str
    subject: str  # comes before an element's name in a sentence
    meter: str  # the field that measures it
    held_as: str | None  # the live field that holds it; without one, its bounds do
    is_control: Bools
    in_case: Floats
    meter_rows: Ints | None = None  # if the meter is in another table
    resolution: Floats | None = None  # of a device: one step, or a tenth of a range that has none

    def meter_row(self, row: int) -> int:
        return row if self.meter_rows is None else int(self.meter_rows[row])

    def measured(self, grid: GridState) -> Floats:
        """NaN where it never was."""
        values = grid.reported[self.meter]
        if self.meter_rows is None:
            return values
        low, high = grid.values["vm_min_pu"] - BEYOND_BAND_PU, grid.values["vm_max_pu"] + BEYOND_BAND_PU
        return np.where((values > low.clip(0)) & (values < high), values, np.nan)[self.meter_rows]

    def setpoints(self, model: NetworkModel, result: Result | None) -> Floats:
        """NaN where the result has none."""
        if result is None:
            return np.full(len(self.is_control), np.nan)
        table = getattr(result, self.table)
        if self.table == "shunts":
            values = np.full(len(self.is_control), np.nan)
            values[[model.bus_row[bus] for bus in table.bus.tolist()]] = table.b_mvar
            return np.where(result.buses.vm_pu > 0, values, np.nan)
        is_live = (
            getattr(table, {"gens": "vm_pu", "branches": "tap", "dc_lines": "vm_from_pu"}[self.table]) > 0
        )
        return np.where(is_live, getattr(table, self.column), np.nan)


def control_kinds(model: NetworkModel) -> dict[tuple[str, str], ControlKind]:
    """By table and column. A kind of which the case has no control is left out."""
    network, settings = model.network, model.settings
    gens, branches, every = network.gens, network.branches, np.ones(len(network.gens), bool)
    regulated = network.buses.rows(gens.bus if gens.regulated_bus is None else gens.regulated_bus)
    regulates = _regulates(model)
    kinds = [
        ControlKind("gens", "p_mw", "MW", "Output of", "p_mw", "held_p_mw", every, gens.p_mw),
        ControlKind(
            "gens", "q_mvar", "MVAr", "Reactive output of", "q_mvar", "held_q_mvar", ~regulates, gens.q_mvar
        ),
        ControlKind(
            "gens", "vm_pu", "pu", "Voltage of", "vm_pu", "held_vm_pu", regulates, gens.vm_pu, regulated
        ),
    ]
    taps = [(int(each.branch), each.min, each.max, each.steps) for each in settings.taps]
    shifters = [(int(each.branch), each.min_deg, each.max_deg, each.steps) for each in settings.shifters]
    shunts = [(int(each.bus), each.min_mvar, each.max_mvar, each.steps) for each in settings.shunts]
    for table, column, unit, subject, meter, in_case, listed in (
        ("branches", "tap", "pu", "Tap of", "tap", branches.tap, taps),
        ("branches", "shift_deg", "deg", "Phase shift of", "shift_deg", branches.shift_deg, shifters),
        ("shunts", "b_mvar", "MVAr", "Shunt at", "shunt_b_mvar", np.zeros(len(network.buses)), shunts),
    ):
        resolution = np.full(len(in_case), np.nan)
        for number, low, high, steps in listed:
            resolution[model.row(table, number)] = ((high or 0) - (low or 0)) / max((steps or 11) - 1, 1)
        is_control = ~np.isnan(resolution)
        kinds.append(
            ControlKind(
                table, column, unit, subject, meter, f"held_{column}", is_control, in_case, None, resolution
            )
        )
    if lines := network.dc_lines:
        is_control = model.controlled_dc_lines
        kinds.append(
            ControlKind(
                "dc_lines",
                "p_from_mw",
                "MW",
                "Transfer on",
                "dc_p_from_mw",
                None,
                is_control,
                lines.p_from_mw,
            )
        )
    return {(kind.table, kind.column): kind for kind in kinds if kind.is_control.any()}


def _regulates(model: NetworkModel) -> Bools:
    """Whether each unit's setpoint is a voltage, and not its reactive output."""
    gens, holders = (
        model.network.gens,
        (InjectionKind.UNIT, InjectionKind.COMPENSATOR, InjectionKind.CONVERTER),
    )
    regulates = np.ones(len(gens), bool) if gens.kind is None else np.isin(gens.kind, holders)
    if gens.holds_voltage is not None:
        regulates = gens.holds_voltage | (regulates & slack_units(model))
    if gens.q_per_p is not None:
        regulates &= np.isnan(gens.q_per_p)
    regulates[[int(unit.id) - 1 for unit in model.settings.units if unit.control == "reactive"]] = False
    return regulates


def slack_units(model: NetworkModel) -> Bools:
    return model.network.buses.kind[model.ends["gen"][0]] == BusKind.SLACK


def with_retries(model: NetworkModel, result: Result, holds: tuple[Hold, ...]) -> Result:
    """A copy in which each control that is being tried again has that setpoint."""
    result, gens = copy(result), model.network.gens
    for hold in holds:
        if hold.retry is not None:
            table = getattr(result, hold.table)
            rows = (table.bus if hold.table == "shunts" else table.id) == hold.id
            if hold.column == "vm_pu":  # units that hold one voltage get one setpoint
                regulated = gens.bus if gens.regulated_bus is None else gens.regulated_bus
                rows = (regulated == regulated[hold.id - 1]) & (table.vm_pu > 0)
            column = np.where(rows, hold.retry, getattr(table, hold.column))
            vars(result)[hold.table] = replace(table, **{hold.column: column})
    return result
