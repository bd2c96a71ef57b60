"""Reads the CSV table that `cost_table` names into the configuration's `[[cost]]` tables."""

import re
from collections.abc import Iterator
from itertools import islice
from pathlib import Path

import numpy as np
from msgspec import structs

import opfcore
from opfcore import InputError, Names, Network, Settings, UnitCost
from opfd.config import Config
from opfd.csvfile.elements import element_id, named_header
from opfd.csvfile.numbers import decimal_mark, read_numbers
from opfd.csvfile.sheet import Column, Sheet, SheetRow, read_sheet

MAX_BYTES = 8_000_000
MAX_POINTS = 1000
MOST_MISTAKES = 10  # that are listed

COEFFICIENTS = tuple(f"c{power}" for power in range(10))
POINT = "p_mw", "cost"
_COLUMNS = "gen, and c2, c1, c0 for a polynomial or p_mw, cost for a point"
_GEN = "gen", "generator", "unit", "id", "name"  # the first of these that the header has
_SYNONYMS = {"quadratic": "c2", "linear": "c1", "cost_per_mwh": "c1", "constant": "c0", "mw": "p_mw"}
_UNIT = re.compile(r" ?[(\[].*[)\]]$")  # after a column's name
_OTHER_UNIT = re.compile(r"[kg]w|\bp\.?u\b|%", re.IGNORECASE)
_CURRENCY = re.compile(r"^(-?)[$€£] ?| ?[$€£]$")


def with_cost_table(config: Config, network: Network) -> tuple[Config, list[str]]:
    """It then needs the file no more, so it can be recorded. The second is warnings."""
    if config.cost_table is None:
        return config, []
    sheet = read_sheet(opfcore.read_text(Path(config.cost_table), MAX_BYTES), config.cost_table, _split)
    table = CostRows(sheet, network)
    given = {cost.gen for cost in config.costs}
    given |= {gen for name in given if isinstance(name, str) for gen in table.names.find("gen", name)}
    costs = (*config.costs, *(cost for cost in table.costs.values() if cost.gen not in given))
    unused = [
        repr(each.header[:40]) for each in sheet.columns if each.header not in ("gen", *COEFFICIENTS, *POINT)
    ]
    warnings = [f"{sheet.name}: not used: column {', '.join(unused[:MOST_MISTAKES])}"] * bool(unused)
    return structs.replace(config, costs=costs, cost_table=None), warnings


class CostRows:
    """Raises `InputError` with the first few mistakes."""

    def __init__(self, sheet: Sheet, network: Network) -> None:
        self.names, self._sheet, self._network = Names(network), sheet, network
        self.costs: dict[int, UnitCost] = {}  # by unit
        self._first_row: dict[int, int] = {}
        if mistakes := list(islice(self._read(), MOST_MISTAKES)) or list(
            islice(self._faults(), MOST_MISTAKES)
        ):
            raise InputError("\n".join(map(str, mistakes)))
        if not self.costs:
            raise sheet.error("the table has no costs")

    def _read(self) -> Iterator[InputError]:
        sheet = self._sheet
        (gens,) = (each.cells for each in sheet.columns if each.header == "gen")
        columns = [
            Column(each.header, [_CURRENCY.sub(r"\1", cell) for cell in each.cells])
            for each in sheet.columns
            if each.header in (*COEFFICIENTS, *POINT)
        ]
        mark = decimal_mark(sheet, columns)
        numbers = {each.header: read_numbers(sheet, each, mark) for each in columns}
        for row, cell in enumerate(gens):
            values = {name: float(each[row]) for name, each in numbers.items() if not np.isnan(each[row])}
            try:
                if odd := [each.cells[row] for each in columns if _OTHER_UNIT.search(each.cells[row])]:
                    raise InputError(f"{odd[0]!r} must be in MW and $/h")
                if unknown := [each for each in columns if _is_unknown(each, row, values)]:
                    raise InputError(
                        f"{unknown[0].header} is {unknown[0].cells[row]!r}: give it, or leave it empty for 0"
                    )
                if values:
                    self._add(element_id(self.names, "gen", cell, mark), values, row)
            except InputError as error:
                yield sheet.error(str(error), row)

    def _add(self, gen: int, values: dict[str, float], row: int) -> None:
        is_point, before = values.keys() == {*POINT}, self.costs.get(gen)
        if not is_point and values.keys() & POINT:
            raise InputError(
                f"a row has coefficients, or else p_mw and cost, but this has {', '.join(values)}"
            )
        if before and not (is_point and before.points):
            raise InputError(
                f"generator {gen} has a cost on line {self._sheet.lines[self._first_row[gen]]} already"
            )
        self._first_row.setdefault(gen, row)
        if is_point:
            if len(points := (before and before.points) or ()) == MAX_POINTS:
                raise InputError(f"generator {gen} has more than {MAX_POINTS} points")
            self.costs[gen] = UnitCost(gen=gen, points=(*points, (values["p_mw"], values["cost"])))
        else:
            degree = max(map(COEFFICIENTS.index, values))
            polynomial = tuple(values.get(name, 0.0) for name in COEFFICIENTS[degree::-1])
            self.costs[gen] = UnitCost(gen=gen, polynomial=polynomial)

    def _faults(self) -> Iterator[InputError]:
        """Of the curves, which are checked one by one only to find the line."""
        if self._fault(*self.costs.values()):
            for gen, cost in self.costs.items():
                if fault := self._fault(cost):
                    yield self._sheet.error(fault, self._first_row[gen])

    def _fault(self, *costs: UnitCost) -> str | None:
        try:
            opfcore.check_settings(Settings(costs=costs), self._network)
        except InputError as error:
            return str(error)
        return None


def _is_unknown(column: Column, row: int, values: dict[str, float]) -> bool:
    """Whether a polynomial has a coefficient such as n/a. A dash is how a spreadsheet shows zero."""
    is_lacking = column.header in COEFFICIENTS and column.header not in values
    return is_lacking and column.cells[row] not in ("", "-") and bool(values.keys() & COEFFICIENTS)


def _split(rows: list[SheetRow], name: str) -> tuple[list[str], list[SheetRow]]:
    """The header is the first row that names a unit's column and a cost's."""
    for place, row in enumerate(rows[:1000]):
        words = [_UNIT.sub("", cell).lower().replace(" ", "_") for cell in row.cells]
        words = [_SYNONYMS.get(word, word) for word in words]
        gen = next((word for word in _GEN if word in words), None)
        if gen and {*words} & {*COEFFICIENTS, *POINT}:
            for word, cell in zip(words, row.cells, strict=True):
                if word in (*COEFFICIENTS, *POINT) and _OTHER_UNIT.search(cell):
                    raise InputError(f"{name}, line {row.line}: column {cell!r} must be in MW and $/h")
            header = SheetRow(row.line, ["gen" if word == gen else word for word in words])
            body = [each for each in rows[place + 1 :] if each.cells != row.cells]
            return named_header(("gen",), (*COEFFICIENTS, *POINT))([header, *body], name)
    raise InputError(f"{name}: there is no header; the columns are {_COLUMNS}")
