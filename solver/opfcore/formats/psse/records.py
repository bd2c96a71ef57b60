"""Splits a RAW file into sections of records. A section ends at a record that starts with 0."""

import math
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

from opfcore.errors import CaseError
from opfcore.formats.assembly import ElementError
from opfcore.formats.psse import layout

# Commas or blanks part the fields, an empty one takes its default, and a slash starts a comment.
_FIELD = re.compile(r"""\s*(?:/.*|('[^']*'|"[^"]*"|[^\s,/]+)\s*,?|,)""")
_REVISION_IN_COMMENT = re.compile(r"(?:PSS\S{0,5}?E|RAWD?|REV\w*)[- ]*(\d\d)\b", re.IGNORECASE)
_LARGEST_WHOLE = 10**15


@dataclass(slots=True)
class RawLine:
    """One line of the file."""

    line: int
    values: list[str]
    places: Mapping[str, int] = field(default_factory=dict)

    def text(self, name: str) -> str:
        at = self.places.get(name, len(self.values))
        return self.values[at].strip("'\"").strip() if at < len(self.values) else ""

    def number(self, name: str, default: float | None = 0.0) -> float:
        if text := self.text(name):
            return to_number(text, name)
        if default is None:
            raise ElementError(f"has no {name}")
        return default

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


@dataclass(frozen=True)
class RawFile:
    base_mva: float
    sections: dict[str, list[list[RawLine]]]  # an element may take several records
    warnings: list[str]


def to_number(text: str, name: str) -> float:
    try:
        value = float(text)
    except ValueError:
        is_fortran = re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)[dD][-+]?\d+", text)
        value = float(text.lower().replace("d", "e")) if is_fortran else math.nan
    if not math.isfinite(value):
        raise ElementError(f"has {name} {text[:20]!r}, which is not a number")
    return value


def split(text: str, source: str) -> RawFile:
    splitter = _Splitter(text)
    try:
        return splitter.file()
    except ElementError as error:
        raise CaseError(f"{source}, line {splitter.line}: the file {error}") from None


class _Splitter:
    def __init__(self, text: str) -> None:
        self.lines = (
            item for item in enumerate(text.split("\n"), 1) if not item[1].lstrip().startswith("@!")
        )
        self.line, self.revision = 1, 0
        self.places: dict[str, dict[str, int]] = {}
        self.ahead: RawLine | None = None
        self.warnings: list[str] = []

    def file(self) -> RawFile:
        file = RawFile(self.header(), {}, self.warnings)
        self.places = layout.fields(self.revision)
        self.skip_solver_settings()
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
        return file

    def header(self) -> float:
        self.line, text = next((item for item in self.lines if item[1].strip()), (1, ""))
        header = RawLine(self.line, _FIELD.findall(text), {"IC": 0, "SBASE": 1, "REV": 2})
        if header.whole("IC") != 0:
            raise ElementError("holds changes to another case (IC is not 0), and not a whole network")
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
        if (base_mva := header.number("SBASE", 100.0)) <= 0:
            raise ElementError(f"has SBASE {base_mva:g}; it must be above zero")
        return base_mva

    def skip_solver_settings(self) -> None:
        first = self.peek()
        if self.revision >= 34 and first and (_is_end(first) or first.values[0][:1].isalpha()):
            for _ in self.elements("system-wide"):
                pass

    def peek(self) -> RawLine | None:
        while self.ahead is None and (item := next(self.lines, None)):
            if any(values := _FIELD.findall(item[1])) or "," in item[1].partition("/")[0]:
                self.line, self.ahead = item[0], RawLine(item[0], values)
        return self.ahead

    def take(self, kind: str) -> RawLine:
        if (record := self.peek()) is None:
            raise ElementError(f"ends in the middle of its {kind} data")
        self.ahead, record.places = None, self.places.get(kind, record.places)
        return record

    def elements(self, section: str) -> Iterator[list[RawLine]]:
        while not (self.peek() and _is_quit(self.ahead)) and not _is_end(first := self.take(section)):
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
            first.places = layout.fields(29)[
                section
            ]  # only here do the two differ: 30 has RMPCT in that place

    def correction_points(self, first: RawLine) -> list[str]:
        """Three values a point: the position, and the factor's real and imaginary parts."""
        values = [value for value in first.values[1:] if value]
        if self.revision < 34:
            return [value for pair in zip(values[::2], values[1::2], strict=False) for value in (*pair, "0")]
        # Six points fill a record, and the table goes on in the next until a point of zeros.
        while len(values) % 18 == 0 and any(to_number(value, "a factor") for value in values[-3:]):
            values += [value for value in self.take("impedance correction").values if value]
        return values


def _is_early_bus(record: RawLine | None) -> bool:
    """Before revision 31, a bus has 11 fields, and the last is its owner's number."""
    values = [value for value in record.values if value] if record else []
    return len(values) == 11 and values[-1].isdecimal()


def _is_quoted(record: RawLine, place: int) -> bool:
    return place < len(record.values) and record.values[place].startswith(("'", '"'))


def _is_end(record: RawLine) -> bool:
    return record.values[0] == "0"


def _is_quit(record: RawLine | None) -> bool:
    return record is not None and record.values[0] in ("Q", "q")
