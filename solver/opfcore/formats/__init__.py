"""Reads and writes case files."""

from collections.abc import Mapping
from os import PathLike, fspath
from pathlib import Path
from typing import Any

from opfcore.checks import require_sound
from opfcore.formats import matlab
from opfcore.formats.files import MAX_CASE_BYTES, read_text
from opfcore.formats.matpower import from_tables
from opfcore.formats.pglib import PREFIX, find_pglib
from opfcore.network import Network


def read_case(case: str | PathLike[str]) -> Network:
    """Read a case file, or one of PGLib's by a name such as `pglib:case118_ieee`."""
    source = fspath(case)
    path = find_pglib(source) if source.startswith(PREFIX) else Path(source)
    network = from_tables(matlab.run(read_text(path, MAX_CASE_BYTES), source), source, path.stem, {}).network
    require_sound(network)
    return network


def from_pypower(case: Mapping[str, Any], name: str = "case") -> Network:
    """A network from a PYPOWER case dictionary, which is copied and left as it is."""
    network = from_tables(case, name, name, {}).network
    require_sound(network)
    return network
