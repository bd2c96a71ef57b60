"""Writes the report files, each in the format that its name asks for."""

import csv
import io
import json
import os
import tempfile
from collections.abc import Iterable
from pathlib import Path

from msgspec.structs import astuple

from opfcore import InputError
from opfd.simulation.plan import Plan
from opfd.simulation.record import Tick
from opfd.simulation.summary import Summary

SUFFIXES = (".html", ".csv", ".json")


def require_writable(path: Path, inputs: Iterable[Path] = ()) -> None:
    """Refuse now what could not be written after a long run."""
    if path.suffix.lower() not in SUFFIXES:
        raise InputError(f"{path}: a report's name must end in {', '.join(SUFFIXES)}")
    if path.is_dir():
        raise InputError(f"{path}: is a folder")
    if path.exists() and any(other.exists() and path.samefile(other) for other in inputs):
        raise InputError(f"{path}: is an input of this run; give the report another name")
    try:
        tempfile.TemporaryFile(dir=path.parent).close()
    except OSError as error:
        raise InputError(f"{path}: cannot write in {path.parent}: {error.strerror}") from None


def write_report(path: Path, plan: Plan, summary: Summary, ticks: list[Tick]) -> None:
    """An older file of that name stays whole until the new one is."""
    require_writable(path)
    text = _render(path.suffix.lower(), plan, summary, ticks)
    draft = path.with_name(f".{path.name}.{os.getpid()}")
    try:
        draft.write_text(text, encoding="utf-8", errors="replace", newline="")
        draft.replace(path)
    except OSError as error:
        raise InputError(f"{path}: cannot write the report: {error.strerror}") from None
    finally:
        draft.unlink(missing_ok=True)


def _render(suffix: str, plan: Plan, summary: Summary, ticks: list[Tick]) -> str:
    if suffix == ".html":
        from opfd.simulation.report.page import render_page  # it loads matplotlib

        return render_page(plan, summary, ticks)
    if suffix == ".json":
        columns = {name: [getattr(row, name) for row in ticks] for name in Tick.__struct_fields__}
        return json.dumps(summary | {"per_tick": columns}) + "\n"
    # No cell holds a user's text, so a spreadsheet can take none for a formula.
    text = io.StringIO()
    csv.writer(text).writerows([Tick.__struct_fields__, *map(astuple, ticks)])
    return text.getvalue()
