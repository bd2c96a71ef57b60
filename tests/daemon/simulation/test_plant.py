"""The plant's controls and its power flow."""

import math
from dataclasses import replace
from itertools import accumulate

import numpy as np
import pytest

import opfcore
from equipped import read, with_columns, with_dc_line, with_zip_loads
from opfcore import DcLine, Settings, Unit
from opfd.builtin import DEMO_CASE, DEMO_CONFIG
from opfd.config import load_config
from opfd.simulation.plant import ActuatorModel, ControlValues, Plant
from opfd.simulation.scenario import Actuators, Stuck
from opfd.simulation.stuck import StuckControls
from peers.ipopt import Ipopt

NETWORK = opfcore.read_case(DEMO_CASE)
START = ControlValues.of_case(NETWORK)


def flow(controls=START, load=1.0, settings=Settings()):  # noqa: B008
    truth = replace(NETWORK, buses=replace(NETWORK.buses, p_load_mw=NETWORK.buses.p_load_mw * load))
    return Plant(NETWORK, settings).flow(truth, controls)


def test_units_lag_and_devices_move_whole_once_the_delay_is_over():
    actuators = ActuatorModel(START, Actuators(delay_ticks=2, lag_s=20), tick_s=10)
    goal = START._replace(p_mw=START.p_mw + 10, tap=START.tap + 0.0125)
    positions = list(accumulate([goal] * 4, actuators.move, initial=START))[1:]
    moved = [position.p_mw[0] - START.p_mw[0] for position in positions]
    assert moved == pytest.approx([0, 0, 10 * (1 - math.exp(-0.5)), 10 * (1 - math.exp(-1))])
    assert [position.tap[32] for position in positions] == [1, 1, 1.0125, 1.0125]


def test_the_zeros_of_an_element_out_of_service_are_not_applied():
    gens = {"p_mw": [0.0] * 8, "q_mvar": [0.0] * 8, "vm_pu": [0.0] + [1.02] * 7}
    branches = {"id": [33, 34], "tap": [0, 1.05], "shift_deg": [0, 0]}
    moved = START.following(
        {"gens": gens, "branches": branches, "shunts": {"bus": [29], "b_mvar": [3]}}, None, NETWORK
    )
    assert (*moved.vm_pu[:2], *moved.tap[32:34], moved.b_mvar[28]) == (1.03, 1.02, 1, 1.05, 3)


def test_an_imbalance_is_shared_by_capacity():
    fall = flow().result.gens.p_mw - flow(load=0.9).result.gens.p_mw
    shares = (fall / NETWORK.gens.p_max_mw)[:5]
    assert shares == pytest.approx(shares.mean(), rel=1e-6)
    assert fall.sum() == pytest.approx(0.1 * NETWORK.buses.p_load_mw.sum(), rel=0.05)


def test_a_stuck_control_stays_for_its_ticks_and_a_stuck_unit_shares_no_imbalance():
    settings = load_config(DEMO_CONFIG).settings
    stuck, goal = StuckControls(NETWORK, settings), START._replace(p_mw=START.p_mw + 1, tap=START.tap + 0.025)
    for keys in ({"gen": 2}, {"branch": 33}, {"branch": 38, "value": 2.0}, {"shunt": 29, "value": 3.0}):
        stuck.add(Stuck(tick=1, ticks=1, **keys))
    stuck.advance(1, START)
    held = stuck.hold(goal)
    assert (*held.tap[32:34], held.shift_deg[37], held.b_mvar[28]) == (1, 1.025, 2, 3)
    assert flow(held, load=0.9).result.gens.p_mw[1] == pytest.approx(START.p_mw[1])
    best = opfcore.solve(stuck.known_in(NETWORK), settings)
    found = best.gens.p_mw[1], best.branches.tap[32], best.branches.shift_deg[37], best.shunts.b_mvar[0]
    assert found == pytest.approx((START.p_mw[1], 1, 2, 3))
    stuck.advance(2, held)
    assert stuck.hold(goal).tap is goal.tap


def test_a_unit_at_its_reactive_limit_lets_its_voltage_go():
    gens = flow(START._replace(vm_pu=np.where(np.arange(8) == 5, 1.1, START.vm_pu))).result.gens
    assert gens.q_mvar[5] == pytest.approx(NETWORK.gens.q_max_mvar[5])
    assert gens.vm_pu[5] < 1.06


