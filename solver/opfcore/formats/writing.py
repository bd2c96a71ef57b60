"""Writes a network, or a result with its network, as a MATPOWER case."""

import io
import os
import re
import secrets
from collections.abc import Iterator, Sequence
from contextlib import suppress
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from opfcore.errors import InputError
from opfcore.formats.matpower_export import HEADINGS, to_tables
from opfcore.model.network import Network
from opfcore.results.result import Result


def write_case(case: Network | Result, path: str | PathLike[str]) -> tuple[str, ...]:
    """Write a MATPOWER .m or .mat file. A result gives a solved case, with flows and prices.

    Returns warnings of what the format cannot say. The file appears whole or not at all.
    Raises `InputError` if it cannot be written.
    """
    path = Path(path)
    if path.suffix.lower() not in (".m", ".mat"):
        raise InputError(f"cannot write {path}: the name of a MATPOWER case ends in .m or .mat")
    if isinstance(case, Result) and case.status == "failed":
        raise InputError(f"cannot write {path}: the solve failed, so there is no solved case")
    fields, notes, warnings = to_tables(case)
    if path.suffix.lower() == ".mat":
        content = _binary(fields)
    else:
        content = "".join(f"{line}\n" for line in _script(fields, [*notes, *warnings], path.stem)).encode(
            errors="replace"
        )
    scratch = path.with_name(f".{secrets.token_hex(8)}.part")
    try:
        scratch.write_bytes(content)
        os.replace(scratch, path)
    except OSError as error:
        with suppress(OSError):
            scratch.unlink()
        raise InputError(f"cannot write {path}: {(error.strerror or str(error)).lower()}") from None
    return tuple(warnings)


def _binary(fields: dict[str, Any]) -> bytes:
    from scipy.io import savemat

    cells = {key: np.array(value, dtype=object) for key, value in fields.items() if isinstance(value, tuple)}
    savemat(stream := io.BytesIO(), {"mpc": fields | cells}, oned_as="column", do_compression=True)
    return stream.getvalue()


def _script(fields: dict[str, Any], notes: Sequence[str], stem: str) -> Iterator[str]:
    function = re.sub(r"\W", "_", stem, flags=re.ASCII)
    yield f"function mpc = {function if function[:1].isalpha() else f'case_{function}'}"
    yield from (f"% {_one_line(note)}" for note in notes)
    nested = {f"if.{key}": table for key, table in fields.get("if", {}).items()}
    for key, value in ({key: value for key, value in fields.items() if key != "if"} | nested).items():
        if isinstance(value, np.ndarray):
            yield "\n%\t" + "\t".join(HEADINGS[key].split()[: value.shape[1]])
            yield f"mpc.{key} = ["
            yield from ("\t" + "\t".join(map(_number, row)) + ";" for row in value.tolist())
            yield "];"
        elif isinstance(value, tuple):
            yield from (f"\nmpc.{key} = {{", *(f"\t{_quoted(name)};" for name in value), "};")
        else:
            yield f"mpc.{key} = {_quoted(value) if isinstance(value, str) else _number(value)};"


def _number(value: float) -> str:
    """The shortest form that reads back as the same number."""
    return repr(float(value) + 0.0).removesuffix(".0").replace("inf", "Inf").replace("nan", "NaN")


def _quoted(text: str) -> str:
    return "'" + _one_line(text).replace("'", "''") + "'"


def _one_line(text: str) -> str:
    """MATLAB runs the file, so a name must not be able to end its line."""
    return "".join(character if character.isprintable() else " " for character in text)
