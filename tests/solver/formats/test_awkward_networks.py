"""Networks that break other tools, from the file to the answer.

Each is judged on a plain network that must behave the same: its power flow by PYPOWER, and its
optimum by Ipopt.
"""

import numpy as np
import pytest
from pypower.runpf import runpf

import opfcore
from casefiles import append, as_script, five_bus, flow_voltages, phasors, read, unit, warns
from peers.ipopt import Ipopt
from peers.pypower import QUIET, judge_result

LOAD_BUS = [6, 1, 25, 8, 0, 0, 1, 1, 0, 230, 1, 1.08, 0.92]


@pytest.fixture
def load(tmp_path):
    return lambda case: read(tmp_path, as_script(case))


def line(from_bus, to_bus, r=0.01, x=0.05, rate=0):
    return [from_bus, to_bus, r, x, 0, rate, 0, 0, 0, 0, 1, -360, 360]


def pypower_voltages(case):
    solved, converged = runpf(case, QUIET)
    assert converged
    return phasors(solved["bus"][:, 7], solved["bus"][:, 8])


def assert_flow(network, plain, rows=slice(None), atol=1e-7):
    np.testing.assert_allclose(flow_voltages(network)[rows], pypower_voltages(plain), atol=atol)


def assert_optimum(network, plain, status="optimal"):
    result, optimum = opfcore.solve(network), Ipopt(opfcore.from_pypower(plain)).solve()
    assert optimum.solved
    assert (result.status, result.cost) == (status, pytest.approx(optimum.cost, rel=1e-4))
    return result


def test_the_plain_network_has_a_binding_rating_and_no_warning(load):
    network = load(five_bus())
    assert_flow(network, five_bus())
    assert "overload" in {limit.kind for limit in assert_optimum(network, five_bus()).binding}
    assert network.warnings == ()


def test_scattered_bus_numbers(load):
    case, numbers, order = five_bus(), np.array([-1, 9_000_000_001, 17, 0, 404, 3]), [3, 0, 4, 2, 1]
    for table, columns in (("bus", [0]), ("gen", [0]), ("branch", [0, 1])):
        case[table][:, columns] = numbers[case[table][:, columns].astype(int)]
    case["bus"] = case["bus"][order]
    network = load(case)
    assert_flow(network, five_bus(), np.argsort(order))
    assert assert_optimum(network, five_bus()).buses.id.tolist() == [404, 9_000_000_001, 3, 0, 17]


def test_unlike_units_on_one_bus(load):
    units = [unit(3, 10, 1.02, 25, 5), unit(3, 0, 1.02, 0, 40), unit(3, 5, 1.02, 50, 0)]
    case = append(five_bus(), gen=units, gencost=[[2, 0, 0, 3, 0, c, 0] for c in (12, 0, 90)])
    network = load(case)
    assert_flow(network, case)
    result = assert_optimum(network, case)
    np.testing.assert_allclose(result.gens.p_mw[2:], [25, 0, 0], atol=1e-2)
    assert (np.abs(result.gens.q_mvar[2:]) <= np.array([5, 40, 0]) + 1e-2).all()


def test_units_on_one_bus_with_different_setpoints(load):
    case = append(five_bus(), gen=unit(3, 10, 1.0, 25), gencost=[2, 0, 0, 3, 0, 12, 0])
    network = load(case)
    assert warns(network, "bus 3", "differ in their voltage setpoint")
    assert abs(flow_voltages(network)[2]) == pytest.approx(1.0)


def test_a_slack_bus_with_no_unit_in_service(load):
    case, plain = five_bus(), five_bus()
    case["gen"][1, 8] = plain["gen"][1, 8] = 250
    case["gen"][0, 7] = 0
    plain["bus"][[0, 2], 1] = 1, 3
    plain["gen"], plain["gencost"] = plain["gen"][1:], plain["gencost"][1:]
    network = load(case)
    assert warns(network, "slack bus 1", "no unit")
    assert warns(network, "bus 3", "made the slack")
    assert_flow(network, plain)
    assert assert_optimum(network, plain).gens.p_mw[0] == 0


def test_no_slack_bus_at_all(load):
    case = five_bus()
    case["bus"][0, 1] = 2
    network = load(case)
    assert warns(network, "bus 1", "made the slack")
    assert_flow(network, five_bus())
    assert_optimum(network, five_bus())


def test_several_slack_buses(load):
    case = five_bus()
    case["bus"][2, [1, 8]] = 3, -1.5
    network = load(case)
    assert warns(network, "buses 1, 3 are slack buses")
    assert_flow(network, case)
    assert_optimum(network, five_bus())


def test_an_island_with_its_own_unit(load):
    case = append(five_bus(), bus=[LOAD_BUS, [7, 2, *LOAD_BUS[2:]]], branch=line(6, 7))
    case = append(case, gen=unit(7, 0, 1.03, 90), gencost=[2, 0, 0, 3, 0.1, 40, 0])
    network = load(case)
    assert warns(network, "2 islands", "buses 1, 7")
    case["bus"][6, 1] = 3
    assert_flow(network, case)
    assert judge_result(network, assert_optimum(network, case)).excess < 1e-4


def test_an_island_with_load_and_no_unit(load):
    network = load(append(five_bus(), bus=[LOAD_BUS, [7, 1, 0, 0, *LOAD_BUS[4:]]], branch=line(6, 7)))
    assert warns(network, "buses 6, 7", "25 MW of load is not served")
    assert_flow(network, five_bus(), slice(5))
    result = assert_optimum(network, five_bus(), "violated")
    assert [(v.kind, v.element_id, v.value) for v in result.violations] == [("load_unserved", 6, 25)]
    assert result.buses.vm_pu[5:].tolist() == [0, 0]


