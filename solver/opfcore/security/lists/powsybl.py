"""Reads PowSyBl's JSON: a contingency list of type default, identifier or list, or bare contingencies."""

import json
import re
from bisect import bisect
from collections.abc import Iterator
from json.scanner import py_make_scanner  # type: ignore[attr-defined]
from typing import Any

import numpy as np

from opfcore.errors import InputError
from opfcore.model.names import MOST_LETTERS, NamedElement
from opfcore.security.lists.catalogue import Catalogue, Element
from opfcore.security.lists.entries import ListEntry

_KINDS: dict[str, NamedElement] = {
    **dict.fromkeys(("BRANCH", "LINE", "TIE_LINE", "DANGLING_LINE", "BOUNDARY_LINE", "SWITCH"), "branch"),
    **dict.fromkeys(("TWO_WINDINGS_TRANSFORMER", "THREE_WINDINGS_TRANSFORMER"), "branch"),
    **dict.fromkeys(("GENERATOR", "BATTERY", "STATIC_VAR_COMPENSATOR"), "gen"),
    **dict.fromkeys(("BUS", "BUSBAR_SECTION"), "bus"),
    "HVDC_LINE": "dc_line",
}
_ANY_KIND: tuple[NamedElement, ...] = ("branch", "gen", "dc_line", "bus")

# The ids that PowSyBl makes up for a case that it reads from MATPOWER, and from PSS/E.
_MATPOWER_BRANCH = re.compile(r"(LINE|TWT)-(\d{1,9})-(\d{1,9})(?:#(\d{1,9}))?")
_MATPOWER_UNIT = re.compile(r"GEN-(\d{1,9})(?:#(\d{1,9}))?")
_PSSE_BRANCH = re.compile(r"[LT]-(\d{1,9}(?:-\d{1,9}){1,2})-(.{1,2})")
_PSSE_UNIT = re.compile(r"B(\d{1,9})-G(.{1,2})")


class _Object(dict[str, Any]):
    line: int

    def objects(self, key: str) -> "list[_Object]":
        members = self.get(key)
        if not (isinstance(members, list) and all(isinstance(each, _Object) for each in members)):
            raise InputError(f"has no list of objects under {key!r}")
        return members

    def text(self, key: str) -> str:
        if not isinstance(text := self.get(key), str):
            raise InputError(f"has no text under {key!r}")
        return text


def read_powsybl(text: str, source: str, catalogue: Catalogue) -> Iterator[ListEntry]:
    try:
        content = _parsed(text)
        pending = content[::-1] if isinstance(content, list) else [content]
    except json.JSONDecodeError as error:
        raise InputError(f"{source}, line {error.lineno}: this is not JSON: {error.msg}") from None
    except (RecursionError, ValueError):
        raise InputError(f"{source} is nested too deeply, or has a number that is too long") from None
    if not all(isinstance(each, _Object) for each in pending):
        raise InputError(f"{source} is no PowSyBl contingency list")
    while pending:
        node = pending.pop()
        if "elements" in node or "id" in node:
            yield _contingency(node, catalogue)
            continue
        whole = ListEntry(None, node.line)
        with whole.reading(node.line):
            if "identifiers" in node:
                yield from (_identified(each, catalogue) for each in node.objects("identifiers"))
            elif key := next((key for key in ("contingencies", "contingencyLists") if key in node), None):
                pending += node.objects(key)[::-1]
            else:
                raise InputError("is not of type default, identifier or list")
        if whole.mistake:
            whole.mistake = f"a list is left out: it {whole.mistake}"
            yield whole


def _parsed(text: str) -> Any:
    """With the line of each object."""
    decoder: Any = json.JSONDecoder()
    parse, line_ends = decoder.parse_object, [match.start() for match in re.finditer("\n", text)]

    def with_line(place: tuple[str, int], *others: Any) -> tuple[_Object, int]:
        members, end = parse(place, *others)
        found = _Object(members)
        found.line = 1 + bisect(line_ends, place[1] - 1)
        return found, end

    decoder.parse_object = with_line
    decoder.scan_once = py_make_scanner(decoder)
    return decoder.decode(text)


