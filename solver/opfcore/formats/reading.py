"""From a path to a checked network: picks the reader, and puts file and line to what is wrong."""

import os
import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cache
from os import PathLike, fspath
from pathlib import Path
from typing import Any

import numpy as np

from opfcore.errors import CaseError, InputError
from opfcore.formats import powsybl
from opfcore.formats.draft import Draft, located, origin_of
from opfcore.formats.files import MAX_CASE_BYTES, decode, read_bytes
from opfcore.formats.matpower import from_tables
from opfcore.formats.oddities import dormant_contradictions, oddities
from opfcore.formats.pglib import PREFIX, find_pglib
from opfcore.formats.placeholders import without_placeholders
from opfcore.formats.powsybl import sources
from opfcore.formats.size_limits import require_counts
from opfcore.model.network import Network
from opfcore.model.network_checks import contradictions, is_connectable, refusal

_SUFFIXES = (".m", ".mat", ".raw", ".json")
_SIGNATURES = {
    ".json": re.compile(r"\A\s*\{"),
    ".m": re.compile(r"^[ \t]*(?:function\b|mpc\.\w+ *=)", re.MULTILINE),
    ".raw": re.compile(r"\A(?:@!.*\n)* *[01][ ,]+[0-9.]+"),
}


@dataclass(frozen=True)
class CaseReport:
    """All that is wrong with a case. With errors, the network is only fit to be looked at."""

    network: Network | None  # None if the file could not be parsed
    errors: tuple[str, ...]
    warnings: tuple[str, ...]


def read_case(case: str | PathLike[str]) -> Network:
    """Read a case in any format of docs/cases.md, or a PGLib case such as `pglib:case118_ieee`.

    Raises `CaseError`. What was changed or not carried over is in the network's `warnings`.
    """
    return _accepted(_review(_draft(fspath(case)), fspath(case)))


def check_case(case: str | PathLike[str]) -> CaseReport:
    """Read a case as `read_case` does, but return all its problems instead of raising."""
    try:
        return _review(_draft(fspath(case)), fspath(case))
    except CaseError as error:
        return CaseReport(None, tuple(str(error).split("\n")), ())


def case_content(case: str | PathLike[str]) -> bytes | None:
    """One file's content that reads as the case does: its own, or a zip of a folder or a CGMES set.

    None for a case that is known by name. Raises `InputError`.
    """
    if not (os.path.isfile(path := Path(case)) or os.path.isdir(path)):
        return None
    content = None if path.is_dir() else read_bytes(path, MAX_CASE_BYTES)
    if content is not None and not sources.is_for_pypowsybl(path, content):
        return content
    return sources.zipped(sources.gather(path, content))


def from_pypower(case: Mapping[str, Any], name: str = "case") -> Network:
    """A network from a PYPOWER case dictionary, which is copied and left as it is."""
    if not isinstance(case, Mapping):
        raise CaseError(f"a PYPOWER case is a dictionary, not a {type(case).__name__}")
    order = case.get("order")
    if isinstance(order, Mapping) and order.get("state") == "i":
        raise CaseError(f"{name} is in PYPOWER's internal numbering; pass it through int2ext first")
    return _accepted(_review(from_tables(case, name, name, {}), name))


def _draft(source: str) -> Draft:
    path = find_pglib(source) if source.startswith(PREFIX) else Path(source)
    suffix = path.suffix.lower()
    if suffix == ".py":
        raise CaseError(f"{source} is a program, which is never run; give its case to opfcore.from_pypower")
    if source and os.path.isdir(path):
        return powsybl.read(sources.gather(path, None), source, path.resolve().name)
    try:
        content = read_bytes(path if source.startswith(PREFIX) else source, MAX_CASE_BYTES)
        if content and sources.is_for_pypowsybl(path, content):
            return powsybl.read(sources.gather(path, content), source, path.stem)
        if suffix == ".mat" or (suffix not in _SUFFIXES and content.startswith(b"MATLAB ")):
            from opfcore.formats import matfile

            return from_tables(matfile.load(content, source), source, path.stem, {})
        text, is_guessed = decode(content, source)
    except InputError as error:
        raise CaseError(str(error)) from None
    del content
    if not text or text.isspace():
        raise CaseError(f"{source} is empty")
    if suffix not in _SUFFIXES:
        suffix = next((kind for kind, signature in _SIGNATURES.items() if signature.search(text)), "")
    draft = _parse(text, suffix, source, path.stem)
    return _doubting_names(draft) if is_guessed else draft


def _doubting_names(draft: Draft) -> Draft:
    """A wrong guess at the code page can spoil nothing but names."""
    network = draft.network
    names = (name for table in (network.buses, network.gens, network.branches) for name in table.name or ())
    if (doubtful := next((name for name in names if not name.isascii()), None)) is None:
        return draft
    warning = f"names such as {doubtful!r} are read as Windows-1252; if that is wrong, save the file as UTF-8"
    return replace(draft, network=replace(network, warnings=(*network.warnings, warning)))


def _parse(text: str, suffix: str, source: str, name: str) -> Draft:
    """Each parser is imported when it is needed, which keeps start-up quick."""
    if suffix == ".m":
        from opfcore.formats import matlab

        case, lines = matlab.run(text, source)
        return from_tables(case, source, name, lines)
    if suffix == ".raw":
        from opfcore.formats import psse

        return psse.read(text, source, name)
    if suffix == ".json":
        from opfcore.formats import pandapower

        return pandapower.read(text, source, name)
    raise CaseError(
        f"{source} is not MATPOWER (.m, .mat), PSS/E (.raw, .rawx), pandapower (.json), CGMES, UCTE or XIIDM"
    )


@np.errstate(all="ignore")  # the checks name whatever is not finite
def _review(draft: Draft, source: str) -> CaseReport:
    network = without_placeholders(draft.network)
    # Only now are the buses and branches counted that a file implies, such as star points.
    require_counts(
        source, buses=len(network.buses), generators=len(network.gens), branches=len(network.branches)
    )
    lines = cache(lambda table: draft.lines[table]() if table in draft.lines else ())

    findings = dict.fromkeys([*draft.errors, *contradictions(network)])
    found = [(item.origin or origin_of(lines(item.table), item.row), item.text) for item in findings]
    found.sort(key=lambda item: item[0] if isinstance(item[0], int) else 0)
    errors = tuple(located(source, origin, text) for origin, text in found)
    warnings = list(network.warnings)
    if not errors:
        warnings += [*oddities(network), *dormant_contradictions(network)]
    elif is_connectable(network):
        warnings += oddities(replace(network, interfaces=()))
    return CaseReport(replace(network, warnings=tuple(warnings)), errors, tuple(warnings))


def _accepted(report: CaseReport) -> Network:
    if report.errors or report.network is None:
        raise refusal(report.errors)
    return report.network
