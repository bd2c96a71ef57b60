"""Puts a profile together from its file's times, targets and numbers."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from opfcore import Network, read_text
from opfd.csvfile.numbers import cell_unit, decimal_mark, read_numbers
from opfd.csvfile.sheet import Column, Sheet, read_sheet
from opfd.simulation.profile.header import WEEKDAY, split_header
from opfd.simulation.profile.long_form import widened
from opfd.simulation.profile.targets import UNITS, Target, TargetFinder, infer_unit, split_unit
from opfd.simulation.profile.times import Times, read_times, time_role
from opfd.simulation.scenario import MOST_FACTOR, ProfileFile

MAX_BYTES = 64 * 2**20  # a year of 5-minute rows for 60 columns; its cells take about 1 GB while it is read
MOST_MW = 1e7  # more than the whole world uses

_SET_DECIMAL = ', or set decimal = "." or "," in the scenario\'s [[profile]]'
_REMARK = re.compile(r"(?:note|comment|remark|label)s?|description|weekday|day of week", re.IGNORECASE)
_END = re.compile(r"(?:\b|_)(?:end|ending|to|until)(?:\b|_)", re.IGNORECASE)


@dataclass(frozen=True)
class Series:
    """What one column means."""

    target: Target
    in_mw: bool  # else a factor on the case's value


@dataclass(frozen=True, eq=False)
class Profile:
    name: str
    times: Times  # rising
    series: list[Series]
    values: NDArray[np.float64]  # a row for each time, a column for each series
    notes: list[str]  # how the file was understood

    def at(self, time: float) -> NDArray[np.float64]:
        """Each series's value, interpolated between rows and held beyond them."""
        times = self.times.values
        after = min(int(np.searchsorted(times, time)), len(times) - 1)
        if after == 0 or time >= times[after]:
            return self.values[after]
        share = (time - times[after - 1]) / (times[after] - times[after - 1])
        return (1 - share) * self.values[after - 1] + share * self.values[after]


def read_profile(source: ProfileFile, network: Network) -> Profile:
    path = Path(source.file)
    sheet = read_sheet(read_text(path, MAX_BYTES), source.file, split_header)
    sheet, time_columns, columns = widened(sheet, *_sort_columns(sheet), network)
    times = read_times(sheet, time_columns, source.date_order)
    order = _rising_order(sheet, times)
    times = times._replace(values=times.values[order])

    headers = [column.header for column in columns]
    finder = TargetFinder(sheet, headers, network, source.numbers, source.wind_units)
    targets = [finder.find(header) for header in headers]
    mark = source.decimal or decimal_mark(sheet, columns, _SET_DECIMAL)
    values = np.column_stack([read_numbers(sheet, column, mark) for column in columns])
    _require_values(sheet, columns, targets, values)
    units = [cell_unit(sheet, column) or split_unit(column.header)[1] or source.unit for column in columns]
    for quantity in ("load", "available"):
        open_ = [k for k, target in enumerate(targets) if units[k] is None and target.quantity == quantity]
        if open_:
            evidence = [
                (headers[k], np.nanmax(np.abs(values[:, k])), targets[k].base_mw(network)) for k in open_
            ]
            unit = infer_unit(sheet, evidence)
            units = [unit if k in open_ else given for k, given in enumerate(units)]
    in_mw, scales = zip(*(UNITS[unit or ""] for unit in units), strict=True)
    series = list(map(Series, targets, in_mw))

    values *= scales
    if len(absurd := np.argwhere(np.abs(values) > np.where(in_mw, MOST_MW, MOST_FACTOR))):
        row, place = absurd[0]
        unit = "in MW" if in_mw[place] else "as a factor"
        raise sheet.error(
            f"{columns[place].cells[row]!r} in column {headers[place]!r} is absurd {unit}",
            row,
            columns[place],
        )

    values, gaps = values[order], int(np.isnan(values).sum())
    for column in values.T:
        known = ~np.isnan(column)
        column[~known] = np.interp(times.values[~known], times.values[known], column[known])
    notes = [
        _describe(series, len(order)),
        times.note,
        gaps and f"empty cells filled from their neighbours: {gaps}",
    ]
    return Profile(path.name, times, series, values, [f"{path.name}: {note}" for note in notes if note])


def _sort_columns(sheet: Sheet) -> tuple[dict[str, Column], list[Column]]:
    """The columns that tell the time, by their roles, and those that hold values."""
    times: dict[str, Column] = {}
    values: list[Column] = []
    for column in sheet.columns:
        if _REMARK.fullmatch(column.header) or all(map(WEEKDAY.fullmatch, column.cells)):
            continue
        # Times come first, so that a value spoilt into a date is refused as a value.
        role = None if values and not column.header[:1].isalpha() else time_role(column)
        if role is None:
            values.append(column)
        elif role in times:
            if not _END.search(column.header):  # an interval stands for its start
                raise sheet.error(
                    f"both {times[role].header!r} and {column.header!r} give the {role}; keep one"
                )
        else:
            times[role] = column
    if not values:
        raise sheet.error("there is no column of values; add one such as 'load' or 'area 1'")
    return times, values


def _rising_order(sheet: Sheet, times: Times) -> NDArray[np.intp]:
    steps, order = np.diff(times.values), np.arange(len(times.values))
    if len(steps) and (steps < 0).all():
        return order[::-1]
    if (steps <= 0).any():
        row = int(np.argmax(steps <= 0)) + 1
        raise sheet.error(
            f"this row is not later than line {sheet.lines[row - 1]}; sort the rows by time, and where "
            "clocks go back in autumn give times in UTC or with their offset",
            row,
        )
    return order


def _require_values(
    sheet: Sheet, columns: list[Column], targets: list[Target], values: NDArray[np.float64]
) -> None:
    seen: dict[tuple[str, str, bytes], str] = {}
    for column, target, numbers in zip(columns, targets, values.T, strict=True):
        key = target.quantity, target.label, target.rows.tobytes()
        if key in seen:
            raise sheet.error(f"columns {seen[key]!r} and {column.header!r} both drive {target.label}")
        seen[key] = column.header
        if np.isnan(numbers).all():
            raise sheet.error(f"column {column.header!r} has no values")


def _describe(series: list[Series], rows: int) -> str:
    groups: dict[str, list[str]] = {}
    for one in series:
        what = "load" if one.target.quantity == "load" else "available power"
        groups.setdefault(f"{what} {'in MW' if one.in_mw else 'as a factor'}", []).append(one.target.label)
    parts = [
        f"{what} for {', '.join(labels[:4])}" + (f" and {len(labels) - 4} more" if len(labels) > 4 else "")
        for what, labels in groups.items()
    ]
    return f"{rows:,} row{'s' * (rows > 1)}; {'; '.join(parts)}"
