"""Dates and times of day in any common spelling, as seconds."""

import re
from datetime import UTC, datetime

import numpy as np
from dateutil import parser
from numpy.typing import NDArray

from opfd.csvfile.sheet import Sheet

DAY_S = 86_400.0
SHORTEST_MONTH_S = 28 * DAY_S

_CLOCK = re.compile(r"(\d{1,4}):([0-5]\d)(?::([0-5]\d(?:[.,]\d+)?))? ?([ap]m)?", re.IGNORECASE)
_NUMERIC_DATE = re.compile(r"(?<!\d)(\d{1,2})([./-]) ?(\d{1,2})\2 ?(\d{4}|\d{2})(?!\d)")
_END_OF_DAY = re.compile(r"(?<=[ T])24(?=:00(?::00)?(?![:\d]))")
# Spreadsheets write dates without a year for the eye only; a leap year lets 29 February through.
_DEFAULTS = datetime(2000, 1, 1)


def clock_seconds(cell: str) -> float | None:
    """Seconds since midnight, for a cell such as '6:30', '18:30:00' or '6:30 PM'."""
    match = _CLOCK.fullmatch(cell)
    if not match:
        return None
    hours = int(match[1])
    if match[4]:
        hours = hours % 12 + (12 if match[4].lower() == "pm" else 0)
    return hours * 3600 + int(match[2]) * 60 + float((match[3] or "0").replace(",", "."))


def read_dates(
    sheet: Sheet, cells: list[str], order: str | None, within_day: NDArray[np.float64]
) -> NDArray[np.float64]:
    """Unix seconds. Day and month are told apart by `order`, or else by which reading makes sense."""
    numeric = _NUMERIC_DATE.search(cells[0])
    if order or not numeric or numeric[2] == ".":
        return _read(sheet, cells, order or "dmy") + within_day
    readings, refusal = [], None
    for candidate in ("dmy", "mdy"):
        try:
            readings.append(_read(sheet, cells, candidate) + within_day)
        except ValueError as error:
            refusal = refusal or error
    if not readings:
        assert refusal
        raise refusal
    gaps = [np.abs(np.diff(reading)).max(initial=0) for reading in readings]
    if len(readings) == 1 or np.ptp(readings[0] - readings[1]) == 0:
        return readings[0]
    # Rows that are minutes apart do not leap a month at midnight.
    if min(gaps) < DAY_S and max(gaps) >= SHORTEST_MONTH_S - DAY_S:
        return readings[int(np.argmin(gaps))]
    raise sheet.error(
        f"{cells[0]!r} can have the day or the month first, and no later date tells which; write dates as "
        '2024-01-31, or set date_order = "dmy" or "mdy" in the scenario\'s [[profile]]',
        0,
    )


def _read(sheet: Sheet, cells: list[str], order: str) -> NDArray[np.float64]:
    seconds = np.empty(len(cells))
    for row, cell in enumerate(cells):
        try:
            seconds[row] = _moment(cell, order)
        except (ValueError, ArithmeticError):
            raise sheet.error(
                f"{cell!r} is not a date or a time; write it as 2024-01-31 18:30", row
            ) from None
    return seconds


def _moment(cell: str, order: str) -> float:
    def to_iso(date: re.Match[str]) -> str:
        day, month = (date[1], date[3]) if order == "dmy" else (date[3], date[1])
        year = date[4] if len(date[4]) == 4 else parser.parserinfo().convertyear(int(date[4]))
        if not 1 <= int(month) <= 12:
            raise ValueError(cell)
        return f"{year}-{month:0>2}-{day:0>2}"

    text, midnights = _END_OF_DAY.subn("00", _NUMERIC_DATE.sub(to_iso, cell, count=1))
    try:
        moment = datetime.fromisoformat(text)
    except ValueError:
        # The general parser would make a date of a bare number, and swap an impossible month and day.
        if not re.search(r"\d\D+\d", text) or re.match(r"\d{4}\D(1[3-9]|[2-9]\d)\D", text):
            raise
        moment = parser.parse(text, default=_DEFAULTS, tzinfos=_zone)
    # A time without a zone is taken as it stands, whatever this machine's own zone is.
    return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp() + midnights * DAY_S


def _zone(name: str | None, offset_s: int | None) -> int:
    return offset_s or 0
