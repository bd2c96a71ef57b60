"""Loads every kernel before it is needed, by tracking a network of two buses."""

import threading
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import replace

import numpy as np
from numba.core import event

from opfcore.model.costs import Polynomial
from opfcore.model.network import Branches, Buses, BusKind, Gens, Interface, Network
from opfcore.model.settings import Settings
from opfcore.opf.newton.method import Newton
from opfcore.problem.method import Budget
from opfcore.problem.problem import Problem
from opfcore.results.report import report

_lock = threading.Lock()
_loaded = threading.Event()


class _FirstCompilation(event.Listener):
    def __init__(self, notify: Callable[[], object] | None) -> None:
        self._notify = notify

    def on_start(self, _: event.Event) -> None:
        notify, self._notify = self._notify, None
        if notify:
            notify()

    def on_end(self, _: event.Event) -> None:
        pass


def announcing_compilation(notify: Callable[[], object] | None) -> AbstractContextManager[object]:
    return event.install_listener("numba:compile", _FirstCompilation(notify))


def compile_kernels(on_compile: Callable[[], object] | None = None) -> None:
    """Load the kernels from the user's cache. If they must be compiled first, call `on_compile` once.

    A solve does this by itself; call it to choose when the wait comes.
    """
    with _lock:
        if _loaded.is_set():
            return
        with announcing_compilation(on_compile):
            problem = Problem.of(two_buses(), Settings())
            method = Newton(problem)
            for load in (1.0, 1.01):
                solution = method.solve(replace(problem, demand=problem.demand * load), Budget(50))
            report(problem, solution, Budget(0))
        _loaded.set()


def two_buses() -> Network:
    one, two, yes = np.ones(1), np.ones(2), np.ones(1, dtype=bool)
    buses = Buses(
        id=np.array([1, 2]), kind=np.array([BusKind.SLACK, BusKind.LOAD]), area=np.array([1, 1]),
        p_load_mw=50 * two, q_load_mvar=10 * two, g_shunt_mw=0 * two, b_shunt_mvar=0 * two,
        vm_pu=two, va_deg=0 * two, base_kv=0 * two, vm_min_pu=0.9 * two, vm_max_pu=1.1 * two,
    )  # fmt: skip
    gens = Gens(
        bus=np.array([1]), in_service=yes, p_mw=0 * one, q_mvar=0 * one, vm_pu=one,
        cost=(Polynomial((0.0, 20.0)),),
        p_min_mw=0 * one, p_max_mw=200 * one, q_min_mvar=-100 * one, q_max_mvar=100 * one,
    )  # fmt: skip
    branches = Branches(
        from_bus=np.array([1]), to_bus=np.array([2]), in_service=yes, is_transformer=~yes,
        r_pu=0.01 * one, x_pu=0.1 * one, b_pu=0 * one, tap=one, shift_deg=0 * one,
        rate_mva=100 * one, angle_min_deg=-30 * one, angle_max_deg=30 * one,
    )  # fmt: skip
    return Network(
        name="two buses",
        base_mva=100.0,
        buses=buses,
        gens=gens,
        branches=branches,
        interfaces=(Interface(name="line", branches=(1,), max_mw=90.0),),
    )
