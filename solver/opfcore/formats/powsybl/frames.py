"""The one place that calls pypowsybl. Its data frames come out as rows, in kV, MW, ohms and siemens."""

import io
import logging
import math
import re
import warnings
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from types import SimpleNamespace
from typing import Any

from opfcore.errors import CaseError
from opfcore.formats.powsybl.cgmes_sets import lacks_a_file
from opfcore.formats.powsybl.sources import zipped

Row = Any  # has a frame's columns as attributes, and `name`, which is unique in its frame

_UNLIMITED = 1e10  # files write the largest float for a limit that does not exist
_MAX_REMARKS = 10  # kinds of pypowsybl's own warnings that are passed on
_MAX_REMARK_LENGTH = 300
_HARMLESS = re.compile(
    r"Location of boundaries|'opf' extra|PSS/E Validation warnings|default region|.* has both Ratio and Phase"
    r"|Ignored operation, the local target"
)
# A RAWX file's substations would cost its buses their numbers.
OPTIONS = {"psse.import.ignore-node-breaker-topology": "true"}
_JAVA_NAME = re.compile(r"\b(?:[a-z]\w*\.)+[A-Z][\w$]*(?:Exception|Error)\b:? *")


class Frames:
    def __init__(self, network: Any, source: str) -> None:
        self._network, self._source = network, source
        self.is_rawx = network.source_format == "PSS/E"
        self.marks_on_load = network.source_format not in ("PSS/E", "UCTE")  # which tap changers are
        self.warnings: list[str] = []
        self.names_by_id: dict[str, str] = {}

    def counts(self) -> Counter[str]:
        """How many elements there are of each of pypowsybl's types."""
        return Counter(self._network.get_identifiables()["type"])

    def rows(self, table: str) -> list[Row]:
        with _calling(self._source):
            return self._rows(getattr(self._network, f"get_{table}")(all_attributes=True))

    def by_id(self, table: str) -> dict[str, Row]:
        return {row.id: row for row in self.rows(table)}

    def grouped(self, table: str, key: str = "id") -> dict[str, list[Row]]:
        groups = defaultdict(list)
        for row in self.rows(table):
            groups[getattr(row, key)].append(row)
        return groups

    def extension(self, name: str) -> dict[str, Row]:
        with _calling(self._source):
            frame = self._network.get_extensions(name)
        return dict(zip(frame.index, self._rows(frame), strict=True))

    def retain(self, switches: list[str]) -> None:
        """The bus-breaker view then has a bus at each side of these switches."""
        with _calling(self._source):
            self._network.update_switches(id=switches, retained=[True] * len(switches))

    def as_xiidm(self) -> str:
        """It shows what no frame does."""
        with _calling(self._source):
            return self._network.save_to_string("XIIDM")

    def _rows(self, frame: Any) -> list[Row]:
        frame = frame.loc[:, ~frame.columns.isin(frame.index.names)].reset_index()
        columns = {name: frame[name].tolist() for name in frame.columns if "." not in name}
        if "id" in columns and "name" in columns:
            uses = Counter(name.strip() for name in columns["name"])
            uses.update(key for key, name in zip(columns["id"], columns["name"], strict=True) if key != name)
            columns["name"] = [
                name.strip() if name.strip() and uses[name.strip()] == 1 else key
                for key, name in zip(columns["id"], columns["name"], strict=True)
            ]
            if self.is_rawx:  # pypowsybl keeps the quotes of JSON's strings
                columns["name"] = [name.replace('"', "").strip() for name in columns["name"]]
            pairs = zip(columns["id"], columns["name"], strict=True)
            self.names_by_id.update((key, name) for key, name in pairs if key != name)
        rows = zip(*columns.values(), strict=True)
        return [SimpleNamespace(**dict(zip(columns, values, strict=True))) for values in rows]


def load(files: Mapping[str, bytes], source: str) -> Frames:
    is_incomplete = lacks_a_file(data[:100_000] for name, data in files.items() if name.endswith(".xml"))
    lack = "the CGMES set depends on a file that is not with it, such as the boundary (EQ_BD, TP_BD)"
    with _calling(source, f"; {lack}" if is_incomplete else "") as remarks:
        try:
            import pypowsybl
        except ImportError:
            raise CaseError(
                f"{source}: CGMES, UCTE, XIIDM and RAWX files are read by pypowsybl; "
                'install it with: pip install "opfd[powsybl]"'
            ) from None
        frames = Frames(pypowsybl.network.load_from_binary_buffer(io.BytesIO(zipped(files)), OPTIONS), source)
    frames.warnings += [lack] * is_incomplete + _summary(remarks)
    return frames


def limit(value: float, missing: float) -> float:
    return (
        missing if math.isnan(value) else math.copysign(math.inf, value) if abs(value) > _UNLIMITED else value
    )


def given(value: float, otherwise: float = 0.0) -> float:
    return otherwise if math.isnan(value) else value


@contextmanager
def _calling(source: str, advice: str = "") -> Iterator[list[str]]:
    """Collects what pypowsybl would log, Java's traces among it, and turns its failure into one line."""
    remarks: list[str] = []

    def collect(record: logging.LogRecord) -> bool:
        remarks.append(record.getMessage())
        return False

    logger = logging.getLogger("powsybl")
    level = logger.level
    logger.setLevel(logging.WARNING)
    logger.addFilter(collect)
    try:
        with warnings.catch_warnings(action="ignore", category=DeprecationWarning):  # of unused columns
            yield remarks
    except Exception as error:
        if type(error).__name__ != "PyPowsyblError" and not isinstance(error, UnicodeError):
            raise
        cause = _plain(str(error)).rstrip(".")
        if not cause or "java." in cause or "com.powsybl" in cause or "Cannot invoke" in cause:
            cause = "it is damaged, or lacks something that its format requires"
        raise CaseError(f"{source} cannot be read by pypowsybl: {cause}{advice}") from None
    finally:
        logger.removeFilter(collect)
        logger.setLevel(level)


def _plain(message: str) -> str:
    text = _JAVA_NAME.sub("", message.partition("\n\tat ")[0])
    return " ".join(text.split())[:_MAX_REMARK_LENGTH]


def _summary(remarks: list[str]) -> list[str]:
    """Remarks that differ only in their ids and numbers are one kind."""
    kinds = defaultdict(list)
    for remark in map(_plain, remarks):
        if not _HARMLESS.match(remark):
            kinds[tuple(word for word in remark.split() if word.isalpha() and word.islower())].append(remark)
    lines = [
        f"pypowsybl: {alike[0]}" + (f" (and {len(alike) - 1:,} like it)" if alike[1:] else "")
        for alike in kinds.values()
    ]
    more = len(lines) - _MAX_REMARKS
    return lines[:_MAX_REMARKS] + [f"pypowsybl has {more:,} more kinds of warning"] * (more > 0)
