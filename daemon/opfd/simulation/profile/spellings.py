"""Rewrites the ways in which locales and exporters spell a time into the few that `dates` reads."""

import re
from collections.abc import Callable

_MONTHS = {
    "Jan": "januar jänner janvier janv enero ene",
    "Feb": "februar février févr febrero",
    "Mar": "märz mär mrz mars marzo",
    "Apr": "avril avr abril abr",
    "May": "mai mayo",
    "Jun": "juni juin junio",
    "Jul": "juli juillet juil julio",
    "Aug": "août agosto ago",
    "Sep": "septembre septiembre",
    "Oct": "oktober okt octobre octubre",
    "Nov": "novembre noviembre",
    "Dec": "dezember dez décembre déc diciembre dic",
}
_ENGLISH = {name: month for month, names in _MONTHS.items() for name in names.split()}
_UNIT_S = {"h": 3600, "min": 60, "s": 1}


def _clock(seconds: int) -> str:
    return f"{seconds // 3600}:{seconds // 60 % 60:02}:{seconds % 60:02}"


# In this order: each rule may take what an earlier one wrote.
_REWRITES: list[tuple[str, str | Callable[[re.Match[str]], str]]] = [
    (r"^(\d{4})[年년] ?(\d\d?)[月월] ?(\d\d?)[日일]", r"\1-\2-\3"),
    (rf"(?<=\d)\.?[ -]({'|'.join(_ENGLISH)})\.?[ -]", lambda found: f" {_ENGLISH.get(found[1].lower())} "),
    (r"^(\d\d[a-z]{3}\d{4}):", r"\1 "),  # 31JAN2024:18:30:00
    (r"^(\d{4})(\d\d)(\d\d)(?=[ T]\d)", r"\1-\2-\3"),
    (r"^(\d{4}-\d\d-\d\d[ T]\d\d)(\d\d)(\d\d)?", lambda found: ":".join(filter(None, found.groups()))),
    (
        r"^(\d+[./-]\d+[./-]\d+\.?,? \d\d?)\.(\d\d)(?:\.(\d\d))?$",  # 31.1.2024 18.30
        lambda found: ":".join(filter(None, found.groups())),
    ),
    (r"\b(\d\d?) ?h ?(\d\d)$", r"\1:\2"),
    (r"(?<=\d) ?([ap])\. ?m\.?", r" \1m"),
    (r"^(\d\d?) ?([ap]m)$", r"\1:00 \2"),
    (r"(?<=:\d\d) uhr$", ""),
    # Only the hour between summer and winter matters, since a time with no zone is taken as it stands.
    (r"^(\S+ .*(?::\d\d|[ap]m)) \(?(?:[cew]est|mesz|bst|(?:[acemp]|a[ce])dt)\)?$", r"\1 +01:00"),
    (r"(?<=:\d\d| [ap]m) \(?(?:[cew]et|mez|(?:[acemp]|a[cew])st)\)?$", ""),
    (r"^(\d{1,3}) days?,? (\d\d?)(?=:)", lambda found: str(24 * int(found[1]) + int(found[2]))),
    (r"^(\d{1,6}) ?(h|min|s)$", lambda found: _clock(int(found[1]) * _UNIT_S[found[2].lower()])),
]
_RULES = [(re.compile(pattern, re.IGNORECASE | re.ASCII), rewrite) for pattern, rewrite in _REWRITES]
_PLAIN = re.compile(r"[\d.,]*|\d{4}-\d\d-\d\d[ T]\d\d:[\d:]+")
_RANGE = re.compile(r"(.*?\d:\d\d(?: ?[ap]m)?)( ?[-\u2013] ?)(.*\d:\d\d.*)", re.IGNORECASE)
_PACKED = re.compile(r"((?:19|20)\d\d)(0[1-9]|1[0-2])([0-2]\d|3[01])([01]\d|2[0-4])?([0-5]\d)?([0-5]\d)?")


def plain_time(cell: str) -> str:
    """A date or a time in a usual spelling. Anything else stays as it is."""
    if not _PLAIN.fullmatch(cell):
        for pattern, rewrite in _RULES:
            cell = pattern.sub(rewrite, cell, count=1)
    return cell


def plain_times(cells: list[str]) -> list[str]:
    """A column in a usual spelling. An interval such as '06:00-06:15' stands for its start."""
    ranges = [found for cell in cells if (found := _RANGE.fullmatch(cell))]
    if len(ranges) == len(cells):
        start, dash, _ = ranges[0].groups()
        # After a date, '-05:00' may be a zone's offset, of which a year has two, a whole hour apart.
        ends = {found[3] for found in ranges}
        is_offset = len(ends) <= 2 and len({end[-2:] for end in ends}) == 1
        if not (is_offset and dash in ("-", " -") and re.search(r"\d[ T]+\d", start)):
            cells = [found[1] for found in ranges]
    return [plain_time(cell) for cell in cells]


def unpacked_dates(cells: list[str]) -> list[str] | None:
    """The dates that numbers such as 202401311830 stand for, if all the cells are such."""
    dates = []
    for cell in cells:
        if not (found := _PACKED.fullmatch(cell)):
            return None
        year, month, day, *clock = found.groups("00")
        dates.append(f"{year}-{month}-{day}" + (f" {':'.join(clock)}" if found[4] else ""))
    return dates
