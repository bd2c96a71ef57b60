"""Spreads outages over threads, or over a Dask cluster."""

import os
import pickle
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from itertools import islice
from queue import Empty, SimpleQueue
from typing import Any

import numpy as np

from opfcore.arrays import Ints
from opfcore.errors import InputError, SettingsError
from opfcore.security.findings import Findings
from opfcore.security.outages import Outage
from opfcore.security.solver import OutageSolver

TASKS_PER_WORKER = 4  # at least, so that all end at about the same time; and as many are sent ahead
MOST_IN_TASK = 2048  # outages: enough to sort into like batches, and little to lose with a worker
CONNECT_S = 10.0
NO_WORKER_S = 60.0  # that a cluster may be without a worker, before the analysis is given up
POLL_S = 1.0


def in_threads(solver: OutageSolver, outages: Sequence[Outage], workers: int) -> Iterator[Findings]:
    """With zero for `workers`, there is one for each core."""
    if workers < 0:
        raise SettingsError(f"workers is {workers}, but must be 1 or more, or 0 for all cores")
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    workers = min(workers or cores, cores)
    if workers == 1:
        for task in _tasks(outages, 1):
            yield from solver.findings(*task)
        return
    pool = ThreadPoolExecutor(workers, "outages")
    try:
        yield from pool.map(lambda task: _run(solver, *task), _tasks(outages, workers))
    finally:
        pool.shutdown(cancel_futures=True)


def on_dask(solver: OutageSolver, outages: Sequence[Outage], address: str) -> Iterator[Findings]:
    """The scheduler gives the tasks of a worker that dies to the others."""
    try:
        import distributed
    except ImportError:
        raise InputError("a scheduler needs Dask: pip install 'opfd[dask]'") from None
    try:
        client = distributed.Client(address, timeout=CONNECT_S, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot reach a Dask scheduler at {address}: {error}") from None
    with client:
        try:
            yield from _gathered(client, solver, outages)
        except ImportError as error:
            raise InputError(f"the Dask cluster at {address} needs this version of opfd: {error}") from None
        except (OSError, distributed.KilledWorker, distributed.CancelledError) as error:
            raise InputError(f"the Dask cluster at {address} did not finish: {error}") from None


def _gathered(client: Any, solver: OutageSolver, outages: Sequence[Outage]) -> Iterator[Findings]:

    # The result of a task is made again if its worker dies, which scattered data would not be.
    shared = client.submit(pickle.loads, pickle.dumps(solver), pure=False)
    workers = max(sum(client.nthreads().values()), 1)
    tasks, waiting, finished, idle_s = _tasks(outages, workers), set[Any](), SimpleQueue[Any](), 0.0
    while True:
        for task in islice(tasks, TASKS_PER_WORKER * workers - len(waiting)):
            waiting.add(future := client.submit(_run, shared, *task, pure=False))
            future.add_done_callback(finished.put)
        if not waiting:
            return
        try:
            waiting.remove(future := finished.get(timeout=POLL_S))
        except Empty:
            pass
        else:
            yield future.result(NO_WORKER_S)
        present = sum(client.nthreads().values())
        workers, idle_s = max(workers, present), 0.0 if present else idle_s + POLL_S
        if idle_s >= NO_WORKER_S:
            raise TimeoutError(f"it has had no worker for {NO_WORKER_S:g} s")


def _tasks(outages: Sequence[Outage], workers: int) -> Iterator[tuple[Ints, Sequence[Outage]]]:
    size = min(len(outages) // (TASKS_PER_WORKER * workers if workers > 1 else 1) + 1, MOST_IN_TASK)
    for first in range(0, len(outages), size):
        own = outages[first : first + size]
        yield np.arange(first, first + len(own)), own


def _run(solver: OutageSolver, rows: Ints, outages: Sequence[Outage]) -> Findings:
    return Findings.joined(solver.findings(rows, outages))
