"""Each of newton's tuning numbers, ten times smaller and larger, on cold solves, walks and stress."""

import multiprocessing
import os
import re
import tempfile
from contextlib import suppress
from pathlib import Path

import numpy as np

import opfcore
from bench.options import progress
from bench.tables import Table
from opfcore.opf.newton import tuning
from peers import published, variants
from peers.controls import free_taps

CASES = (
    *("case14_ieee", "case30_as__api", "case39_epri__api", "case60_c__sad", "case89_pegase"),
    *("case118_ieee", "case162_ieee_dtc__api", "case179_goc", "case197_snem", "case240_pserc"),
    *("case300_ieee__sad", "case588_sdet"),
)
FACTORS = (0.1, 10)
MOST_S = 30  # for the workload; a factor of growth below one, for example, never ends
WORSE = 1e-4  # of the objective and its penalties: the error that is promised


def run(options):
    networks = [published.read(name) for name in options.chosen or CASES]
    usual, rows = _in_a_child(networks, (), 1), []
    for path in list(_paths(vars(tuning)))[: options.count]:
        cells = [_compared(_in_a_child(networks, path, factor), usual) for factor in FACTORS]
        rows.append([".".join(map(str, path)), *cells])
        progress("; ".join(rows[-1]))
    note = "Each cell: the change in cycles and factorizations, and the count of answers that are worse."
    return [Table("tuning", ["Number", "A tenth", "Ten times"], rows, note)]


def _paths(values, path=()):
    """The way to each number: its name, and then its place in any tuples."""
    for key, value in values.items():
        if not path and not key.isupper():
            continue
        if isinstance(value, tuple):
            inner = value._asdict() if hasattr(value, "_asdict") else dict(enumerate(value))
            yield from _paths(inner, (*path, key))
        elif not isinstance(value, bool) and 0 < abs(value) < np.inf:
            yield (*path, key)


def _varied(value, path, factor):
    if not path:
        if 0.5 < value < 1:  # a share of the way: vary what it leaves
            return 1 - (1 - value) * factor
        return type(value)(value * factor)
    key, *rest = path
    if isinstance(key, str):
        return value._replace(**{key: _varied(getattr(value, key), rest, factor)})
    return tuple(_varied(each, rest, factor) if at == key else each for at, each in enumerate(value))


def _in_a_child(networks, path, factor):
    """A kernel has its numbers compiled in, so varying one needs a new process and an empty cache."""
    sources = (file.read_text() for file in Path(tuning.__file__).parent.rglob("*.py"))
    is_compiled = bool(path) and any(
        "opfcore.jit" in s and re.search(rf"tuning\.{path[0]}\b", s) for s in sources
    )
    context = multiprocessing.get_context("spawn" if is_compiled else "fork")
    with tempfile.TemporaryDirectory() as cache, suppress(multiprocessing.TimeoutError, ArithmeticError):
        environment = os.environ.copy()
        os.environ["OPFD_CACHE_DIR"] = cache
        try:
            with context.Pool(1) as child:
                return child.apply_async(_answers, (networks, path, factor)).get(
                    MOST_S * (1 + 5 * is_compiled)
                )
        finally:
            os.environ.clear()
            os.environ.update(environment)


def _answers(networks, path, factor):
    """A row for each solve: its work, its objective with penalties, and whether it did not converge."""
    if path:
        setattr(tuning, path[0], _varied(getattr(tuning, path[0]), path[1:], factor))
    return np.array(
        [
            (
                result.cycles + result.factorizations,
                result.objective + sum(violation.penalty for violation in result.violations),
                {"partial": 1, "failed": 2}.get(result.status, 0),
            )
            for network in networks
            for result in _workload(network)
        ]
    )


def _workload(network):
    yield opfcore.solve(network, opfcore.Settings(max_cycles=5))
    for settings in opfcore.Settings(), opfcore.Settings(taps=free_taps(network)):
        tracker = opfcore.Tracker(network, settings)
        yield tracker.solve()
        outages = variants.single_outages(network)
        tripped = [variants.tripped(network, *outage) for outage in outages[:: len(outages) // 2]]
        for step in [*variants.walk(network, ticks=10), *tripped]:
            tracker.update(**variants.conditions(step))
            yield tracker.solve()
    for level in 0.3, 1.5:
        stressed = variants.scaled(network, level)
        tracker = opfcore.Tracker(stressed)
        for step in variants.walk(stressed, ticks=3):
            tracker.update(**variants.loads(step))
            yield tracker.solve()


def _compared(varied, usual):
    if varied is None:
        return "does not end"
    if np.array_equal(varied, usual, equal_nan=True):
        return "the same"
    dearer = (varied[:, 1] - usual[:, 1] > WORSE * np.abs(usual[:, 1])) & (usual[:, 2] == 0)
    worse = np.count_nonzero(dearer | (varied[:, 2] > usual[:, 2]))
    return f"{varied[:, 0].sum() / usual[:, 0].sum() - 1:+.0%}, {worse}"
