"""Fresh installs from a wheel and from a git URL, each with only its declared dependencies."""

import tempfile
from pathlib import Path

import installs
from bench.options import progress
from bench.tables import Table, duration, equal
from bench.timing import timed

_WAYS = (("wheel", installs.wheel), ("git URL", installs.git_url))
_STARTS = ("First start", "Later start", "Says it is compiling")


def run(options):
    rows = []
    for label, make in _WAYS[: options.count]:
        progress(label)
        with tempfile.TemporaryDirectory() as name:
            folder = Path(name)
            requirement = make(installs.copy_sources(folder))
            install = installs.Install(folder / "venv", requirement, folder / "home", borrow=False)
            install.make_read_only()
            files = install.files()
            starts = {start: timed(install.demo) for start in ("first", "later")}
            unchanged = install.files() == files
        codes = ", ".join(str(process.returncode) for _, process in starts.values())
        compiling = [start for start, (_, process) in starts.items() if installs.says_compiling(process)]
        times = [duration(seconds) for seconds, _ in starts.values()]
        package = equal("unchanged" if unchanged else "changed", "unchanged")
        rows.append([label, equal(codes, "0, 0"), *times, equal(", ".join(compiling), "first"), package])
    return [Table("install", ["From", "Exit codes", *_STARTS, "Package folder"], rows)]
