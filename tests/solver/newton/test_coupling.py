"""Interfaces and coupling rows, against Ipopt and MATPOWER's published figures."""

from dataclasses import replace

import numpy as np
import pytest
from msgspec import structs

import opfcore
from casefiles import as_script, five_bus
from casefiles import read as read_text
from equipped import read, with_columns
from opfcore import CaseError, Interface, Penalty, Prices, Settings, SettingsError, Shifter, Tap
from opfcore.linalg import ldl
from opfcore.linalg.ldl_columns import solve_columns
from opfcore.opf.newton.method import Newton
from opfcore.problem.coupling import CouplingRows, Damping
from opfcore.problem.method import Budget
from opfcore.problem.problem import Problem
from peers import variants
from peers.ipopt import Ipopt
from peers.priced import optimum_with_rows
from peers.published import case_path

IMPORTS = (-12, -14, -15, -36)  # of area 1 in the 30-bus case


def flow_mw(result, branches):
    return sum(np.sign(branch) * result.branches.p_from_mw[abs(branch) - 1] for branch in branches)


def limited(**limits):
    return Settings(interfaces=(Interface(name="north", branches=IMPORTS, **limits),))


def random_interfaces(network, seed):
    """Each is a little short of its flow at the optimum without it."""
    random, free = np.random.default_rng(seed), opfcore.solve(network)
    ranked = np.argsort(-np.abs(free.branches.p_from_mw))[:40] + 1
    for number in range(3):
        branches = tuple((random.choice(ranked, 4, replace=False) * random.choice([-1, 1], 4)).tolist())
        flow = flow_mw(free, branches)
        limit = {"max_mw": flow - 15} if number % 2 else {"min_mw": flow + 15}
        yield Interface(name=str(number), branches=branches, **limit)


@pytest.mark.parametrize("seed", range(4))
def test_interfaces_are_kept_at_ipopts_cost_as_the_loads_move(seed):
    network = variants.scaled(read("case118_ieee"), 0.95)
    settings = Settings(interfaces=tuple(random_interfaces(network, seed)))
    if seed % 2:
        first = abs(settings.interfaces[0].branches[0])
        devices = {
            "taps": (Tap(branch=first, min=0.95, max=1.05),),
            "shifters": (Shifter(branch=first, min_deg=-5, max_deg=5),),
        }
        settings = structs.replace(settings, **devices)
    tracker, peer, cycles = opfcore.Tracker(network, settings), Ipopt(network, settings), []
    for tick, now in enumerate([network, *variants.walk(network, ticks=9)]):
        tracker.update(**variants.loads(now))
        result = tracker.solve()
        cycles.append(result.cycles)
        assert result.status == "optimal"
        for each in settings.interfaces:
            assert each.min_mw - 0.01 <= flow_mw(result, each.branches) <= each.max_mw + 0.01
        if tick % 9 == 0:
            assert result.cost == pytest.approx(peer.solve(now).cost, rel=1e-4)
    assert np.median(cycles[1:]) <= 3


def test_matpowers_interfaces_are_read_and_have_its_flows_and_price():
    """MATPOWER's t_opf_userfcns limits a DC model's flow to 20 MW. Its AC flows are -9.101 and 21.432 MW."""
    network = opfcore.read_case(case_path("case9").parents[1] / "lib" / "t" / "t_case30_userfcns.m")
    assert [(each.name, each.min_mw, each.max_mw) for each in network.interfaces] == [
        ("if 1", -15, 25),
        ("if 2", -10, 20),
    ]
    first, second = network.interfaces
    assert flow_mw(opfcore.solve(network), second.branches) == pytest.approx(20, abs=0.01)
    result = opfcore.solve(network, Settings(interfaces=(structs.replace(second, max_mw=21.432),)))
    (limit,) = (each for each in result.binding if each.element == "interface")
    assert (limit.kind, limit.element_id) == ("interface_high", 2)
    assert (flow_mw(result, first.branches), limit.price) == pytest.approx((-9.101, 0.10198), rel=0.1)


def test_an_interfaces_price_is_what_a_megawatt_more_saves():
    network = read("case30")
    tight, looser = (opfcore.solve(network, limited(min_mw=least)) for least in (10.05, 9.95))
    (limit,) = (each for each in tight.binding if each.kind == "interface_low")
    assert limit.price == pytest.approx((tight.cost - looser.cost) / 0.1, rel=0.02)


