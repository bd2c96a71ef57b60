"""Saves tables, and writes the saved ones between their markers in docs/benchmarks.md."""

import json
import os
import platform
import re
from importlib.metadata import version
from pathlib import Path

from peers.published import CHECKOUT

SAVED = CHECKOUT / "build" / "bench"
PAGE = CHECKOUT / "docs" / "benchmarks.md"

_SECTION = re.compile(r"<!-- table (\w+) -->\n.*?<!-- end -->", re.DOTALL)


def save(table, arguments, folder=SAVED):
    folder.mkdir(parents=True, exist_ok=True)
    text = f'{table.markdown()}\n\n`make bench ARGS="{arguments}"`'
    rows = [dict(zip(table.header, map(str, row), strict=True)) for row in table.rows]
    records = {
        table.name: {"markdown": text, "rows": rows, "missed": table.missed},
        "machine": {"markdown": _machine()},
    }
    for name, record in records.items():
        (folder / f"{name}.json").write_text(json.dumps(record, indent=1), encoding="utf-8")


def fill(page=PAGE, folder=SAVED):
    """Returns the names of the sections written. One with no saved table stays as it is."""
    written = []

    def section(match):
        path = folder / f"{match[1]}.json"
        if not path.exists():
            return match[0]
        written.append(match[1])
        text = json.loads(path.read_text(encoding="utf-8"))["markdown"]
        return f"<!-- table {match[1]} -->\n{text}\n<!-- end -->"

    page.write_text(_SECTION.sub(section, page.read_text(encoding="utf-8")), encoding="utf-8")
    return written


def _machine():
    details = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", details.read_text()) if details.exists() else None
    memory_gb = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") / 2**30
    packages = ", ".join(f"{name} {version(name)}" for name in ("numpy", "numba", "casadi", "PYPOWER"))
    return (
        f"Measured on {os.cpu_count()} cores of {model[1] if model else platform.machine()} with "
        f"{memory_gb:.0f} GB, {platform.system()}, Python {platform.python_version()}, {packages}."
    )
