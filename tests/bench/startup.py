"""How long the commands take from start to end, with the kernels already compiled."""

import subprocess
import sys

import numpy as np

from bench.tables import Table, duration
from bench.timing import timed
from peers import published

CASES = ("case14_ieee", "case1354_pegase", "case9241_pegase")
REPEATS = 5


def run(options):
    repeats = options.count or REPEATS
    rows = [["`opfd --help`", _median(["--help"], repeats)]]
    for name in options.cases(CASES):
        path = str(published.case_path(name))
        rows.append([f"`opfd solve --json` on {name}", _median(["solve", path, "--json"], repeats)])
    return [Table("startup", ["Command", "From start to end"], rows)]


def _median(arguments, repeats):
    command = [sys.executable, "-m", "opfd", *arguments]
    runs = [timed(subprocess.run, command, check=True, stdout=subprocess.DEVNULL) for _ in range(repeats)]
    return duration(np.median([seconds for seconds, _ in runs]))