def test_a_limit_that_cannot_hold_gives_way_at_its_price_and_has_relief():
    network = with_columns(read("case30"), "branches", rate_mva=np.full(41, np.inf))
    result = opfcore.solve(network, limited(min_mw=150))
    (violation,) = result.violations
    assert (violation.kind, violation.element, violation.element_id) == ("interface_low", "interface", 1)
    assert violation.value == pytest.approx(flow_mw(result, IMPORTS))
    assert violation.penalty == pytest.approx(2e3 * (150 - violation.value))
    (relief,) = opfcore.find_relief(result, result.violations)
    assert any(each.control == "power" and each.at_bound for each in relief)


def test_in_the_priced_mode_it_gives_way_from_the_step_that_is_cheaper():
    prices = Prices(interface=((0, 0.01), (4, 1e3)))
    settings = structs.replace(limited(min_mw=10), penalty=Penalty(mode="priced", prices=prices))
    assert flow_mw(opfcore.solve(read("case30"), settings), IMPORTS) == pytest.approx(6, abs=0.01)


def test_a_branch_that_opens_leaves_its_interface():
    network, settings = variants.scaled(read("case30"), 0.8), limited(min_mw=5)
    tracker, opened = opfcore.Tracker(network, settings), variants.tripped(network, "branches", 12)
    tracker.solve()
    tracker.update(**variants.conditions(opened))
    assert tracker.solve().cost == pytest.approx(Ipopt(opened, settings).solve().cost, rel=1e-4)


def test_an_interface_holds_in_a_surplus_and_an_unfinished_answer_is_a_power_flow():
    network = variants.scaled(read("case30"), 0.5)
    network = with_columns(network, "gens", p_min_mw=0.35 * network.gens.p_max_mw)
    least = flow_mw(opfcore.solve(network), IMPORTS) + 3
    result = opfcore.solve(network, limited(min_mw=least))
    assert {each.kind for each in result.violations} == {"generation_surplus"}
    assert flow_mw(result, IMPORTS) == pytest.approx(least, abs=0.05)
    assert opfcore.Tracker(network, limited(min_mw=least)).solve(max_cycles=3).status == "partial"


def test_a_gradient_method_keeps_an_interface():
    network, settings = read("case30"), limited(min_mw=5)
    result = opfcore.solve(network, structs.replace(settings, method="quasi-newton"))
    assert result.cost == pytest.approx(Ipopt(network, settings).solve().cost, rel=1e-3)


def test_an_interfaces_sensitivity_is_a_power_flows_difference():
    network = read("case30")
    result = opfcore.solve(network, limited(min_mw=5))
    sensitivity, flows = opfcore.Sensitivity(result), []
    for change in 0.1, -0.1:
        p_mw = result.gens.p_mw + change * (np.arange(6) == 3)
        flows.append(opfcore.power_flow(with_columns(network, "gens", p_mw=p_mw, vm_pu=result.gens.vm_pu)))
    slopes = {
        (c.kind, c.element_id): s
        for c, s in zip(sensitivity.controls, sensitivity.row("interface", 1), strict=True)
    }
    assert slopes["power", 4] == pytest.approx(
        (flow_mw(flows[0], IMPORTS) - flow_mw(flows[1], IMPORTS)) / 0.2, rel=1e-3
    )


def test_branches_may_be_named_and_reversed():
    network = with_columns(opfcore.from_pypower(five_bus()), "branches", name=("A", "-B", "C", "D", "E"))
    settings = Settings(interfaces=(Interface(name="x", branches=("-A", "-B", "c", -4), max_mw=1),))
    assert opfcore.with_interfaces(network, settings).interfaces[0].branches == (-1, 2, 3, -4)


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ({"branches": (0,)}, "'x' names branch 0"),
        ({"branches": (-6,)}, "'x' names branch 6"),
        ({"branches": ()}, "has no branches"),
        ({"branches": (2, -2)}, "has branch 2 twice"),
        ({"max_mw": np.inf}, "needs min_mw or max_mw"),
        ({"min_mw": 9}, "limits of 9 to 1 MW"),
        ({"max_mw": np.nan}, "which no flow is within"),
        ({"name": " "}, "needs a name"),
        ({"name": "y"}, "'y' is given twice"),
    ],
)
def test_a_mistake_in_an_interface_is_named(given, words):
    sound = Interface(name="y", branches=(1,), max_mw=1)
    settings = Settings(interfaces=(sound, structs.replace(sound, **{"name": "x"} | given)))
    with pytest.raises(SettingsError, match=words):
        opfcore.solve(opfcore.from_pypower(five_bus()), settings)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("mpc.if.map = [1 9];\nmpc.if.lims = [1 -5 5];", r"line \d+: interface 'if 1' has branch 9"),
        ("mpc.if.map = [1 1.5];", "whole ones"),
        ("mpc.if.map = [1 1]; mpc.if.lims = [1 5];", "must have 3 columns"),
    ],
)
def test_a_mistake_in_a_cases_interface_is_named(tmp_path, text, words):
    with pytest.raises(CaseError, match=words):
        read_text(tmp_path, as_script(five_bus()) + text)


