"""One solve, with all that it rested on, and the `setpoints` and `state` that are made from it."""

from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np
from msgspec import Raw

from opfcore import Result, WatchedPairs
from opfd.bus.columns import Bools, encode, pack
from opfd.core.controls import with_retries
from opfd.core.fields import FIELDS, MEASURED, NAMED_LOADS, OCCASIONAL, TABLES
from opfd.core.grid_state import GridState
from opfd.core.model import NetworkModel
from opfd.core.observing.observation import Observation
from opfd.core.positions import branch_positions, shunt_positions
from opfd.core.solver import conditions

_NO_BRANCHES = Raw(
    encode(dict.fromkeys(("id", "tap", "shift_deg", "in_service", "tap_position", "shift_position"), ()))
)
_NO_SHUNTS = Raw(encode(dict.fromkeys(("bus", "b_mvar", "position"), ())))
_DC_COLUMNS = "id p_from_mw p_to_mw q_from_mvar q_to_mvar vm_from_pu vm_to_pu in_service controlled"
_NO_DC_LINES = Raw(encode(dict.fromkeys(_DC_COLUMNS.split(), ())))


@dataclass(frozen=True, eq=False)
class Answer:
    """Never changes, so its `state` can be made on another thread while the next solve runs."""

    model: NetworkModel
    grid: GridState
    based_on: dict[str, int]
    result: Result
    observation: Observation | None = None
    pairs: WatchedPairs | None = None  # of an outage and a limit, that the solve kept

    def setpoints(self) -> dict[str, Any]:
        result = with_retries(self.model, self.result, self.grid.holds) if self.grid.holds else self.result
        gens = result.gens
        branches: Any = _NO_BRANCHES
        shunts: Any = _NO_SHUNTS
        dc_lines: Any = _NO_DC_LINES
        if len(ids := result.controlled_branches):
            tap, shift_deg = result.branches.tap[ids - 1], result.branches.shift_deg[ids - 1]
            branches = {"id": ids, "tap": tap, "shift_deg": shift_deg, "in_service": tap > 0}
            branches |= branch_positions(self.model.network, result)
        if len(result.shunts.bus):
            shunts = result.shunts.to_dict() | {"position": shunt_positions(self.model.network, result)}
        if len((lines := result.dc_lines).id):
            marks = {"in_service": lines.vm_from_pu > 0, "controlled": self.model.controlled_dc_lines}
            dc_lines = lines.to_dict() | marks
        return {
            "based_on": self.based_on,
            "status": result.status,
            "cost": result.cost,
            "cycles": result.cycles,
            "factorizations": result.factorizations,
            "solve_ms": result.solve_ms,
            "gens": {
                "id": self.model.packed_ids["gens"],
                "p_mw": pack(gens.p_mw),
                "q_mvar": pack(gens.q_mvar),
                "vm_pu": pack(gens.vm_pu),
                "in_service": pack(gens.vm_pu > 0),
            },
            "branches": branches,
            "shunts": shunts,
            "dc_lines": dc_lines,
            "held": self._held(),
            "network_version": self.model.version,
        }

    @cached_property
    def state(self) -> dict[str, Any]:
        result, ids = self.result, self.model.packed_ids
        numbers = {"cost": result.cost, "losses_mw": result.losses_mw, "objective": result.objective}
        now = conditions(self.model, self.grid, set(self.grid.reported))
        now["p_mw"] = self.grid.reported["p_mw"]
        grid = {
            name: {"id" if name == NAMED_LOADS else table.key: ids[name]}
            | {column: pack(FIELDS[field].stored(now[field])) for column, field in table.fields.items()}
            for name, table in self.model.tables.items()
        }
        # An estimate has the readings, with their ages taken into account.
        is_estimated = self.observation is not None and self.model.config.estimator.enabled
        for field in OCCASIONAL - MEASURED.keys() if is_estimated else OCCASIONAL:
            if not np.isnan(self.grid.reported[field]).all() and (place := FIELDS[field].reported_as):
                name, column = place
                grid.setdefault(name, {TABLES[name].key: ids[name]})
                grid[name][column] = pack(FIELDS[field].stored(now[field]))
        return {
            "status": result.status,
            **(dict.fromkeys(numbers) if result.status == "failed" else numbers),
            "cycles": result.cycles,
            "factorizations": result.factorizations,
            "solve_ms": result.solve_ms,
            "buses": _packed(result.buses, ids["loads"]),
            "gens": _packed(result.gens, ids["gens"]),
            "branches": _packed(result.branches, ids["branches"]),
            "shunts": result.shunts.to_dict(),
            "dc_lines": result.dc_lines.to_dict(),
            "violations": Raw(encode(result.violations)),
            "binding": Raw(encode(result.binding)),
            "warnings": result.warnings,
            "based_on": self.based_on,
            "held": self._held(),
            "network_version": self.model.version,
            "load_mw": float(np.sum(now["p_load_mw"])),
            "picture": grid,
            "ratings": self.model.config.ratings,
            "estimated": is_estimated,
        }

    @property
    def estimate(self) -> dict[str, Any] | None:
        message = self.observation and self.observation.message
        return message | {"based_on": self.based_on} if message else None

    @cached_property
    def held_at(self) -> Bools:
        """For each bus, whether its load, or any element at it, is a held point."""
        at_bus = np.zeros(len(self.model.network.buses), bool)
        for table, held in self.grid.held.items():
            at_bus[self.model.ends[TABLES[table].element][:, held]] = True
        return at_bus

    def _held(self) -> object:
        if not (held := self.grid.held):
            return self.model.nothing_held
        none: dict[str, list[int]] = {name: [] for name in self.model.tables}
        return none | {name: self.model.ids[name][rows].tolist() for name, rows in held.items()}


def _packed(table: Any, ids: Raw) -> dict[str, Raw]:
    return {
        column.name: ids if column.name == "id" and len(table.id) else pack(getattr(table, column.name))
        for column in fields(table)
    }
