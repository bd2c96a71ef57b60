"""Solves a network once, or again and again as its conditions change."""

import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
from msgspec import structs
from numpy.typing import ArrayLike

from opfcore.errors import SettingsError
from opfcore.model.limits import LIMIT_TOLERANCE
from opfcore.model.live_fields import LIVE_FIELDS, checked, updated
from opfcore.model.network import Network
from opfcore.model.settings import MoveLimit, Settings
from opfcore.opf.discrete.method import DiscreteSearch
from opfcore.opf.load_trend import LoadTrend
from opfcore.opf.move_limits import MoveLimits, device_values
from opfcore.opf.newton import coupling_warmup
from opfcore.opf.newton.method import Newton
from opfcore.opf.warmup import load_kernels
from opfcore.problem.method import Budget, Method, Preparing, Resuming
from opfcore.problem.objective import UserObjective
from opfcore.problem.problem import Problem
from opfcore.results.report import report
from opfcore.results.result import Result
from opfcore.results.violations import given_way
from opfcore.sensitivity.price_components import price_components

if TYPE_CHECKING:
    from opfcore.opf.secure_dispatch import SecureDispatch
    from opfcore.powerflow.at_controls import FlowAtControls
    from opfcore.security.pairs.watched_pairs import PairRows, WatchedPairs


def solve(
    network: Network, settings: Settings | None = None, *, objective: UserObjective | None = None
) -> Result:
    """One optimal power flow, from a cold start. `objective` replaces the one that the settings name."""
    return Tracker(network, settings, objective=objective).solve()


class Tracker:
    """Keeps the ordering, the factors, the solution and the multipliers from one solve to the next.

    It belongs to one thread at a time. `clock` gives seconds, for the time budget and `solve_ms`.
    """

    def __init__(
        self,
        network: Network,
        settings: Settings | None = None,
        *,
        objective: UserObjective | None = None,
        clock: Callable[[], float] = time.perf_counter,
    ) -> None:
        load_kernels()
        settings = settings or Settings()
        if settings.security.mode == "enforce" or settings.interfaces or network.interfaces:
            coupling_warmup.load_kernels()
        self._clock, began = clock, clock()
        problem = Problem.of(network, settings, objective)
        if (method := problem.settings.method) != "newton" and (cause := _needs_newton(problem.settings)):
            warnings = (*problem.warnings, f"{method} {cause}, so newton was used")
            settings = structs.replace(problem.settings, method="newton")
            problem = replace(problem, settings=settings, warnings=warnings)
        self._problem = self._narrowed = problem  # the second is within this tick's move limits
        self._move_limits = MoveLimits(problem) if problem.settings.move_limit != MoveLimit() else None
        self._method = _method(problem.settings.method, problem)
        self._fallback: Method | None = None
        self._last: Result | None = None  # that did not fail
        self._flows: FlowAtControls | None = None
        self._measured = np.full(len(problem.devices), np.nan)  # each device's value
        self._trend, self._is_prepared = LoadTrend(), True
        self._judges_outages = problem.settings.security.mode != "off"
        self._secure_dispatch: SecureDispatch | None = None
        self._watched: PairRows | None = None
        self._unreported_s = clock() - began

    @property
    def network(self) -> Network:
        """The network under the present conditions."""
        return self._problem.case

    def update(
        self,
        *,
        p_load_mw: ArrayLike | None = None,
        q_load_mvar: ArrayLike | None = None,
        gen_in_service: ArrayLike | None = None,
        p_mw: ArrayLike | None = None,
        p_min_mw: ArrayLike | None = None,
        p_max_mw: ArrayLike | None = None,
        branch_in_service: ArrayLike | None = None,
        rate_mva: ArrayLike | None = None,
        load_vm_pu: ArrayLike | None = None,
        switch_closed: ArrayLike | None = None,
        dc_in_service: ArrayLike | None = None,
        dc_p_from_mw: ArrayLike | None = None,
        dc_p_min_mw: ArrayLike | None = None,
        dc_p_max_mw: ArrayLike | None = None,
        cost_per_mwh: ArrayLike | None = None,
        q_min_mvar: ArrayLike | None = None,
        q_max_mvar: ArrayLike | None = None,
        vm_min_pu: ArrayLike | None = None,
        vm_max_pu: ArrayLike | None = None,
        rate_emergency_mva: ArrayLike | None = None,
        branch_tap: ArrayLike | None = None,
        branch_shift_deg: ArrayLike | None = None,
        b_shunt_mvar: ArrayLike | None = None,
        held_p_mw: ArrayLike | None = None,
        held_q_mvar: ArrayLike | None = None,
        held_vm_pu: ArrayLike | None = None,
        held_tap: ArrayLike | None = None,
        held_shift_deg: ArrayLike | None = None,
        held_b_mvar: ArrayLike | None = None,
    ) -> None:
        """Replace whole columns, in file order, and begin a tick. An `InputError` changes nothing.

        `p_mw` is the schedule, which counts for held units and for the objective `losses`.
        A rating of zero is no limit. `load_vm_pu` is the voltage at which each bus has its load, which
        counts where that depends on voltage. `dc_p_from_mw` is the DC lines' schedule. A switch that is a
        whole branch is opened or closed by a change in either column, and then the other follows.

        `cost_per_mwh` replaces a unit's curve by one price. A `held_` column fixes a control at that value.
        In these, and in `rate_emergency_mva`, NaN gives a row back to the case and the settings.
        """
        began = self._clock()
        network = updated(self.network, locals())  # the keywords are those of `LIVE_FIELDS`
        if network is not self.network:
            self._problem = self._with_rows(self._problem.under(network))
        if self._problem.move_weight and self._last and (solution := self._last._solution):
            p_last = np.where(self._last._problem.topology.live_gen, solution.p, np.nan)
            self._problem = replace(self._problem, p_last=p_last)
        self.move_from(self._last)
        self._unreported_s += self._clock() - began

    def devices_at(
        self,
        *,
        tap: ArrayLike | None = None,
        shift_deg: ArrayLike | None = None,
        b_mvar: ArrayLike | None = None,
    ) -> None:
        """Say where the controlled devices are measured, by branch and by bus; NaN or None for unknown.

        One with steps goes on from there, unless it is on its way to the last answer, and moves only if that
        pays. `move_limit` counts from there too, from the next `update` or `move_from` on.
        """
        problem, given = self._problem, {"held_tap": tap, "held_shift_deg": shift_deg, "held_b_mvar": b_mvar}
        columns = (None if v is None else checked(self.network, LIVE_FIELDS[n], v) for n, v in given.items())
        tap_at, shift_at, b_at = columns
        before = self._measured
        self._measured = problem.devices.picked(tap_at, shift_at, b_at, problem.network.base_mva)
        if isinstance(self._method, DiscreteSearch):
            self._method.note_measured(problem.devices, before, self._measured)

    def move_from(self, result: Result | None) -> None:
        """Count this tick's `move_limit` from these setpoints, and not from the tracker's last answer.

        Call it after `update`. With None, or a result of a network with other elements, the move is free.
        Before the first answer, devices with steps also start from there, unless they are measured.
        """
        if result and not self._last and isinstance(self._method, DiscreteSearch):
            self._method.start_at(
                np.where(np.isnan(self._measured), device_values(self._problem, result), np.nan)
            )
        if self._move_limits is None:
            self._narrowed = self._problem
        else:
            self._move_limits.centre_on(self._problem, result, self._measured)
            self._narrowed = self._move_limits.narrowed(self._problem, self._narrowed)

    def watch(self, pairs: "WatchedPairs | None") -> None:
        """Keep these pairs of an outage and a limit from now on, in place of any others.

        After the first call the outages are the caller's to analyse, whatever `security.mode` says.
        """
        from opfcore.security.pairs.watched_pairs import PairRows

        self._judges_outages, pairs = False, pairs or None
        if pairs is not (self._watched and self._watched.pairs):
            self._watched = PairRows(pairs, self._problem) if pairs else None
            self._problem = self._with_rows(replace(self._problem, coupling=None, damping=None))
            limits = self._move_limits
            self._narrowed = limits.narrowed(self._problem, self._narrowed) if limits else self._problem

    def _with_rows(self, problem: Problem) -> Problem:
        return self._watched.put_on(problem) if self._watched else problem

    def solve(self, *, max_cycles: int | None = None, max_ms: float | None = None) -> Result:
        """Optimize until done or until a budget ends. After a `partial` result, call again to go on.

        The time budget is looked at between cycles, and a power flow must still be closed after it.
        """
        problem, clock, began = self._problem, self._clock, self._clock()
        if (max_cycles is not None and max_cycles < 0) or (max_ms is not None and not max_ms >= 0):
            raise SettingsError(
                f"a budget cannot be negative: max_cycles is {max_cycles}, max_ms is {max_ms}"
            )
        if self._judges_outages and not self._secure_dispatch:
            from opfcore.opf.secure_dispatch import SecureDispatch

            self._secure_dispatch = SecureDispatch(problem, partial(_method, "newton"))
        stated = problem.settings.max_cycles if max_cycles is None else max_cycles
        max_cycles = self._method.default_max_cycles if stated is None else stated
        budget = Budget(max_cycles)
        if max_ms is not None:
            budget.out_of_time = lambda: clock() - began > max_ms / 1000

        result, limits = self._answer(budget), self._move_limits
        while limits and budget.cycles < max_cycles and limits.widen(result):
            self._narrowed = limits.narrowed(problem, self._narrowed)
            result = self._answer(budget)
        if self._judges_outages and self._secure_dispatch:
            result = self._secure_dispatch.judged(result, budget, stated)
        elif self._watched:
            self._watched.correct_prices(result)
        if result._solution:
            self._last = result
            vars(result.buses)["_split"] = partial(price_components, result._problem, result._solution)
        self._is_prepared = False
        spent_s, self._unreported_s = self._unreported_s + clock() - began, 0.0
        vars(result)["solve_ms"] = 1000 * spent_s  # so that it covers the audit too
        return result

    def prepare(self) -> None:
        """Use the time between two ticks: move to the optimum that the loads' trend leads to, and factor.

        Call it after `solve`. The next solve then needs fewer cycles, and is held to the same tolerances.
        """
        if not self._is_prepared and isinstance(self._method, Preparing) and not self._move_limits:
            self._method.prepare(self._problem, self._with_rows(self._trend.after(self._problem)))
        self._is_prepared = True

    def flow_at(
        self,
        *,
        p_mw: ArrayLike | None = None,
        q_mvar: ArrayLike | None = None,
        vm_pu: ArrayLike | None = None,
        tap: ArrayLike | None = None,
        shift_deg: ArrayLike | None = None,
        shunt_b_mvar: ArrayLike | None = None,
        dc_p_from_mw: ArrayLike | None = None,
    ) -> Result:
        """The power flow under the present conditions, with the controls at these values. It changes nothing.

        The first three are by unit, and NaN leaves one at the last answer. Of the others, by branch, bus or
        DC line, only the controlled count, and NaN leaves one as in the network. No unit saturates.
        """
        given = locals().copy()
        if not (self._last and self._last._solution):
            raise SettingsError("flow_at needs an answer to start from: call solve first")
        from opfcore.powerflow.at_controls import FlowAtControls  # brings in scipy's LU

        self._flows = self._flows or FlowAtControls()
        return self._flows.solve(self._problem, self._last._solution, given)

    def _answer(self, budget: Budget) -> Result:
        problem, method = self._narrowed, self._problem.settings.method
        if method != "newton" and (lacking := problem.special_elements()):
            cause = f"cannot treat {' or '.join(lacking)}"
        else:
            result = report(problem, self._method.solve(problem, budget), budget)
            if method == "newton" or not (cause := _why_newton(result, budget)):
                vars(result)["method"] = method
                return result
        self._fallback = self._fallback or _method("newton", problem)
        solution = self._fallback.solve(problem, spent := Budget(self._fallback.default_max_cycles))
        if solution and isinstance(self._method, Resuming):
            self._method.go_on_from(problem, solution)
        budget.cycles += spent.cycles
        budget.factorizations += spent.factorizations
        warnings = (*problem.warnings, f"{method} {cause}, so newton was used")
        return report(replace(problem, warnings=warnings), solution, budget)


def _needs_newton(settings: Settings) -> str:
    if settings.penalty.mode == "priced":
        return 'has no penalty mode "priced"'
    return "cannot secure outages" if settings.security.mode == "enforce" else ""


def _why_newton(result: Result, budget: Budget) -> str:
    """A gradient method cannot shed load or name a surplus, and lets reactive limits give way like others."""
    if (solution := result._solution) is None:
        return "found no power flow within the bounds"
    if budget.has_ended and not solution.converged:
        return ""
    if given_way(result):
        return "could not keep every limit"
    problem = result._problem
    island, count = problem.topology.island + 1, len(problem.topology.reference) + 1
    room = np.bincount(island[problem.topology.gen_bus], solution.p - problem.controls.p_min, count)
    has_load = np.bincount(island, problem.demand.real, count) > 0
    return (
        "left every unit of an island at its minimum" if (has_load & (room < LIMIT_TOLERANCE)).any() else ""
    )


def _method(name: str, problem: Problem) -> Method:
    def make(problem: Problem) -> Method:
        if name == "newton":
            return Newton(problem)
        from opfcore.opf.gradient import make_method  # brings in scipy's LU, which newton can do without

        return make_method(name, problem)

    return DiscreteSearch(problem, make) if problem.devices.step.any() else make(problem)
