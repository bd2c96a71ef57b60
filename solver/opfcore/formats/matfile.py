"""Loads a MATPOWER case from MATLAB's binary .mat format."""

import io
import struct
import warnings
import zlib
from typing import Any

from scipy.io import loadmat

from opfcore.errors import CaseError
from opfcore.formats.files import MAX_CASE_BYTES, MEGABYTE

_HEADER_BYTES = 128
_COMPRESSED = 15  # the type of a data element that is deflated


def load(content: bytes, source: str) -> dict[str, Any]:
    """The fields of the file's one case: a structure, or in version 1 the file's own variables."""
    if content.startswith((b"MATLAB 7.3", b"# Created by Octave", b"Octave-1", b"\x89HDF")):
        raise CaseError(f"{source} is in a format that is not read; save it again with the option '-v7'")
    try:
        _require_small(content, source)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of MATLAB objects, which only a solver's own records hold
            loaded = loadmat(io.BytesIO(content), simplify_cells=True)
    except CaseError:
        raise
    except Exception as error:  # scipy raises a dozen kinds for a damaged file
        raise CaseError(f"{source} is not a .mat file, or is damaged: {error}") from None
    variables = {name: value for name, value in loaded.items() if not name.startswith("__")}
    cases = [name for name, value in variables.items() if isinstance(value, dict) and "bus" in value]
    if "mpc" in cases or len(cases) == 1:
        return variables["mpc" if "mpc" in cases else cases[0]]
    if cases:
        raise CaseError(f"{source} holds several cases ({', '.join(cases)}); name the one to read mpc")
    return variables


def _require_small(content: bytes, source: str) -> None:
    """The limit on size holds for what the file unpacks to."""
    if not content.startswith(b"MATLAB"):
        return
    tag = struct.Struct("<II" if content[_HEADER_BYTES - 2 : _HEADER_BYTES] == b"IM" else ">II")
    at, room = _HEADER_BYTES, MAX_CASE_BYTES
    while at + tag.size <= len(content):
        kind, size = tag.unpack_from(content, at)
        at += tag.size + size
        if kind == _COMPRESSED:
            room -= len(zlib.decompressobj().decompress(content[at - size : at], room + 1))
        if room < 0:
            raise CaseError(f"{source} unpacks to more than the limit of {MAX_CASE_BYTES / MEGABYTE:g} MB")
