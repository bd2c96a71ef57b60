"""Finds the columns that say when each row holds, and reads them."""

import re
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from opfd.csvfile.numbers import MISSING, parse_number
from opfd.csvfile.sheet import Column, Sheet
from opfd.simulation.profile.dates import DAY_S, clock_seconds, read_dates
from opfd.simulation.profile.header import starts_like_a_number
from opfd.simulation.profile.spellings import plain_times, unpacked_dates

PERIODS_IN_A_DAY = (24, 48, 96, 144, 288, 1440)
SERIAL_DAYS = (20_000, 80_000)  # a spreadsheet's day numbers, from 1954 to 2119
SERIAL_OF_1970 = 25_569
LEAST_UNIX_MS = 1e11  # 1973 in milliseconds, and the year 5138 in seconds
LARGEST_TIME = 1e19  # Unix time in nanoseconds is less

_ROLES = {
    "tick": r"ticks?|steps?|index|row|time ?step",
    "year": r"year",
    "month": r"month",
    "day": r"days?|time d",
    "period": r"period|interval|settlement period",
    "hour": r"(?:time |t |elapsed )?(?:h|hr|hours?)|hour (?:ending|beginning|of day)|he",
    "minute": r"(?:time |t |elapsed )?(?:min|minutes?)",
    "second": r"(?:time |t |elapsed )?(?:s|sec|seconds?)",
    "millisecond": r"(?:time |t |elapsed |time ?stamp )?(?:ms|milliseconds?)",
    "time": r"t|(?:local |utc )?(?:time|date|date ?time|time ?stamp)(?: utc| local)?",
}
_UNIT_S = {"day": DAY_S, "hour": 3600.0, "minute": 60.0, "second": 1.0, "millisecond": 1e-3}
_ROW_NUMBER = re.compile(r"|#|n[or]\.?|id|unnamed: 0", re.IGNORECASE)

Floats = NDArray[np.float64]


class Times(NamedTuple):
    values: Floats  # seconds, or ticks when `in_ticks`
    in_ticks: bool = False
    dated: bool = False  # the seconds are Unix time
    note: str | None = None  # what had to be assumed


def time_role(column: Column) -> str | None:
    """The part that a column has in telling the time, by its cells or else by its header."""
    first = plain_times([next((cell for cell in column.cells if cell.lower() not in MISSING), "")])[0]
    if clock_seconds(first) is not None:
        return "clock"
    if (
        starts_like_a_number(first)
        and _number(first) is None
        and re.search(r"\d\D+\d+\D+\d|[a-z]{3}", first, re.I)
    ):
        return "date"
    if _ROW_NUMBER.fullmatch(column.header) and any(
        all(cell == str(row) for row, cell in enumerate(column.cells, start)) for start in (0, 1)
    ):
        return "row"
    words = " ".join(re.findall(r"[^\W_]+", column.header.lower()))
    return next((role for role, names in _ROLES.items() if re.fullmatch(names, words)), None)


def read_times(sheet: Sheet, columns: dict[str, Column], date_order: str | None) -> Times:
    """`columns` are by their roles. Without any, there is a row for each tick."""
    columns = dict(columns)
    if "time" in columns and "date" not in columns and (dates := unpacked_dates(columns["time"].cells)):
        columns["date"] = columns.pop("time")._replace(cells=dates)
    for role in columns.keys() & {"date", "clock"}:
        columns[role] = columns[role]._replace(cells=plain_times(columns[role].cells))
    numbers = {
        role: _numbers(sheet, column) for role, column in columns.items() if role not in ("date", "clock")
    }
    if "date" in columns or {"year", "month", "day"} & numbers.keys() >= {"month", "day"}:
        return _calendar(sheet, columns, numbers, date_order)
    if "time" in numbers and _are_serial_dates(columns["time"], numbers["time"]):
        within_day, note = _within_day(sheet, columns, numbers, several_days=True)
        # A serial number carries its seconds only to a spreadsheet's rounding.
        return Times(np.round((numbers["time"] - SERIAL_OF_1970) * DAY_S) + within_day, dated=True, note=note)
    if "clock" in columns or _UNIT_S.keys() & numbers.keys():
        seconds, note = _within_day(sheet, columns, numbers, several_days="day" in numbers)
        if "day" in numbers:
            return Times(seconds + numbers["day"] * DAY_S, note=note)
        # A clock that falls back by more than half a day has passed midnight.
        return Times(
            seconds + DAY_S * np.cumsum(np.diff(seconds, prepend=seconds[0]) < -DAY_S / 2), note=note
        )
    if "time" in numbers:
        return _bare_times(columns["time"], numbers["time"])
    counted = numbers.get("tick", numbers.get("period", np.arange(len(sheet.lines), dtype=float)))
    return Times(counted, in_ticks=True)