def _contingency(node: _Object, catalogue: Catalogue) -> ListEntry:
    entry = ListEntry(f"line {node.line}", node.line)
    with entry.reading(node.line):
        entry.name = node.text("id")
        for element in node.objects("elements"):
            with entry.reading(element.line):
                if (kind := element.text("type")) not in _KINDS:
                    raise InputError(f"has a {kind[:MOST_LETTERS]}, which is no branch, unit, DC line or bus")
                entry.elements += _elements(element.text("id"), (_KINDS[kind],), catalogue)
    return entry


def _identified(node: _Object, catalogue: Catalogue) -> ListEntry:
    entry, ids = ListEntry(f"line {node.line}", node.line), []
    with entry.reading(node.line):
        for each in node.objects("identifierList") if node.get("type") == "LIST" else [node]:
            with entry.reading(each.line):
                if each.get("type", "ID_BASED") != "ID_BASED":
                    raise InputError("has an identifier that is not ID_BASED")
                ids.append(each.text("identifier"))
                entry.elements += _elements(ids[-1], _ANY_KIND, catalogue)
    entry.name = str(node.get("contingencyId") or " + ".join(ids) or entry.name)
    return entry


def _elements(identifier: str, kinds: tuple[NamedElement, ...], catalogue: Catalogue) -> list[Element]:
    names, name = catalogue.names, (catalogue.network.names_by_id or {}).get(identifier, identifier)
    for kind in kinds:
        if found := names.find(kind, name):
            # A device's name is that of all its branches.
            is_device = kind == "branch" and set(found) <= set(catalogue.legs(found[0]))
            number = found[0] if is_device else names.id(kind, name)
            return catalogue.at_bus(number) if kind == "bus" else [(kind, number)]
    if "branch" in kinds and (match := _MATPOWER_BRANCH.fullmatch(identifier)):
        return _nth("branch", _parallel(catalogue, match), match[4], identifier)
    if "gen" in kinds and (match := _MATPOWER_UNIT.fullmatch(identifier)):
        return _nth("gen", catalogue.of_bus("gen", int(match[1])), match[2], identifier)
    if "branch" in kinds and (match := _PSSE_BRANCH.fullmatch(identifier)):
        return [catalogue.branch(list(map(int, match[1].split("-"))), match[2])]
    if "gen" in kinds and (match := _PSSE_UNIT.fullmatch(identifier)):
        return [catalogue.unit(int(match[1]), match[2])]
    raise InputError(f"names {identifier[:MOST_LETTERS]!r}, which {catalogue.network.name} does not have")


def _parallel(catalogue: Catalogue, match: re.Match[str]) -> list[int]:
    """PowSyBl takes a branch for a transformer if it has a ratio or a shift."""
    branches, near, far = catalogue.network.branches, int(match[2]), int(match[3])
    alike = [
        number
        for number in catalogue.of_bus("branch", near)
        if (branches.from_bus[number - 1], branches.to_bus[number - 1]) == (near, far)
    ]
    rows, buses = np.array(alike, dtype=np.int64) - 1, catalogue.network.buses
    has_ratio = (branches.tap[rows] != 1) | (np.ptp(buses.base_kv[buses.rows([near, far])]) > 0)
    is_transformer = (branches.is_transformer[rows] & has_ratio) | (branches.shift_deg[rows] != 0)
    return (rows[is_transformer == (match[1] == "TWT")] + 1).tolist() or alike


def _nth(kind: NamedElement, numbers: list[int], suffix: str | None, identifier: str) -> list[Element]:
    """The first has no suffix, and the second has #0."""
    place = 0 if suffix is None else int(suffix) + 1
    if place >= len(numbers):
        raise InputError(f"names {identifier!r}, which the case does not have")
    return [(kind, numbers[place])]
