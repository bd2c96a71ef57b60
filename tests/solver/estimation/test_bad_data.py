"""Gross errors, wrong breakers and missing meters are named, and the estimate stays right."""

import numpy as np
import pytest

import opfcore
from casefiles import five_bus
from metered import FLOWS, exact_readings, noisy, solved_case, thinned, with_column, with_wrong_impedances

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
FAULTS = {"sign": -1, "frozen": 1.5, "dead": 0, "spike": 10, "absurd": 1e5}


def named(estimate):
    return {(bad.element, bad.element_id, bad.quantity) for bad in estimate.bad}


def error(estimate, flow):
    return np.abs(estimate.buses.vm_pu - flow.buses.vm_pu).max()


def spoil(network, readings, rng, factor):
    """One reading that is large enough to tell, and its name."""
    element, quantity = key = list(readings)[rng.integers(len(readings))]
    row = rng.choice(np.flatnonzero(np.abs(readings[key]) > (0 if element == "bus" else 20)))
    readings[key][row] *= factor
    return element, network.buses.id[row] if element in ("bus", "load") else row + 1, quantity


@pytest.mark.parametrize("factor", FAULTS.values(), ids=FAULTS)
@pytest.mark.parametrize("has_sigmas", [False, True])
def test_a_gross_error_is_dropped_and_named(factor, has_sigmas):
    (network, flow), rng = solved_case("case118_ieee"), np.random.default_rng(1)
    for _ in range(10):
        readings = noisy(exact_readings(network, flow), rng)
        sigmas = {key: opfcore.Meters().sigma(key[1], values) for key, values in readings.items()}
        name = spoil(network, readings, rng, factor)
        estimate = opfcore.estimate(network, readings, sigmas if has_sigmas else None)
        assert named(estimate) == {name}
        assert error(estimate, flow) < 0.002


def test_many_errors_are_found_at_once():
    (network, flow), rng = solved_case("case1354_pegase"), np.random.default_rng(2)
    readings = noisy(exact_readings(network, flow), rng)
    names = {spoil(network, readings, rng, factor) for factor in [-1, 10, 2] * 15}
    estimate = opfcore.estimate(network, readings)
    assert len(named(estimate) ^ names) <= 2 * sum(
        bad.ambiguous for bad in estimate.bad if bad.element == "branch"
    )
    assert error(estimate, flow) < 0.002


def test_a_meter_is_bad_while_it_is_wrong_and_noise_raises_nothing():
    (network, flow), rng = solved_case("case118_ieee"), np.random.default_rng(3)
    estimator = opfcore.Estimator(network)
    for scan in range(120):
        readings = noisy(exact_readings(network, flow), rng)
        readings["load", "p_mw"][58] *= 3 if 5 <= scan < 70 else 1
        estimate = estimator.scan(readings)
        assert named(estimate) == ({("load", 59, "p_mw")} if 5 <= scan < 70 else set())
        assert estimate.loads.p_mw[58] == pytest.approx(network.buses.p_load_mw[58], rel=0.06)


def test_an_error_is_found_though_its_meter_has_become_coarser_since_the_last_test():
    (network, flow), rng = solved_case("case118_ieee"), np.random.default_rng(8)
    estimator, key = opfcore.Estimator(network), ("branch", "p_from_mw")
    estimator.scan(noisy(exact_readings(network, flow), rng))
    readings = noisy(exact_readings(network, flow), rng)
    sigma = opfcore.Meters().sigma(key[1], readings[key])
    sigma[2] *= 5
    readings[key][2] += 8 * sigma[2]
    assert named(estimator.scan(readings, {key: sigma})) == {("branch", 3, "p_from_mw")}


