"""The estimate is the weighted least-squares one, and finds the plant behind every kind of element."""

import re
from dataclasses import replace

import numpy as np
import pandapower as pp
import pandapower.networks
import pytest

import opfcore
from casefiles import FAULTS, append, five_bus, phasors, unit
from metered import FLOWS, exact_readings, noisy, solved_case, with_column
from opfcore.linalg import ldl
from opfcore.linalg.ordering import order_buses
from opfcore.linalg.selected_inverse import invert
from opfcore.model.working_network import rebased
from peers import estimators, published


def assert_finds(estimate, flow):
    assert (estimate.status, estimate.bad, len(estimate.unobservable)) == ("solved", (), 0)
    ours, theirs = (phasors(each.buses.vm_pu, each.buses.va_deg) for each in (estimate, flow))
    np.testing.assert_allclose(ours, theirs, atol=1e-6)
    for name in FLOWS:
        np.testing.assert_allclose(getattr(estimate.branches, name), getattr(flow.branches, name), atol=2e-3)


def test_the_selected_inverse_is_numpys():
    rng, count = np.random.default_rng(1), 30
    near = np.r_[np.arange(1, count), np.arange(5, count)]
    order = order_buses(count, near, rng.integers(near))
    pattern, dense = order.pattern, np.zeros((count, count, 4, 4))
    dense[tuple(np.sort(order.ends).T)] = rng.normal(size=(len(near), 4, 4))
    dense += dense.transpose(1, 0, 3, 2)
    dense[range(count), range(count)] = np.diag([20, 20, -20, -20]) + 1
    places = np.repeat(np.arange(count), np.diff(pattern.start)), pattern.column
    factors, inverse = ldl.empty_blocks(pattern), ldl.empty_blocks(pattern)
    factors[:] = dense[places].ravel()
    ldl.factor(pattern, factors)
    invert(pattern, factors, inverse)
    whole = np.linalg.inv(dense.transpose(0, 2, 1, 3).reshape(4 * count, -1))
    expected = whole.reshape(count, 4, count, 4).transpose(0, 2, 1, 3)[places]
    np.testing.assert_allclose(inverse, expected.ravel(), atol=1e-13)


@pytest.mark.parametrize("name", ["case14_ieee", "case118_ieee", "case300_ieee", "case1354_pegase"])
@pytest.mark.parametrize("ends", [FLOWS, FLOWS[:2], ()], ids=["both ends", "from ends", "no flows"])
def test_it_agrees_with_power_grid_model(name, ends):
    network, flow = solved_case(name)
    readings = noisy(exact_readings(network, flow, ends=ends), np.random.default_rng(2))
    estimate = opfcore.estimate(network, readings)
    vm, va = estimators.power_grid_model(estimators.power_grid_model_input(network, readings))
    assert not estimate.bad
    assert np.abs(estimate.buses.vm_pu - vm).max() < 1e-6
    assert np.ptp(np.radians(estimate.buses.va_deg) - va) < 1e-6


@pytest.mark.filterwarnings("ignore")
def test_it_agrees_with_pandapower(tmp_path):
    pp.to_json(net := pandapower.networks.case39(), tmp_path / "net.json")
    network = opfcore.read_case(tmp_path / "net.json")
    readings = noisy(exact_readings(network, opfcore.power_flow(network)), np.random.default_rng(3))
    for name in FLOWS:
        readings["branch", name][len(net.line) :] = np.nan
    estimate, (vm, va) = opfcore.estimate(network, readings), estimators.pandapower(net, network, readings)
    assert np.abs(estimate.buses.vm_pu - vm).max() < 1e-6
    assert np.abs(np.radians(estimate.buses.va_deg) - va).max() < 1e-6


