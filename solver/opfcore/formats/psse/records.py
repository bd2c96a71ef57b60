"""Splits a RAW file into sections of records. A section ends at a record that starts with 0."""

import math
import re
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

from opfcore.errors import CaseError
from opfcore.formats import size_limits
from opfcore.formats.assembly import LARGEST, ElementError
from opfcore.formats.psse import layout

MAX_LINES = 10_000_000  # a file with every kind of element at its limit has fewer
MAX_LINE_LENGTH = 10_000  # twenty times the longest record

# A quote within a name is doubled, or is left as it is and then known by what follows it.
_QUOTED = r"""'(?:[^']|''){0,200}+'(?![^\s,/])|'[^,]{0,80}?'(?=\s{0,80}(?:[,/]|$))|'[^']*'|"[^"]*["]"""
# Commas or blanks part the fields, an empty one takes its default, and a slash starts a comment.
_FIELD = re.compile(rf"\s*+(?:/.*|({_QUOTED}|[^\s,/]+)\s*,?|,)")
_NO_PLACES: Mapping[str, int] = {}
_COUNTED_AS = {
    "bus": "buses",
    "generator": "generators",
    **dict.fromkeys(("branch", "switching device", "transformer"), "branches"),
}
_REVISION_IN_COMMENT = re.compile(r"(?:PSS\S{0,5}?E|RAWD?|REV\w*)[- ]*(\d\d)\b", re.IGNORECASE)
_LIMITS = ("PT", "PB", "QT", "QB", "RATE", "RATE2", "RATE3", "MAXQ", "MINQ", "SHMX")  # may be of any size
_LARGEST_WHOLE = 10**15


@dataclass(slots=True)
class RawLine:
    """One line of the file. Its fields are parted only when they are needed, after all lines are counted."""

    line: int
    content: str
    places: Mapping[str, int]
    _values: list[str] | None = None

    @property
    def values(self) -> list[str]:
        if self._values is None:
            self._values = _FIELD.findall(self.content.rstrip())
        return self._values

    @property
    def head(self) -> str:
        """The first field."""
        return ((match := _FIELD.match(self.content)) and match[1]) or ""

    def text(self, name: str) -> str:
        values = self.values
        value = values[at] if (at := self.places.get(name, len(values))) < len(values) else ""
        if value[:1] in ("'", '"'):
            return value[1:].removesuffix(value[0]).replace("''", "'").strip()
        return value

    def number(self, name: str, default: float | None = 0.0) -> float:
        if text := self.text(name):
            return to_number(text, name)
        if default is None:
            raise ElementError(f"has no {name}")
        return default

    def positive(self, name: str, default: float | None = None) -> float:
        if (value := self.number(name, default)) <= 0:
            raise ElementError(f"has {name} {value:g}; it must be above zero")
        return value

    def whole(self, name: str, default: int | None = 0) -> int:
        value = self.number(name, default)
        if value % 1 or abs(value) > _LARGEST_WHOLE:
            raise ElementError(f"has {name} {value:g}, which is not a whole number")
        return int(value)

    def choice(self, name: str, default: int, allowed: range) -> int:
        if (value := self.whole(name, default)) not in allowed:
            raise ElementError(f"has {name} {value}; it must be from {allowed[0]} to {allowed[-1]}")
        return value

    def identity(self) -> str:
        """As PSS/E names an element: its buses, and its identifier in quotes."""
        if "LABEL" in self.places:
            return repr(self.text("LABEL"))
        buses = "-".join(bus for name in "IJK" if (bus := self.text(name).lstrip("-")) not in ("", "0"))
        suffix = self.text("ID") or self.text("CKT")
        return f"{buses} {suffix!r}" if suffix else buses


@dataclass
class RawFile:
    base_mva: float
    sections: dict[str, list[list[RawLine]]]  # an element may take several records
    warnings: list[str]
    jumper_x_pu: float = 1e-4  # THRSHZ: a line with no resistance and at most this reactance joins its buses


def to_number(text: str, name: str) -> float:
    try:
        value = float(text)
    except ValueError:
        is_fortran = re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)[dD][-+]?\d+", text)
        value = float(text.lower().replace("d", "e")) if is_fortran else math.nan
    if not math.isfinite(value):
        raise ElementError(f"has {name} {text[:20]!r}, which is not a number")
    if abs(value) > LARGEST and name not in _LIMITS:
        raise ElementError(f"has {name} {text[:20]}, which is out of range")
    return value if abs(value) > 1 / LARGEST else 0.0


def split(text: str, source: str) -> RawFile:
    splitter = _Splitter(text, source)
    try:
        return splitter.file()
    except ElementError as error:
        raise CaseError(f"{source}, line {splitter.line}: the file {error}") from None