def _bare_times(column: Column, values: Floats) -> Times:
    if values.min() > LEAST_UNIX_MS:
        return Times(values / 1e3, note=f"{column.header!r} is read as milliseconds")
    # A time of day that has lost its format is a long fraction that comes to whole minutes.
    minutes = values * DAY_S / 60
    if np.abs(minutes - minutes.round()).max() < 0.01 and any(
        re.search(r"[.,]\d{5,}[1-9]", cell) for cell in column.cells
    ):
        return Times(minutes.round() * 60, note=f"{column.header!r} is read as fractions of a day")
    return Times(values, note=f"{column.header!r} is read as seconds; name it minutes, hours or tick if not")


def _calendar(
    sheet: Sheet, columns: dict[str, Column], numbers: dict[str, Floats], order: str | None
) -> Times:
    if "date" in columns:
        cells = list(columns["date"].cells)
        if "clock" in columns and any(":" in cell for cell in cells):
            raise sheet.error(
                f"both {columns['date'].header!r} and {columns['clock'].header!r} give the time of day"
            )
    else:
        years = numbers.get("year", np.full(len(sheet.lines), 2000))
        cells = [
            f"{year:04.0f}-{month:02.0f}-{day:02.0f}"
            for year, month, day in zip(years, numbers["month"], numbers["day"], strict=True)
        ]
    if any(":" in cell for cell in cells):
        within_day, note = np.zeros(len(cells)), None
    else:
        within_day, note = _within_day(sheet, columns, numbers, several_days=len(set(cells)) > 1)
    return Times(read_dates(sheet, cells, order, within_day), dated=True, note=note)


def _within_day(
    sheet: Sheet, columns: dict[str, Column], numbers: dict[str, Floats], several_days: bool
) -> tuple[Floats, str | None]:
    seconds = np.zeros(len(sheet.lines))
    if "clock" in columns:
        for row, cell in enumerate(columns["clock"].cells):
            if (value := clock_seconds(cell)) is None:
                raise sheet.error(f"{cell!r} is not a time of day, such as 18:30", row)
            seconds[row] = value
        return seconds, None
    if units := [role for role in ("hour", "minute", "second", "millisecond") if role in numbers]:
        return seconds + sum(numbers[role] * _UNIT_S[role] for role in units), None
    if "period" not in numbers:
        return seconds, None
    periods = numbers["period"] - min(numbers["period"].min(), 1)
    count = periods.max() + 1
    if several_days:
        return periods * DAY_S / count, None
    count = next((usual for usual in PERIODS_IN_A_DAY if usual >= count), count)
    note = f"a period is read as {DAY_S / 60 / count:g} min; give the time of day instead if not"
    return periods * DAY_S / count, note


def _are_serial_dates(column: Column, values: Floats) -> bool:
    in_range = SERIAL_DAYS[0] < values.min() and values.max() < SERIAL_DAYS[1]
    return bool(in_range and ("date" in column.header.lower() or np.any(values % 1)))


def _number(cell: str) -> float | None:
    """Times have no thousands, so a lone comma is a decimal mark."""
    marks = ".," if "." in cell else ",."
    value = next((value for mark in marks if (value := parse_number(cell, mark)) is not None), None)
    return value if value is not None and abs(value) < LARGEST_TIME else None


def _numbers(sheet: Sheet, column: Column) -> Floats:
    values = [_number(cell) for cell in column.cells]
    if None in values:
        row = values.index(None)
        raise sheet.error(f"{column.cells[row]!r} in column {column.header!r} is not a time or a number", row)
    return np.array(values, dtype=float)