def test_a_warm_scan_gives_what_a_cold_one_does_and_a_bus_without_load_injects_nothing():
    (network, flow), rng = solved_case("case118_ieee"), np.random.default_rng(4)
    estimator, bare = opfcore.Estimator(network), network.buses.p_load_mw == 0
    for scan in range(8):
        readings = noisy(exact_readings(network, flow), rng)
        sigmas = {("bus", "vm_pu"): np.full(118, 0.002 * (1 + scan // 3))}
        warm = estimator.scan(readings, sigmas)
        assert_finds(warm, opfcore.estimate(network, readings, sigmas))
        assert np.abs(warm.loads.p_mw[bare]).max() < 1e-6


@pytest.mark.parametrize(
    "source",
    [
        *("dcline_weak_end.m", "lv_feeder.m", "setpoints_across_jumper.raw"),
        *("statcom_cut_off.raw", "pv_cut_off.json", "sgen_beside_gen.json", "spline_trafo.json"),
        *("create_cigre_network_mv", "example_multivoltage"),
    ],
)
@pytest.mark.filterwarnings("ignore")
def test_exact_readings_give_the_power_flow_whatever_the_elements(source, tmp_path):
    if "." not in source:
        pp.to_json(getattr(pandapower.networks, source)(), tmp_path / "net.json")
    network = opfcore.read_case(FAULTS / source if "." in source else tmp_path / "net.json")
    flow = opfcore.power_flow(network)
    assert_finds(opfcore.estimate(network, exact_readings(network, flow)), flow)


def test_loads_that_depend_on_voltage_are_estimated_at_their_voltage():
    network, ones = opfcore.from_pypower(five_bus()), np.ones(4)
    buses, shares = network.buses, opfcore.ZipShares
    zipped = shares(p_current=0 * ones, p_impedance=ones, q_current=ones, q_impedance=0 * ones)
    powers = {"p_mw": buses.p_load_mw[1:], "q_mvar": buses.q_load_mvar[1:]}
    loads = opfcore.Loads(
        bus=buses.id[1:], name=tuple("abcd"), kind=ones.astype(int), zip_shares=zipped, **powers
    )
    flow = opfcore.power_flow(network := replace(network, loads=loads))
    readings = {key: values for key, values in exact_readings(network, flow).items() if key[0] != "load"}
    assert_finds(estimate := opfcore.estimate(network, readings), flow)
    np.testing.assert_allclose(estimate.loads.p_mw, buses.p_load_mw * flow.buses.vm_pu**2, atol=1e-4)
    np.testing.assert_allclose(estimate.loads.q_mvar, buses.q_load_mvar * flow.buses.vm_pu, atol=1e-4)


def test_measured_positions_change_the_network_and_an_island_keeps_its_own_reference():
    case = opfcore.from_pypower(append(five_bus(), gen=unit(5, 10, 1.01, 60), gencost=[2, 0, 0, 3, 0, 20, 0]))
    case = with_column(case, "buses", kind=np.array([3, 1, 2, 1, 2]))
    estimator, nothing = opfcore.Estimator(case), np.full(5, np.nan)
    for name, value in (("tap", 1.03), ("shift_deg", 30.0), ("in_service", False), ("tap", 0.98)):
        column, read = getattr(case.branches, name).copy(), nothing.copy()
        column[4] = read[4] = value
        plant = with_column(case, "branches", **{name: column})
        plant = with_column(plant, "buses", b_shunt_mvar=case.buses.b_shunt_mvar + np.eye(5)[1] * 15)
        positions = {("branch", name): read, ("shunt", "b_mvar"): [np.nan, 15, 0, np.nan, np.nan]}
        flow = opfcore.power_flow(plant)
        assert_finds(estimator.scan(exact_readings(plant, flow) | positions), flow)


@pytest.mark.parametrize("base_mva", [0.1, 1e4])
def test_the_per_unit_base_changes_nothing(base_mva):
    network, flow = solved_case("case14_ieee")
    readings = noisy(exact_readings(network, flow), np.random.default_rng(5))
    assert_finds(opfcore.estimate(rebased(network, base_mva), readings), opfcore.estimate(network, readings))


@pytest.mark.parametrize(
    ("readings", "sigmas", "cause"),
    [
        ({("bus", "va_deg"): np.zeros(14)}, None, "cannot be read"),
        ({("bus", "vm_pu"): np.ones(3)}, None, "must be 14 numbers"),
        ({("gen", "p_mw"): [0, np.inf, 0, 0, 0]}, None, "p_mw of gen 2 cannot be inf"),
        ({("branch", "tap"): np.zeros(20)}, None, "tap of branch 1 cannot be 0"),
        ({}, {("bus", "vm_pu"): np.zeros(14)}, "sigma of vm_pu of bus 1 cannot be 0"),
    ],
)
def test_bad_input_is_named(readings, sigmas, cause):
    with pytest.raises(opfcore.InputError, match=cause):
        opfcore.estimate(published.read("case14_ieee"), readings, sigmas)


def test_the_manuals_example_finds_its_wrong_sign():
    page, names = (published.CHECKOUT / "docs" / "estimation.md").read_text(encoding="utf-8"), {}
    exec(re.search(r"```python\n(.*?)```", page, re.DOTALL)[1], names)
    assert [(bad.element_id, bad.quantity) for bad in names["estimate"].bad] == [(3, "p_from_mw")]
