"""How long the commands take from start to end, with the kernels already compiled, and the first time.

Processor time, as the median of interleaved runs, and as a multiple of `import numpy, scipy.sparse`.
"""

import os
import resource
import subprocess
import sys
import tempfile

import numpy as np

from bench.tables import Table, duration
from peers import published

CASES = ("case14_ieee", "case1354_pegase", "case9241_pegase")
REPEATS = 5
IMPORTS = ["-c", "import numpy, scipy.sparse"]


def run(options):
    paths = {name: str(published.case_path(name)) for name in options.cases(CASES)}
    first, path = next(iter(paths.items()))
    commands = {"`opfd --help`": ["--help"], f"`opfd check` on {first}": ["check", path]}
    commands |= {f"`opfd solve --json` on {name}": ["solve", path, "--json"] for name, path in paths.items()}
    arguments = [IMPORTS, *(["-m", "opfd", *command] for command in commands.values())]
    with tempfile.TemporaryDirectory() as folder:
        # An install has its bytecode, which a checkout may lack.
        bytecode = {"PYTHONPYCACHEPREFIX": folder, "PYTHONDONTWRITEBYTECODE": ""}
        runs = [
            [_seconds(each, bytecode) for each in arguments] for _ in range(1 + (options.count or REPEATS))
        ]
        imports, *times = np.median(runs[1:], axis=0)
        rows = dict(zip(commands, times, strict=True))
        for name in ("flow", "solve"):
            empty = bytecode | {"OPFD_CACHE_DIR": f"{folder}/{name}"}
            rows[f"the first `opfd {name}`, which compiles"] = _seconds(["-m", "opfd", name, path], empty)
    cells = [[name, duration(seconds), f"{seconds / imports:.1f}"] for name, seconds in rows.items()]
    return [Table("startup", ["Command", "From start to end", "Times the imports"], cells)]


def _seconds(arguments, variables):
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    subprocess.run([sys.executable, *arguments], check=True, capture_output=True, env=os.environ | variables)
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime
