"""The paper's own example, and what each of its step rules promises."""

from typing import get_args

import numpy as np
import pytest

import opfcore
from equipped import CASES, edited, read
from opfcore import Penalty, Settings, SettingsError, Step, Tracker
from opfcore.model.settings import MethodName
from opfcore.opf.gradient.reduced import ReducedProblem
from peers.pypower import judge, judge_result

MINIMUM = pytest.approx([1.16307, 1.2], abs=0.002)


def three_bus(name="three_bus"):
    return opfcore.read_case(CASES / f"{name}.m")


def path(network, cycles, **settings):
    """The results at the start and after each cycle."""
    tracker = Tracker(network, Settings(**settings))
    return [tracker.solve(max_cycles=min(cycle, 1)) for cycle in range(cycles + 1)]


@pytest.mark.parametrize("method", get_args(MethodName))
def test_the_minimum_of_figure_1(method):
    result = opfcore.solve(three_bus(), Settings(method=method))
    assert (result.status, result.gens.vm_pu) == ("optimal", MINIMUM)
    assert result.losses_mw == pytest.approx(10.945, abs=0.002)
    (warning,) = result.warnings
    assert warning.startswith("the case has no costs, so losses are minimized")


@pytest.mark.parametrize("method", get_args(MethodName))
def test_point_b_of_figure_2(method):
    result = opfcore.solve(three_bus("three_bus_capped"), Settings(method=method))
    assert result.status == "optimal"
    assert result.losses_mw == pytest.approx(12.916, abs=0.002)


@pytest.mark.parametrize("method", [name for name in get_args(MethodName) if name != "diagonal"])
@pytest.mark.parametrize(("factor", "v3"), [(7.5, 1.01606), (75, 1.00167)])
def test_the_fixed_penalties_of_figure_2(method, factor, v3):
    settings = Settings(method=method, penalty=Penalty(mode="fixed", voltage=factor))
    result = opfcore.solve(three_bus("three_bus_capped"), settings)
    assert (result.status, result.buses.vm_pu[2]) == ("violated", pytest.approx(v3, abs=5e-5))


@pytest.mark.parametrize("parabola", ["exploratory", "theoretical", "closed-form"])
def test_each_parabola_reaches_the_minimum(parabola):
    result = opfcore.solve(three_bus(), Settings(method="optimum-gradient", step=Step(parabola=parabola)))
    assert (result.status, result.gens.vm_pu) == ("optimal", MINIMUM)


@pytest.mark.parametrize("parabola", ["exploratory", "closed-form"])
def test_an_optimum_gradient_move_ends_near_the_lowest_point_of_its_line(parabola):
    network = three_bus()
    start, end = path(network, 1, method="optimum-gradient", step=Step(parabola=parabola))
    line = np.linspace(start.gens.vm_pu, 2 * end.gens.vm_pu - start.gens.vm_pu, 21)
    least_mw = min(judge(network, network.gens.p_mw, vm).losses_mw for vm in line)
    assert start.losses_mw - end.losses_mw > 0.95 * (start.losses_mw - least_mw)


def test_partans_tangent_move_follows_the_line_from_two_turns_back():
    unbounded = edited(three_bus(), "buses", vm_max_pu=dict.fromkeys((1, 2, 3), 3.0))
    points = [result.gens.vm_pu for result in path(unbounded, 3, method="partan")]
    chord, move = points[2] - points[0], points[3] - points[2]
    assert chord @ move == pytest.approx(np.linalg.norm(chord) * np.linalg.norm(move))


@pytest.mark.parametrize("method", get_args(MethodName)[1:])
def test_each_cycle_ends_lower_and_on_a_true_power_flow(method):
    results = path(three_bus(), 4, method=method)
    losses = [judge_result(three_bus(), result).losses_mw for result in results]
    assert losses == pytest.approx([result.losses_mw for result in results], abs=1e-5)
    assert all(np.diff(losses)[[result.cycles > 0 for result in results[1:]]] < 0)


def test_the_diagonal_method_says_partial_where_a_steep_penalty_ties_the_controls_together():
    settings = Settings(method="diagonal", penalty=Penalty(mode="fixed", voltage=75), max_cycles=100)
    assert opfcore.solve(three_bus("three_bus_capped"), settings).status == "partial"


def test_a_factor_that_is_too_high_oscillates_and_says_partial():
    step = Step(length=20.0)
    assert (
        opfcore.solve(three_bus(), Settings(method="gradient", step=step, max_cycles=100)).status == "partial"
    )


def test_a_factor_that_is_too_low_creeps_and_says_partial():
    result = opfcore.solve(three_bus(), Settings(method="gradient", step=Step(length=1e-12)))
    assert result.status == "partial"
    assert result.cycles < 2000
    assert result.losses_mw > 20


@pytest.mark.parametrize("method", ["mixed", "quasi-newton"])
@pytest.mark.parametrize(
    ("name", "least_mw"), [("case14", 13.4975), ("case57", 26.3480), ("case118", 116.7324)]
)
def test_least_losses_on_matpowers_cases(name, least_mw, method):
    result = opfcore.solve(read(name), Settings(method=method, objective="losses", max_cycles=2000))
    verdict = judge_result(read(name), result)
    assert verdict.losses_mw == pytest.approx(least_mw, rel=1e-4 if result.status == "optimal" else 0.01)
    assert verdict.excess < 0.005
    assert result.factorizations < result.cycles + 3


@pytest.mark.parametrize("method", ["quasi-newton", "fixed-hessian"])
@pytest.mark.parametrize(
    ("name", "cost"),
    [("case30pwl", 5835.07), ("case30Q", 623.006), ("case_RTS_GMLC", 231_536.19), ("case118_ieee", 97_213.6)],
)
def test_the_second_order_methods_solve_real_cost_problems(name, cost, method):
    result = opfcore.solve(read(name), Settings(method=method))
    assert (result.status, result.cost) == ("optimal", pytest.approx(cost, rel=1e-4))


def test_too_many_controls_for_a_dense_hessian_are_refused(monkeypatch):
    monkeypatch.setattr(opfcore.opf.gradient, "MAX_CONTROLS", 9)
    with pytest.raises(SettingsError, match="at most 9 controls, but case14 has 10"):
        opfcore.solve(read("case14"), Settings(method="fixed-hessian"))


@pytest.mark.parametrize("penalty", [Penalty(), Penalty(mode="fixed", voltage=1e5)])
def test_the_hessian_is_computed_once_over_a_walk_of_the_load(monkeypatch, penalty):
    computed, curvature = [], ReducedProblem.curvature

    def counted(*given, **options):
        computed.append(curvature(*given, **options))
        return computed[-1]

    monkeypatch.setattr(ReducedProblem, "curvature", counted)
    network = read("case14")
    tracker = Tracker(network, Settings(method="fixed-hessian", penalty=penalty))
    for factor in np.linspace(1, 0.95, 10):
        tracker.update(p_load_mw=network.buses.p_load_mw * factor)
        assert tracker.solve().status == "optimal"
    assert len(computed) == 1
