"""Reads a PSS/E contingency description file (.con)."""

import re
from collections.abc import Iterator

from opfcore.errors import InputError
from opfcore.model.names import MOST_LETTERS
from opfcore.security.lists.catalogue import Catalogue, Element
from opfcore.security.lists.entries import ListEntry

# A quote closes a word only before a space, as names such as 'O'HARE' are written without an escape.
_WORD = re.compile(r"""'(.{0,200}?)'(?=[\s,/]|$)|"(.{0,200}?)"(?=[\s,/]|$)|([/!].*|^\s*#.*)|([^\s,]+)""")
_SYNONYMS = {
    **dict.fromkeys(("TRIP", "DISCONNECT", "REMOVE", "BLOCK"), "OPEN"),
    **dict.fromkeys(("LINE", "THREEWINDING"), "BRANCH"),
    **dict.fromkeys(("CKT", "CIRCUITS"), "CIRCUIT"),
    **dict.fromkeys(("TWOTERMDC", "VSCDC"), "DC"),
    "MACHINE": "UNIT",
    "AT": "FROM",
}
_NO_EFFECT = ("BUSNUMBERS", "BUSNAMES", "BRANCHNAMES")  # a bus is known by either


def read_con(text: str, source: str, catalogue: Catalogue) -> Iterator[ListEntry]:
    entry, statements = None, _statements(text)
    for line, words in statements:
        keywords = [word.upper() for word in words]
        if keywords[0] == "CONTINGENCY":
            if entry:
                raise InputError(f"{source}, line {line}: the contingency of line {entry.line} has no END")
            entry = ListEntry(" ".join(words[1:]) or f"line {line}", line)
        elif keywords == ["END"]:
            if entry:
                yield entry
            entry = None
        elif keywords[0] not in _NO_EFFECT:
            own = entry or ListEntry(None, line)
            with own.reading(line):
                if not entry:
                    raise InputError(f"{_quoted(words)} is left out: only CONTINGENCY blocks are read")
                entry.elements += _elements(words, catalogue)
            if keywords == ["SKIP"] or keywords[-1] == "DISPATCH" or keywords[:2] == ["DEFAULT", "DISPATCH"]:
                # These open a block with an END of its own.
                next((words for _, words in statements if words[0].upper() == "END"), None)
            if not entry:
                yield own
    if entry:
        raise InputError(f"{source}, line {entry.line}: this contingency has no END; is the file cut short?")


def _statements(text: str) -> Iterator[tuple[int, list[str]]]:
    for line, content in enumerate(text.split("\n"), 1):
        found = _WORD.findall(content)
        words = [(single + double + bare).strip() for single, double, comment, bare in found if not comment]
        if words and words[0].upper() != "COM":
            yield line, words


def _elements(words: list[str], catalogue: Catalogue) -> list[Element]:
    match [_SYNONYMS.get(word.upper(), word.upper()) for word in words]:
        case ["OPEN", "BUS", _]:
            return catalogue.at_bus(catalogue.bus(words[2]))
        case ["OPEN", "UNIT", _, "FROM", "BUS", _]:
            return [catalogue.unit(catalogue.bus(words[5]), words[2])]
        case ["OPEN", "DC", _]:
            return [("dc_line", catalogue.names.id("dc_line", words[2]))]
        case ["OPEN", "BRANCH", "FROM", *rest]:
            ends, circuit = (words[3:-2], words[-1]) if rest[-2:-1] == ["CIRCUIT"] else (words[3:], "1")
            match [word.upper() for word in ends if word.upper() != "BUS"]:
                case [_, "TO", _] | [_, "TO", _, "TO", _] as buses:
                    return [catalogue.branch([catalogue.bus(bus) for bus in buses[::2]], circuit)]
    raise InputError(f"has {_quoted(words)}, which is no loss of a branch, a machine, a DC line or a bus")


def _quoted(words: list[str]) -> str:
    return repr(" ".join(words)[:MOST_LETTERS])
