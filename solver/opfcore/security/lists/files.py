"""Reads a file that lists outages, in whichever format its name says."""

from pathlib import Path

from opfcore.errors import InputError
from opfcore.formats.files import MEGABYTE, read_text
from opfcore.model.names import MOST_LETTERS
from opfcore.security.lists.catalogue import Catalogue
from opfcore.security.lists.change_table import read_change_table
from opfcore.security.lists.con import read_con
from opfcore.security.lists.powsybl import read_powsybl
from opfcore.security.outages import Outage

MAX_LIST_BYTES = 50 * MEGABYTE  # about half a million outages
MOST_WARNINGS = 100  # for one file

_READERS = {".con": read_con, ".m": read_change_table, ".json": read_powsybl}


def read_outages(path: str, catalogue: Catalogue) -> tuple[list[Outage], list[str]]:
    """And a warning for each entry that is left out. Raises `InputError` if that leaves none."""
    if not (reader := _READERS.get(Path(path).suffix.lower())):
        raise InputError(
            f"security.outages has {path[-MOST_LETTERS:]!r}, but an entry is branches, gens, dc_lines, "
            f"branch_pairs, an element such as branch:12, or a file that ends in {' or '.join(_READERS)}"
        )
    outages, warnings, catalogue.counted = [], [], False
    for entry in reader(read_text(path, MAX_LIST_BYTES), path, catalogue):
        if entry.name is None:
            warnings.append(f"{path}, line {entry.line}: {entry.mistake}")
        elif entry.mistake or not entry.elements:
            name, cause = entry.name[:MOST_LETTERS], entry.mistake or "names no element"
            warnings.append(f"{path}, line {entry.line}: outage {name!r} is left out: it {cause}")
        else:
            outages.append(catalogue.outage(entry.name, entry.elements))
    if not outages:
        raise InputError(
            f"{warnings[0]}; the file has no outage that can be analysed"
            if warnings
            else f"{path} lists no outages"
        )
    if len(warnings) > MOST_WARNINGS:
        warnings[MOST_WARNINGS:] = [f"{path}: {len(warnings) - MOST_WARNINGS:,} more entries are left out"]
    if catalogue.counted:
        warnings.append(
            f"{path}: the case has no identifiers for circuits and machines, "
            "so 1 is taken for the first in the case's order, 2 for the second, and so on"
        )
    return outages, warnings
