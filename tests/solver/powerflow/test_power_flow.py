from dataclasses import replace

import numpy as np
import pytest
from pypower import idx_brch, idx_bus, idx_gen

import opfcore
from equipped import CASES, edited, pypower_flow, read
from opfcore import BusKind
from peers import variants
from peers.pypower import judge, to_pypower


def assert_agrees(result, solved):
    flows = [getattr(result.branches, name) for name in ("p_from_mw", "q_from_mvar", "p_to_mw", "q_to_mvar")]
    assert result.status == "solved"
    assert result.buses.vm_pu == pytest.approx(solved["bus"][:, idx_bus.VM], abs=1e-7)
    assert result.buses.va_deg == pytest.approx(solved["bus"][:, idx_bus.VA], abs=1e-5)
    assert result.gens.p_mw == pytest.approx(solved["gen"][:, idx_gen.PG], abs=1e-4)
    assert result.gens.q_mvar == pytest.approx(solved["gen"][:, idx_gen.QG], abs=1e-4)
    assert np.column_stack(flows) == pytest.approx(
        solved["branch"][:, idx_brch.PF : idx_brch.QT + 1], abs=1e-4
    )


@pytest.mark.parametrize(
    "name", ["case9", "case14", "case24_ieee_rts", "case33bw", "case57", "case89pegase", "case118", "case300"]
)
def test_voltages_outputs_and_flows_are_pypowers(name):
    assert_agrees(opfcore.power_flow(read(name)), pypower_flow(to_pypower(read(name))))


@pytest.mark.parametrize("seed", range(6))
def test_random_loads_taps_shifts_and_outages_give_pypowers_flow(seed):
    random, network = np.random.default_rng(seed), read("case14")
    network = edited(
        variants.scaled(network, random.uniform(0.5, 1.4, 14)),
        "branches",
        tap={row: random.uniform(0.9, 1.1) for row in (8, 9, 10)},
        shift_deg={row: random.uniform(-10, 10) for row in (3, 10)},
        in_service={random.choice([4, 5, 7, 12, 18]): False},
    )
    network = variants.tripped(network, "gens", random.integers(2, 6))
    assert_agrees(opfcore.power_flow(network), pypower_flow(to_pypower(network)))


@pytest.mark.parametrize(("v1", "v2", "losses_mw"), [(0.915, 0.95, 19.966), (1.14, 1.05, 20.184)])
def test_the_papers_two_points_of_equal_losses(v1, v2, losses_mw):
    network = edited(opfcore.read_case(CASES / "three_bus.m"), "gens", vm_pu={1: v1, 2: v2})
    assert opfcore.power_flow(network).losses_mw == pytest.approx(losses_mw, abs=5e-4)


def test_a_unit_on_a_load_bus_keeps_its_reactive_output():
    network = edited(read("case14"), "buses", kind={6: BusKind.LOAD})
    case = to_pypower(network)
    case["bus"][5, idx_bus.BUS_TYPE] = BusKind.LOAD
    result = opfcore.power_flow(network)
    assert result.gens.q_mvar[3] == pytest.approx(network.gens.q_mvar[3])
    assert result.buses.vm_pu == pytest.approx(pypower_flow(case)["bus"][:, idx_bus.VM], abs=1e-7)


def test_a_large_phase_shift_that_the_starting_angles_ignore_is_solved():
    plain = read("case14")
    shifted = opfcore.power_flow(edited(plain, "branches", shift_deg={14: 150}))  # the only way to bus 8
    expected = opfcore.power_flow(plain).buses
    assert shifted.buses.vm_pu == pytest.approx(expected.vm_pu, abs=1e-7)
    assert shifted.buses.va_deg == pytest.approx(expected.va_deg - 150 * (expected.id == 8), abs=1e-5)


def test_each_island_is_solved_with_its_own_slack():
    network = edited(read("case14"), "branches", in_service=dict.fromkeys((8, 9, 10), False))
    result = opfcore.power_flow(variants.scaled(network, 0.5))
    assert_agrees(result, pypower_flow(to_pypower(variants.scaled(network, 0.5))))


def test_a_bus_that_no_unit_reaches_is_dead_and_its_load_unserved():
    result = opfcore.power_flow(edited(read("case14"), "branches", in_service={17: False, 20: False}))
    unserved = [(each.element_id, each.value) for each in result.violations if each.kind == "load_unserved"]
    assert (result.status, result.buses.vm_pu[13], unserved) == ("solved", 0, [(14, 14.9)])


def test_a_load_beyond_voltage_collapse_fails_and_has_no_numbers():
    result = opfcore.power_flow(variants.scaled(read("case14"), 6.0))
    assert (result.status, len(result.buses.id), result.to_dict()["losses_mw"]) == ("failed", 0, None)


def test_reactive_limits_are_reported_but_not_enforced_unless_asked():
    network = read("case118")
    result = opfcore.power_flow(network)
    beyond = (result.gens.q_mvar > network.gens.q_max_mvar) | (result.gens.q_mvar < network.gens.q_min_mvar)
    reported = {each.element_id for each in result.violations if each.kind.startswith("reactive")}
    assert reported == set(result.gens.id[beyond]) != set()
    assert result.gens.vm_pu == pytest.approx(network.gens.vm_pu)


@pytest.mark.parametrize(
    "name", ["case14", "case39", "case118", "case118_ieee", "case300", "case_ACTIVSg500"]
)
def test_a_voltage_sags_only_at_an_upper_reactive_limit_and_rises_only_at_a_lower_one(name):
    network = read(name)
    case, result = network.gens, opfcore.power_flow(network, enforce_q_limits=True)
    q, vm = result.gens.q_mvar, result.gens.vm_pu
    sags, rises = case.in_service & (vm < case.vm_pu - 1e-6), vm > case.vm_pu + 1e-6
    assert sags.any() or rises.any()
    assert q[sags] == pytest.approx(case.q_max_mvar[sags])
    assert q[rises] == pytest.approx(case.q_min_mvar[rises])
    assert not [each for each in result.violations if each.kind.startswith("reactive")]
    verdict = judge(network, result.gens.p_mw, vm)
    assert result.buses.vm_pu == pytest.approx(verdict.vm_pu, abs=1e-6)


def test_when_every_unit_is_spent_the_slack_keeps_its_voltage_and_is_reported():
    network = variants.scaled(read("case14"), 1.3)
    result = opfcore.power_flow(network, enforce_q_limits=True)
    assert result.gens.q_mvar[1:] == pytest.approx(network.gens.q_max_mvar[1:])
    assert result.gens.vm_pu[0] == pytest.approx(network.gens.vm_pu[0])
    assert [each.element_id for each in result.violations if each.kind == "reactive_high"] == [1]


def test_a_shared_imbalance_goes_by_capacity_and_stops_at_the_bounds():
    network = variants.scaled(read("case9"), 1.5)
    network = edited(network, "gens", p_max_mw={2: 170})
    gens, result = network.gens, opfcore.power_flow(network, share_imbalance=True)
    taken = (result.gens.p_mw - gens.p_mw) / gens.p_max_mw
    assert result.gens.p_mw[1] == pytest.approx(170)
    assert taken[0] == pytest.approx(taken[2])
    scheduled = replace(network, gens=replace(gens, p_mw=result.gens.p_mw))
    assert_agrees(result, pypower_flow(to_pypower(scheduled)))