class _Splitter:
    def __init__(self, text: str, source: str) -> None:
        if text.count("\n") > MAX_LINES:
            raise CaseError(f"{source} has more lines than the limit of {MAX_LINES:,}")
        lines = enumerate(text.split("\n"), 1)
        self.lines = (item for item in lines if not item[1].lstrip().startswith("@!"))
        self.source, self.line, self.revision = source, 1, 0
        self.counts: Counter[str] = Counter()
        self.is_change_case = False
        self.places: dict[str, dict[str, int]] = {}
        self.ahead: RawLine | None = None
        self.warnings: list[str] = []

    def file(self) -> RawFile:
        file = RawFile(self.header(), {}, self.warnings)
        self.places = layout.fields(self.revision)
        self.solver_settings(file)
        order = layout.sections(self.revision)
        for section in order:
            first = self.peek()
            if first is None and "transformer" not in file.sections:
                raise ElementError(f"ends before its {section} data")
            if first is None and "switched shunt" not in file.sections:
                file.warnings.append(f"the file ends without a Q before its {section} data; is it cut short?")
            if first is None or _is_quit(first):
                break
            if section == "substation" and not _is_end(first):
                file.warnings.append("substation data is ignored: the bus and branch data give the topology")
                break
            if section == "GNE device" and not _is_end(first):
                raise ElementError("has a GNE device, which cannot be represented")
            file.sections[section] = list(self.elements(section))
            if section == "bus" and self.is_change_case:
                self.require_whole_network(file.sections[section])
        return file

    def require_whole_network(self, buses: list[list[RawLine]]) -> None:
        """Some programs write IC 1 on a whole case. One that only adds to another has no swing bus."""
        if not any(bus.text("IDE") == "3" for (bus,) in buses):
            self.line = 1
            raise ElementError("holds changes to another case (IC is not 0), and not a whole network")
        self.warnings.append(
            "IC is not 0, which marks changes to another case; it is read as a whole network"
        )

    def header(self) -> float:
        self.line, text = next((item for item in self.lines if item[1].strip()), (1, ""))
        _require_short(text)
        header = RawLine(self.line, text, {"IC": 0, "SBASE": 1, "REV": 2})
        self.is_change_case = header.whole("IC") != 0
        titles = [next(self.lines, (0, ""))[1] for _ in range(2)]
        stated = _REVISION_IN_COMMENT.search(" ".join([text, *titles]))
        self.revision = header.whole("REV") or (int(stated[1]) if stated else 0)
        if not self.revision:
            # The header has no place for a revision before 31.
            if not _is_early_bus(self.peek()):
                self.line = header.line
                raise ElementError("does not state its revision; write that as the third field of this line")
            self.revision = 30
            self.warnings.append("the file does not state its revision, and is read as 29 or 30")
        if self.revision not in layout.REVISIONS:
            known = f"{layout.REVISIONS[0]} to {layout.REVISIONS[-1]}"
            raise ElementError(f"has revision {self.revision}; save it as one from {known}")
        return header.positive("SBASE", 100.0)

    def solver_settings(self, file: RawFile) -> None:
        first = self.peek()
        if self.revision >= 34 and first and (_is_end(first) or first.head[:1].isalpha()):
            for (record,) in self.elements("system-wide"):
                if threshold := re.search(r"THRSHZ *= *([^\s,/]+)", record.content):
                    file.jumper_x_pu = to_number(threshold[1], "THRSHZ")

    def peek(self) -> RawLine | None:
        while self.ahead is None and (item := next(self.lines, None)):
            if item[1].lstrip()[:1] not in ("", "/"):
                self.line, self.ahead = item[0], RawLine(*item, _NO_PLACES)
                _require_short(item[1])
        return self.ahead

    def take(self, kind: str) -> RawLine:
        if (record := self.peek()) is None:
            raise ElementError(f"ends in the middle of its {kind} data")
        self.ahead, record.places = None, self.places.get(kind, record.places)
        return record

    def elements(self, section: str) -> Iterator[list[RawLine]]:
        noun = _COUNTED_AS.get(section, f"{section} records")
        least_limit = min(size_limits.MAX_BUSES, size_limits.MAX_ELEMENTS)
        while not _is_quit(self.peek()) and not _is_end(first := self.take(section)):
            self.counts[noun] += 1
            if self.counts[noun] > least_limit:
                size_limits.require_counts(self.source, **{noun: self.counts[noun]})
            yield [first, *self.further(section, first)]

    def further(self, section: str, first: RawLine) -> Iterator[RawLine]:
        """The records after the first that belong to the same element."""
        if section == "transformer":
            yield self.take("impedances")
            yield from (self.take("winding") for _ in range(2 if first.text("K") in ("", "0") else 3))
        elif section == "two-terminal DC line":
            yield from (self.take("bridge") for _ in range(2))
        elif section == "VSC DC line":
            yield from (self.take("converter") for _ in range(2))
        elif section == "multi-terminal DC line":
            for _ in range(sum(map(first.whole, ("NCONV", "NDCBS", "NDCLN")))):
                self.take(section)
        elif section == "impedance correction":
            first.values[1:] = self.correction_points(first)
        elif section == "switched shunt" and self.revision == 30 and _is_quoted(first, 5):
            # Only here do the two differ: 30 has RMPCT in that place.
            first.places = layout.fields(29)[section]

    def correction_points(self, first: RawLine) -> list[str]:
        """Three values a point: the position, and the factor's real and imaginary parts."""
        values = [value for value in first.values[1:] if value]
        if self.revision < 34:
            return [value for pair in zip(values[::2], values[1::2], strict=False) for value in (*pair, "0")]
        # Six points fill a record, and the table goes on in the next until a point of zeros.
        while len(values) % 18 == 0 and any(to_number(value, "a factor") for value in values[-3:]):
            values += [value for value in self.take("impedance correction").values if value]
        return values


def _require_short(line: str) -> None:
    if len(line.rstrip()) > MAX_LINE_LENGTH:
        raise ElementError(f"has a line longer than the limit of {MAX_LINE_LENGTH:,} characters")


def _is_early_bus(record: RawLine | None) -> bool:
    """Before revision 31, a bus has 11 fields, and the last is its owner's number."""
    values = [value for value in record.values if value] if record else []
    return len(values) == 11 and values[-1].isdecimal()


def _is_quoted(record: RawLine, place: int) -> bool:
    return place < len(record.values) and record.values[place].startswith(("'", '"'))


def _is_end(record: RawLine) -> bool:
    return record.content.lstrip()[0] == "0" and record.head == "0"


def _is_quit(record: RawLine | None) -> bool:
    return record is not None and record.content.lstrip()[0] in "Qq" and record.head in ("Q", "q")