def test_a_load_that_the_case_lacks_is_found():
    network, flow = solved_case("case14_ieee")
    case = with_column(
        network, "buses", **{n: getattr(network.buses, n) * (network.buses.id != 4) for n in LOADS}
    )
    estimate = opfcore.estimate(case, exact_readings(case, flow))
    assert named(estimate) == {("load", 4, "p_mw"), ("load", 4, "q_mvar")}
    assert estimate.loads.p_mw[3] == pytest.approx(network.buses.p_load_mw[3], abs=1e-3)


LOADS = "p_load_mw", "q_load_mvar"


@pytest.mark.parametrize("name", ["case118_ieee", "case500_goc"])
def test_wrong_impedances_cost_no_sound_reading_and_hide_no_wrong_sign(name):
    (network, flow), rng = solved_case(name), np.random.default_rng(4)
    estimator, row = opfcore.Estimator(with_wrong_impedances(network, rng)), flow.branches.p_from_mw.argmax()
    readings = noisy(exact_readings(network, flow), rng)
    estimate = estimator.scan(readings)
    assert (estimate.bad, estimate.model_error > 0.01) == ((), True)
    readings["branch", "p_from_mw"][row] *= -1
    assert named(estimator.scan(readings)) == {("branch", row + 1, "p_from_mw")}


@pytest.mark.parametrize("meters", [FLOWS, FLOWS[:2], ()], ids=["both ends", "one end", "none of its own"])
@pytest.mark.parametrize("row", [2, 29, 50, 93])
def test_a_wrong_breaker_is_named_either_way_until_it_is_right(meters, row):
    (closed, flow), rng = solved_case("case118_ieee"), np.random.default_rng(row)
    states = {True: closed.branches.in_service, False: np.arange(len(closed.branches)) != row}
    flows = {True: flow, False: opfcore.power_flow(with_column(closed, "branches", in_service=states[False]))}
    estimator = opfcore.Estimator(closed)
    for said, truth in [(1, 1), (1, 0), (1, 0), (0, 0), (0, 1), (0, 0), (1, 0), (1, 1)]:
        readings = noisy(exact_readings(closed, flows[truth], ends=meters or FLOWS), rng)
        for name in () if meters else FLOWS:
            readings["branch", name][row] = np.nan
        estimate = estimator.scan(readings | {("branch", "in_service"): states[said]})
        wrong = opfcore.BadReading("branch", row + 1, "in_service", said, truth)
        assert estimate.bad == (() if said == truth else (wrong,))
        assert error(estimate, flows[truth]) < 0.002


def test_a_reading_that_nothing_checks_is_critical():
    network = opfcore.from_pypower(five_bus())
    readings = exact_readings(network, opfcore.power_flow(network), ends=FLOWS[:2])
    assert opfcore.estimate(network, readings).critical == ()
    readings["load", "p_mw"][3:] = np.nan  # so only branch 5's own meter tells what passes from bus 4 to 5
    assert opfcore.estimate(network, readings).critical == (("branch", 5, "p_from_mw"),)


def test_a_part_without_readings_is_named_and_keeps_its_last_loads():
    case, _ = solved_case("case14_ieee")
    plant = with_column(case, "buses", **{name: 1.1 * getattr(case.buses, name) for name in LOADS})
    flow, estimator, dark = opfcore.power_flow(plant), opfcore.Estimator(case), [12, 13, 14]
    readings = exact_readings(plant, flow)
    estimator.scan(readings)
    touches = np.isin(case.branches.from_bus, dark) | np.isin(case.branches.to_bus, dark)
    for (element, _), values in readings.items():
        rows = {"bus": [11, 12, 13], "load": [5, 8, 11, 12, 13], "gen": [], "branch": touches}[element]
        values[rows] = np.nan
    warm, cold = estimator.scan(readings), opfcore.estimate(case, readings)
    assert warm.unobservable.tolist() == cold.unobservable.tolist() == dark
    np.testing.assert_allclose(warm.loads.p_mw, plant.buses.p_load_mw, atol=1e-3)
    np.testing.assert_allclose(cold.loads.p_mw[11:], case.buses.p_load_mw[11:], rtol=0.1)
    np.testing.assert_allclose(cold.buses.vm_pu[:11], flow.buses.vm_pu[:11], atol=1e-5)


