"""Finds the files of a case that pypowsybl reads: in a folder, in archives, or beside a given one."""

import bz2
import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from itertools import islice
from pathlib import Path, PurePosixPath
from typing import Any

from opfcore.errors import CaseError, InputError
from opfcore.formats.draft import some
from opfcore.formats.files import MAX_CASE_BYTES, MEGABYTE, read_bytes
from opfcore.formats.powsybl import cgmes_sets
from opfcore.formats.size_limits import require_counts

MAX_UNPACKED_BYTES = 500 * MEGABYTE  # of all files together, at every depth
MAX_FILES = 1000
MAX_DEPTH = 3  # of archives within archives
_HEAD_BYTES = 32_768  # enough for a CGMES header

_ZIP = b"PK\x03\x04"
_STREAMS: dict[bytes, Callable[[io.BytesIO], Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ": lzma.open,
}
_DAMAGED = (zipfile.BadZipFile, zlib.error, lzma.LZMAError, OSError, EOFError, ValueError, RuntimeError)
_PACKED = (".zip", ".gz", ".bz2", ".xz", ".zst")
_FORMS = {".uct": "uct", ".ucte": "uct", ".rawx": "rawx", ".xiidm": "xiidm", ".iidm": "xiidm"}
_FORMS |= {".jiidm": "jiidm", ".biidm": "biidm"}
_SIGNATURES = {
    "xiidm": re.compile(rb"<(?:\w+:)?network\s[^>]*/schema/iidm/"),
    "cgmes": re.compile(rb"<rdf:RDF\b[^>]*iec\.ch/TC57"),
    "jiidm": re.compile(rb'\A\W*\{\s*"version"\s*:(?s:.*?)"caseDate"'),
    "rawx": re.compile(rb'\A\W*\{(?s:.*?)"network"\s*:\s*\{\s*"caseid"'),
    "uct": re.compile(rb"\A\W*##[CN]\b"),
}
# What starts an element in the XML forms, whose parser takes many times the file's size in memory.
_TAGS = {
    "buses": re.compile(rb"<\w+:(?:bus id|TopologicalNode rdf:ID)="),
    "generators": re.compile(rb"<\w+:(?:generator id|SynchronousMachine rdf:ID)="),
    "branches": re.compile(rb"<\w+:(?:line id|switch id|(?:ACLineSegment|Breaker|Disconnector) rdf:ID)="),
}


def form_of(name: str, content: bytes) -> str | None:
    head = content[:_HEAD_BYTES]
    found = next((form for form, signature in _SIGNATURES.items() if signature.search(head)), None)
    return found or _FORMS.get(PurePosixPath(name).suffix.lower())


def is_for_pypowsybl(path: Path, content: bytes) -> bool:
    if path.suffix.lower() in (".m", ".mat", ".raw"):
        return False
    is_packed = content.startswith((_ZIP, *_STREAMS))
    return is_packed or path.suffix.lower() in (*_PACKED, ".xml") or form_of(path.name, content) is not None


def gather(path: Path, content: bytes | None) -> dict[str, bytes]:
    """The files of one case, each under a name that tells pypowsybl its form. A folder has no content."""
    unpacker = _Unpacker(str(path))
    if content is None:
        found = [file for member in _listing(path) for file in unpacker.read(member)]
    else:
        found = list(unpacker.unpack(path.name, content))
    forms = [(name, data, form) for name, data in dict.fromkeys(found) if (form := form_of(name, data))]
    if not forms:
        raise CaseError(
            f"cannot read {path}: it holds no CGMES, UCTE, XIIDM or RAWX; "
            "a case in any other format must be one file, and unpacked"
        )
    if all(form == "cgmes" for _, _, form in forms):
        parts = [(name, data) for name, data, _ in forms]
        if content is not None and len(parts) == 1:
            others = {file: _head(file) for file in _listing(path.parent) if file.name != path.name}
            for file in cgmes_sets.companions(path, parts[0][1][:_HEAD_BYTES], others):
                parts += unpacker.read(file)
        parts = list({data: (name, data) for name, data in parts}.values())  # a file beside its own zip
        cgmes_sets.require_one_state(str(path), [(name, data[:_HEAD_BYTES]) for name, data in parts])
        files = {f"{k}_{PurePosixPath(name).stem}.xml": data for k, (name, data) in enumerate(parts, 1)}
    elif len(forms) == 1:
        files = {f"case.{forms[0][2]}": forms[0][1]}
    else:
        raise CaseError(f"{path} holds several cases, so give one of them: {some([one[0] for one in forms])}")
    if any(b"<!ENTITY" in data for data in files.values()):
        raise CaseError(f"{path} declares XML entities, which are not expanded")
    counts = {
        noun: sum(1 for data in files.values() for _ in tag.finditer(data)) for noun, tag in _TAGS.items()
    }
    require_counts(str(path), **counts)
    return files


def zipped(files: Mapping[str, bytes]) -> bytes:
    """The same files always give the same bytes."""
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name, data in files.items():
            archive.writestr(zipfile.ZipInfo(name), data, zipfile.ZIP_DEFLATED, compresslevel=1)
    return buffer.getvalue()


class _Unpacker:
    """Counts bytes as they come, since an archive may lie about its sizes."""

    def __init__(self, source: str) -> None:
        self._source, self._bytes_left, self._files_left = source, MAX_UNPACKED_BYTES, MAX_FILES

    def read(self, path: Path) -> Iterator[tuple[str, bytes]]:
        try:
            content = read_bytes(path, MAX_CASE_BYTES)
        except InputError as error:
            raise CaseError(str(error)) from None
        return self.unpack(path.name, self._take(io.BytesIO(content)))

    def unpack(self, name: str, content: bytes, depth: int = 0) -> Iterator[tuple[str, bytes]]:
        opener = next((opener for mark, opener in _STREAMS.items() if content.startswith(mark)), None)
        where = f"{self._source}: {name}" if depth or name != Path(self._source).name else self._source
        if name.lower().endswith(".zst"):
            raise CaseError(f"{where} is packed by Zstandard; unpack it, or use zip, gzip, bzip2 or xz")
        if not (opener or content.startswith(_ZIP) or name.lower().endswith(".zip")):
            yield name, content
            return
        if depth == MAX_DEPTH:
            raise CaseError(f"{self._source} has archives within archives beyond the limit of {MAX_DEPTH}")
        try:
            if opener:
                members = [(PurePosixPath(name).stem, self._take(opener(io.BytesIO(content))))]
            else:
                members = list(self._members(zipfile.ZipFile(io.BytesIO(content))))
        except CaseError:
            raise
        except _DAMAGED:
            raise CaseError(f"{where} cannot be unpacked: it is damaged, cut short or encrypted") from None
        for member in members:
            yield from self.unpack(*member, depth + 1)

    def _members(self, archive: zipfile.ZipFile) -> Iterator[tuple[str, bytes]]:
        for member in archive.infolist():
            name = PurePosixPath(member.filename.replace("\\", "/")).name
            if not (member.is_dir() or name.startswith(".")):  # macOS adds a hidden twin of each file
                self._require(member.file_size)
                yield name, self._take(archive.open(member))

    def _take(self, stream: Any) -> bytes:
        self._files_left -= 1
        if self._files_left < 0:
            raise CaseError(f"{self._source} has more files than the limit of {MAX_FILES:,}")
        content = io.BytesIO()
        while chunk := stream.read(MEGABYTE):
            self._require(len(chunk))
            self._bytes_left -= content.write(chunk)
        return content.getvalue()

    def _require(self, size: int) -> None:
        if size > self._bytes_left:
            limit = MAX_UNPACKED_BYTES / MEGABYTE
            raise CaseError(f"{self._source} unpacks to more than the limit of {limit:g} MB")


def _listing(folder: Path) -> list[Path]:
    """The files directly in it that could be part of a case."""
    endings = (*_PACKED, ".xml", *_FORMS)
    try:
        files = (file for file in folder.iterdir() if file.suffix.lower() in endings and file.is_file())
        found = sorted(islice((file for file in files if not file.name.startswith(".")), MAX_FILES + 1))
    except OSError as error:
        raise CaseError(f"cannot read {folder}: {(error.strerror or str(error)).lower()}") from None
    if len(found) > MAX_FILES:
        raise CaseError(f"{folder} has more files than the limit of {MAX_FILES:,}")
    return found


def _head(path: Path) -> bytes:
    """The start of an XML file, or of the only file in a zip. Nothing, for any other or an unreadable one."""
    with suppress(*_DAMAGED), path.open("rb") as file:
        if path.suffix.lower() == ".xml":
            return file.read(_HEAD_BYTES)
        if len(members := (archive := zipfile.ZipFile(file)).infolist()) == 1:
            return archive.open(members[0]).read(_HEAD_BYTES)
    return b""