@pytest.mark.parametrize("suffix", ["m", "mat"])
def test_interfaces_are_written_with_the_case(tmp_path, suffix):
    interfaces = (Interface(name="if 1", branches=(1, -4), max_mw=150),)
    opfcore.write_case(
        replace(opfcore.from_pypower(five_bus()), interfaces=interfaces), tmp_path / f"a.{suffix}"
    )
    assert opfcore.read_case(tmp_path / f"a.{suffix}").interfaces == interfaces


def controls(solution):
    return np.concatenate([solution.p, solution.q, solution.vm])


def random_rows(problem, optimum, keys, random):
    """Circles and, for every fifth key, a voltage; each near its limit at the optimum, on either side."""
    units, count, is_circle = len(optimum.p), len(keys), keys % 5 > 0
    used = np.append(np.arange(units), 2 * units + np.flatnonzero(problem.controls.regulated))
    slope = random.normal(0, 0.1, (count, 2 * len(used))).view(complex)
    slope *= np.where(is_circle, 1, 0.05)[:, None]
    value = np.where(is_circle, np.exp(1j * random.uniform(0, 6, count)), 1)
    high = 1 + random.uniform(-0.1, 0.2, count) * np.where(is_circle, 1, 0.05)
    constant, price = value - slope @ controls(optimum)[used], 10 ** random.uniform(2, 5, count)
    return CouplingRows(keys, is_circle, keys, used, slope, constant, np.full(count, -np.inf), high, price)


def merit(problem, solution):
    cost = problem.costs.value(solution.p, solution.q, solution.vm, problem.topology.live_gen)
    return cost + problem.coupling.price @ problem.coupling.excess(controls(solution)).clip(0)


@pytest.mark.parametrize("seed", range(2))
def test_coupling_rows_come_and_go_and_the_optimum_is_ipopts(seed):
    random, network = np.random.default_rng(seed), read("case118_ieee")
    plain = Problem.of(network, Settings())
    method = Newton(plain)
    free = method.solve(plain, Budget(200))
    every = random_rows(plain, free, np.arange(30), random)

    def some(kept):
        return CouplingRows(*(part if part is every.controls else part[kept] for part in every))

    for rows in some(np.arange(20)), some(np.arange(29, 7, -1)):
        problem = replace(plain, coupling=rows)
        best = optimum_with_rows(network, rows)
        for solution in method.solve(problem, Budget(200)), Newton(problem).solve(problem, Budget(200)):
            assert solution.converged
            assert merit(problem, solution) == pytest.approx(best, rel=1e-4)
            assert (solution.coupling_price <= 1.000001 * rows.price).all()
    spent = Budget(200)
    method.solve(replace(plain, coupling=some(np.arange(8, 30))), spent)
    assert spent.cycles == 1  # each has kept its multiplier, in another place
    assert method.solve(plain, Budget(200)).p == pytest.approx(free.p, abs=0.05)


def test_damping_holds_the_controls_that_have_it_and_ends_with_it():
    plain = Problem.of(read("case30"), Settings())
    method = Newton(plain)
    free = method.solve(plain, Budget(200))
    held, damping = [1, 12], Damping(np.zeros(42), controls(free))  # a unit's power, and a voltage
    damping.weight[held], damping.centre[held] = (1e6, 1e8), damping.centre[held] - (0.05, 0.005)
    damped = method.solve(replace(plain, damping=damping), Budget(200))
    assert controls(damped)[held] == pytest.approx(damping.centre[held], abs=2e-4)
    assert method.solve(plain, Budget(200)).p == pytest.approx(free.p, abs=2e-3)


def test_many_right_sides_are_solved_as_one_is():
    random, problem = np.random.default_rng(0), Problem.of(read("case118_ieee"), Settings())
    method = Newton(problem)
    method.solve(problem, Budget(5))
    pattern, blocks = method._order.pattern, method._solver.system.factors.blocks
    buses, columns = np.sort(random.choice(118, 7, replace=False)), random.standard_normal((28, 11))
    for column, solved in zip(columns.T, solve_columns(pattern, blocks, buses, columns).T, strict=True):
        whole = np.zeros((118, 4))
        whole[buses] = column.reshape(-1, 4)
        ldl.solve(pattern, blocks, whole)
        assert solved == pytest.approx(whole[buses].ravel(), rel=1e-8, abs=1e-10)