def test_the_unobservable_buses_are_those_in_the_null_space():
    (network, flow), rng = solved_case("case118_ieee"), np.random.default_rng(5)
    incidence = np.subtract(*np.eye(118)[[network.branches.from_bus - 1, network.branches.to_bus - 1]])
    flows = incidence * rng.uniform(1, 2, (len(incidence), 1))
    for _ in range(10):
        readings = exact_readings(network, flow, ends=FLOWS[:2])
        metered, read = rng.random(len(flows)) < 0.6, rng.random(118) < 0.4
        readings["branch", "p_from_mw"][~metered] = readings["load", "p_mw"][~read] = np.nan
        read |= network.buses.p_load_mw == 0
        _, values, vectors = np.linalg.svd(np.vstack([flows[metered], (incidence.T @ flows)[read]]))
        motions = vectors[np.count_nonzero(values > 1e-9) :].T
        together = np.abs(motions[:, None] - motions).max(axis=2) < 1e-7
        expected = network.buses.id[~together[together.sum(axis=1).argmax()]]
        assert opfcore.estimate(network, readings).unobservable.tolist() == expected.tolist()


@pytest.mark.parametrize("share", [0.6, 0.3, 0.1, 0])
def test_however_few_the_readings_there_is_an_estimate(share):
    (network, flow), rng = solved_case("case118_ieee"), np.random.default_rng(6)
    for _ in range(10):
        estimate = opfcore.estimate(network, thinned(noisy(exact_readings(network, flow), rng), rng, share))
        assert (estimate.status, estimate.bad) == ("solved", ())
        assert error(estimate, flow) < 0.03


def test_nonsense_fails_with_a_reason_and_the_next_scan_is_sound():
    (network, flow), rng = solved_case("case118_ieee"), np.random.default_rng(7)
    estimator, readings = opfcore.Estimator(network), exact_readings(network, flow)
    failed = estimator.scan({key: rng.permutation(values) for key, values in readings.items()})
    assert (failed.status, "readings" in failed.reason, failed.to_dict()["buses"]["id"]) == (
        "failed",
        True,
        [],
    )
    assert error(estimator.scan(readings), flow) < 1e-6


def test_wrong_impedances_cost_no_sound_reading_where_few_flows_are_read():
    (network, flow), rng = solved_case("case500_goc"), np.random.default_rng(5)
    exact = exact_readings(network, flow)
    for _ in range(3):
        is_read = rng.random(len(network.branches)) < 0.5
        readings = exact | {("branch", n): np.where(is_read, exact["branch", n], np.nan) for n in FLOWS}
        estimate = opfcore.estimate(with_wrong_impedances(network, rng), noisy(readings, rng))
        assert estimate.bad == ()
        assert 0.025 < estimate.model_error < 0.12


def test_slightly_wrong_impedances_seldom_cost_a_sound_reading():
    (network, flow), rng = solved_case("case14_ieee"), np.random.default_rng(7)
    cases = [with_wrong_impedances(network, rng, share=0.02) for _ in range(100)]
    estimates = [opfcore.estimate(case, noisy(exact_readings(network, flow), rng)) for case in cases]
    assert sum(bool(each.bad) for each in estimates) <= 5


def test_several_moderate_errors_are_not_taken_for_a_wrong_model():
    (network, flow), rng = solved_case("case39_epri"), np.random.default_rng(6)
    readings = noisy(exact_readings(network, flow), rng)
    rows = np.flatnonzero(np.abs(flow.branches.p_from_mw) > 100)[::6]
    readings["branch", "p_from_mw"][rows] *= 1.3
    estimate = opfcore.estimate(network, readings)
    assert len(rows) > 4
    assert (named(estimate), estimate.model_error) == ({("branch", row + 1, "p_from_mw") for row in rows}, 0)