def test_a_bus_connected_to_nothing(load):
    network = load(append(five_bus(), bus=[6, 1, 0, 0, *LOAD_BUS[4:]]))
    assert warns(network, "bus 6", "no generator")
    assert_flow(network, five_bus(), slice(5))
    assert_optimum(network, five_bus())


def test_a_bus_marked_as_isolated_takes_its_elements_with_it(load):
    case = append(five_bus(), bus=[6, 4, *LOAD_BUS[2:]], branch=line(6, 2))
    network = load(append(case, gen=unit(6, 9, 1, 90), gencost=[2, 0, 0, 3, 0, 1, 500]))
    assert warns(network, "bus 6", "isolated")
    assert_flow(network, five_bus(), slice(5))
    assert_optimum(network, five_bus())


def test_no_unit_in_service_anywhere(load):
    case = five_bus()
    case["gen"][:, 7] = 0
    network = load(case)
    assert warns(network, "no generator is in service")
    result = opfcore.solve(network)
    assert (result.status, sum(violation.value for violation in result.violations)) == ("violated", 200)


def test_one_bus_and_no_branch(load):
    case = five_bus()
    case["bus"], case["branch"], case["gen"][:, 0] = case["bus"][2:3], np.empty((0, 13)), 3
    result = opfcore.solve(load(case))
    assert (result.status, result.cost) == ("optimal", pytest.approx(0.01 * 20**2 + 15 * 20 + 150, rel=1e-4))


@pytest.mark.parametrize("x_pu", [0, 1e-9, 1e-14])
@pytest.mark.parametrize("count", [1, 2])
def test_a_branch_of_zero_impedance_joins_its_buses(load, x_pu, count):
    case, plain = append(five_bus(), bus=LOAD_BUS, branch=[line(2, 6, 0, x_pu)] * count), five_bus()
    plain["bus"][1, 2:4] += 25, 8
    network = load(case)
    assert warns(network, "6", "zero impedance")
    assert_flow(network, plain, slice(5), atol=1e-6)
    assert assert_optimum(network, plain).branches.p_from_mw[5:].sum() == pytest.approx(25, abs=1e-3)


def test_zero_impedance_between_two_units(load):
    cost = [2, 0, 0, 3, 0.05, 25, 0]
    case = append(five_bus(), bus=[6, 2, 0, 0, *LOAD_BUS[4:]], branch=line(3, 6, 0, 0))
    network = load(append(case, gen=unit(6, 10, 1.02, 80), gencost=cost))
    plain = append(five_bus(), gen=unit(3, 10, 1.02, 80), gencost=cost)
    assert_flow(network, plain, slice(5), atol=1e-6)
    assert_optimum(network, plain)


@pytest.mark.parametrize("rows", [slice(None), slice(1)], ids=["no ratings at all", "one rating of zero"])
def test_zero_means_no_limit(load, rows):
    case, plain = five_bus(), five_bus()
    case["branch"][rows, 5], case["branch"][rows, 11:13] = 0, 0
    plain["branch"][rows, 5] = 9000
    assert assert_optimum(load(case), plain).branches.p_from_mw[0] > 85


def test_infinite_limits(load):
    case, plain = five_bus(), five_bus()
    case["gen"][0, [3, 4, 8, 9]] = np.inf, -np.inf, np.inf, -np.inf
    case["branch"][1:, 5] = np.inf
    network = load(case)
    assert_flow(network, plain)
    assert_optimum(network, plain)


def test_a_base_voltage_and_a_starting_voltage_of_zero(load):
    case = five_bus()
    case["bus"][:, [7, 9]] = 0
    network = load(case)
    assert_flow(network, five_bus())
    assert_optimum(network, five_bus())


@pytest.mark.parametrize("shift_deg", [150, -150, 180, 330])
def test_a_transformer_that_shifts_far_from_a_flat_start(load, shift_deg):
    case = five_bus()
    case["branch"][4, 9] = shift_deg
    network = load(case)
    expected = pypower_voltages(five_bus()) * phasors(1, [0, 0, 0, 0, -shift_deg])
    np.testing.assert_allclose(flow_voltages(network), expected, atol=1e-7)
    assert_optimum(network, five_bus())


def test_shifts_of_150_degrees_in_a_mesh(load):
    case = five_bus()
    case["branch"][[1, 2], 9] = 150, -150
    network = load(case)
    expected = pypower_voltages(five_bus()) * phasors(1, [0, 0, -150, 0, 0])
    np.testing.assert_allclose(flow_voltages(network), expected, atol=1e-7)
    assert_optimum(network, five_bus())


@pytest.mark.parametrize("padding", [0, 77])
def test_cost_rows_longer_than_their_count(load, padding):
    case = five_bus()
    case["gencost"] = np.hstack([case["gencost"], np.full((2, 3), padding)])
    network = load(case)
    assert warns(network, "gencost rows 1, 2", "beyond the stated count") == bool(padding)
    assert_optimum(network, five_bus())


def test_dc_lines_are_held_at_their_schedule(load):
    running = [1, 2, 1, 30, 0, -4, 6, 0, 0, 0, 99, -4, -4, 6, 6, 1, 0.02]
    network, plain = load(five_bus() | {"dcline": np.array([running, [3, 4, 0, *running[3:]]])}), five_bus()
    plain["bus"][:2, 2:4] += [30, 4], [-(30 - 1 - 0.6), -6]
    assert warns(network, "DC lines are held at their schedule: 30 MW from bus 1 to bus 2")
    assert_flow(network, plain)
    assert warns(assert_optimum(network, plain), "DC lines")
