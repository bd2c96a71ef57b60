"""Times a call within this process."""

import time

import numpy as np

import opfcore


def timed(function, *arguments, **options):
    """The seconds that it took, and what it returned."""
    began = time.perf_counter()
    value = function(*arguments, **options)
    return time.perf_counter() - began, value


def cold_solve(network, repeats=3):
    """The median seconds from the network to its result, ordering included; and that result."""
    seconds, results = zip(*(timed(opfcore.solve, network) for _ in range(repeats)), strict=True)
    return float(np.median(seconds)), results[0]


def tracked(tracker, conditions):
    tracker.update(**conditions)
    return tracker.solve()