def test_a_unit_under_reactive_control_follows_its_reactive_setpoint():
    settings = Settings(units=(Unit(id=6, control="reactive"),))
    assert flow(START._replace(q_mvar=np.full(8, 7.0)), settings=settings).result.gens.q_mvar[
        5
    ] == pytest.approx(7)


def named(*imbalances, dead=()):
    """The start, with what a state names as (kind, bus, amount, unit)."""
    keys = ("kind", "element_id", "value", "unit")
    violations = [
        dict(zip(keys, each, strict=True), element="bus", limit=0.0, penalty=0.0) for each in imbalances
    ]
    setpoints = opfcore.power_flow(NETWORK).to_dict()
    state = {"violations": violations, "buses": {"vm_pu": 1.0 - np.isin(NETWORK.buses.id, dead)}}
    return START._replace(imbalances=START.following(setpoints, state, NETWORK).imbalances)


@pytest.mark.parametrize(
    ("imbalance", "left_mva", "listed"),
    [
        (("load_unserved", 30, 3.0, "MW"), 9 + 3j, 3),
        (("load_unserved", 30, 50.0, "MW"), 0j, 12),
        (("load_unserved", 30, 3.0, "MVAr"), 12 + 1j, 3),
        (("generation_surplus", 30, 0.5, "MW"), 12.5 + 4j, 0.5),
    ],
)
def test_what_the_daemon_names_is_shed_or_curtailed_and_listed(imbalance, left_mva, listed):
    state = flow(named(imbalance))
    flows = state.result.branches  # branch 32 alone feeds the 12 MW and 4 MVAr of bus 30
    assert -(flows.p_to_mw[31] + 1j * flows.q_to_mvar[31]) == pytest.approx(left_mva, abs=1e-4)
    assert [each.value for each in state.violations if each.kind == imbalance[0]] == [listed]


def test_load_that_was_cut_off_is_served_as_soon_as_it_is_reconnected():
    assert named(("load_unserved", 30, 12.0, "MW"), dead=[30]).imbalances == ()


def test_a_shortage_that_no_one_names_shows_as_a_unit_beyond_its_capacity():
    truth = replace(NETWORK, gens=replace(NETWORK.gens, p_max_mw=NETWORK.gens.p_max_mw / 2))
    short = Plant(NETWORK, Settings()).flow(truth, START)
    lacking_mw = truth.buses.p_load_mw.sum() + short.result.losses_mw - truth.gens.p_max_mw.sum()
    assert (short.violations[0].kind, short.excess_pu) == ("power_high", pytest.approx(lacking_mw / 100))


def test_a_collapse_has_no_excess_rather_than_none_exceeded():
    assert flow(load=20).excess_pu is None


@pytest.mark.parametrize("ratings", ["power", "current"])
def test_at_the_optimum_s_setpoints_a_plant_with_further_elements_has_ipopts_cost(ratings):
    network = with_zip_loads(read("case39_epri"))
    gens = network.gens
    corners = zip(gens.q_min_mvar, gens.q_max_mvar, gens.p_max_mw, strict=True)
    curves = tuple(((0.0, low, high), (most, low, 0.7 * high)) for low, high, most in corners)
    network = with_columns(network, "gens", capability=curves, regulated_bus=[2, *gens.bus[1:]])
    limits = {"q_to_min_mvar": -40.0, "q_to_max_mvar": 40.0, "p_min_mw": -100.0, "p_max_mw": 200.0}
    network = with_dc_line(network, 25, 8, 100, 97, loss_share=0.02, vm_to_pu=1.0, **limits)
    settings = Settings(dc_lines=(DcLine(id=1),), ratings=ratings)
    state = opfcore.solve(network, settings).to_dict()
    plant = Plant(network, settings).flow(
        network, ControlValues.of_case(network).following(state, state, network)
    )
    assert plant.result.cost == pytest.approx(Ipopt(network, settings).solve().cost, rel=1e-4)
    assert plant.result.buses.vm_pu == pytest.approx(state["buses"]["vm_pu"], abs=1e-4)
    assert plant.violations == []
