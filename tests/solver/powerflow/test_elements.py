"""Elements that PYPOWER lacks, each judged by its rule and by PYPOWER's flow of plain injections."""

from dataclasses import replace

import numpy as np
import pytest
from pypower import idx_brch, idx_bus, idx_gen

import opfcore
from casefiles import append, five_bus, unit
from equipped import edited, pypower_flow, read, with_columns, with_dc_line, with_zip_loads
from opfcore import BusKind, CaseError, InjectionKind, Settings, SettingsError, Switches, SwitchPlace
from opfcore.powerflow.power_flow import PowerFlow
from peers import variants
from peers.pypower import to_pypower


def assert_is_a_flow(network, result, load_mva=None):
    """The result's injections give its voltages in PYPOWER, with only the slack holding one."""
    assert result.status in ("solved", "optimal")
    case = to_pypower(replace(network, dc_lines=None))
    bus, gen, slack = case["bus"], case["gen"], network.buses.kind == BusKind.SLACK
    bus[:, idx_bus.BUS_TYPE] = np.where(slack, BusKind.SLACK, BusKind.LOAD)
    if load_mva is not None:
        bus[:, idx_bus.PD], bus[:, idx_bus.QD] = load_mva.real, load_mva.imag
    gen[:, idx_gen.PG], gen[:, idx_gen.QG] = result.gens.p_mw, result.gens.q_mvar
    gen[:, idx_gen.VG] = result.buses.vm_pu[network.buses.rows(network.gens.bus)]
    bus[:, idx_bus.VM], bus[:, idx_bus.VA] = result.buses.vm_pu, result.buses.va_deg
    solved = pypower_flow(case)
    assert result.buses.vm_pu == pytest.approx(solved["bus"][:, idx_bus.VM], abs=1e-6)
    assert result.gens.p_mw == pytest.approx(solved["gen"][:, idx_gen.PG], abs=1e-3)


def kinds(result):
    return [(each.kind, each.element, each.element_id) for each in result.violations]


def remote(**columns):
    """Units 2 and 3 hold bus 4, from buses 2 and 3."""
    network = edited(read("case14"), "gens", vm_pu={2: 1.025, 3: 1.025})
    return with_columns(network, "gens", regulated_bus=[1, 4, 4, 6, 8], **columns)


def test_units_hold_a_remote_bus_and_share_by_their_weights():
    network = remote(q_share=[np.nan, 75, 25, np.nan, np.nan])
    result = opfcore.power_flow(network)
    assert [result.buses.vm_pu[3], *result.gens.vm_pu[1:3]] == pytest.approx([1.025] * 3)
    assert result.gens.q_mvar[1] == pytest.approx(3 * result.gens.q_mvar[2])
    assert_is_a_flow(network, result)


def test_without_weights_they_stand_at_one_share_of_their_ranges():
    gens, result = remote().gens, opfcore.power_flow(remote())
    share = (result.gens.q_mvar - gens.q_min_mvar) / (gens.q_max_mvar - gens.q_min_mvar)
    assert share[1] == pytest.approx(share[2])


@pytest.mark.parametrize(("q_max_mvar", "holds"), [(200, True), (20, False)])
def test_a_unit_at_its_limit_leaves_the_remote_voltage_to_the_others(q_max_mvar, holds):
    network = edited(remote(q_share=[1.0] * 5), "gens", q_max_mvar={2: 10, 3: q_max_mvar})
    result = opfcore.power_flow(network, q_limits="except-slack")
    assert result.gens.q_mvar[1] == pytest.approx(10)
    assert (result.buses.vm_pu[3] == pytest.approx(1.025)) == holds
    assert (result.gens.q_mvar[2] == pytest.approx(q_max_mvar)) != holds
    assert_is_a_flow(network, result)


@pytest.mark.parametrize("seed", range(10))
def test_with_random_remote_control_a_voltage_is_lost_only_when_all_its_units_are_spent(seed):
    random, network = np.random.default_rng(seed), read("case39")
    pilot = np.array([2, 6, 10, 19, 19, 22, 22, 25, 29, 39])
    vm = network.buses.vm_pu[pilot - 1] + random.normal(0, 0.015, 40)[pilot]
    network = with_columns(network, "gens", regulated_bus=pilot, vm_pu=vm, q_share=random.uniform(1, 4, 10))
    gens, result = network.gens, opfcore.power_flow(network, q_limits="except-slack")
    q, error, limited = result.gens.q_mvar, result.buses.vm_pu[pilot - 1] - vm, gens.bus != 31
    assert q[error < -1e-6] == pytest.approx(gens.q_max_mvar[error < -1e-6])
    assert q[error > 1e-6] == pytest.approx(gens.q_min_mvar[error > 1e-6])
    assert q[limited] == pytest.approx(q.clip(gens.q_min_mvar, gens.q_max_mvar)[limited])
    assert_is_a_flow(network, result)


def test_a_unit_whose_remote_bus_is_cut_off_holds_its_own():
    network = with_columns(read("case14"), "gens", regulated_bus=[1, 2, 3, 14, 8])
    result = opfcore.power_flow(edited(network, "branches", in_service={17: False, 20: False}))
    assert result.buses.vm_pu[5] == pytest.approx(network.gens.vm_pu[3])


def across_jumper(x_pu):
    case = append(five_bus(), bus=[6, 2, 0, 0, 0, 0, 1, 1, 0, 230, 1, 1.08, 0.92], gen=unit(6, 20, 1.021, 90))
    return append(
        case, branch=[3, 6, 0, x_pu, 0, 0, 0, 0, 0, 0, 1, -360, 360], gencost=[2, 0, 0, 3, 0, 40, 0]
    )


@pytest.mark.parametrize("x_pu", [0, 1e-5, 1e-4])
def test_buses_joined_by_a_jumper_have_one_setpoint_and_share_reactive_power(x_pu):
    network, one_bus = opfcore.from_pypower(across_jumper(x_pu)), across_jumper(1)
    if x_pu == 1e-4:
        network = with_columns(network, "branches", is_jumper=[False] * 5 + [True])
    else:
        assert any("differ in their voltage setpoint" in warning for warning in network.warnings)
    one_bus["gen"][2, 0], one_bus["gen"][1, idx_gen.VG] = 3, 1.021
    expected = pypower_flow(one_bus | {"bus": one_bus["bus"][:5], "branch": one_bus["branch"][:5]})["gen"]
    assert opfcore.power_flow(network).gens.q_mvar == pytest.approx(expected[:, idx_gen.QG], abs=0.05)


def test_setpoints_that_are_held_across_a_jumper_drive_nothing_through_it():
    network = with_columns(opfcore.from_pypower(across_jumper(0)), "gens", fixed_vm=[False, True, True])
    result = opfcore.solve(network)
    assert (result.status, *result.gens.vm_pu[1:]) == ("optimal", *[pytest.approx(1.021)] * 2)


def test_a_static_generator_beside_a_unit_keeps_its_reactive_output():
    case = append(five_bus(), gen=unit(3, 10, 1.0, 10), gencost=[2, 0, 0, 3, 0, 0, 0])
    case["gen"][2, idx_gen.QG] = 4
    network = with_columns(opfcore.from_pypower(case), "gens", kind=[0, 0, InjectionKind.STATIC_GENERATOR])
    result = opfcore.power_flow(network)
    assert (result.gens.q_mvar[2], result.buses.vm_pu[2]) == pytest.approx((4, 1.02))
    assert_is_a_flow(network, result)


@pytest.mark.parametrize("kind", list(InjectionKind)[1:])
@pytest.mark.parametrize("run", [opfcore.power_flow, opfcore.solve])
def test_only_what_forms_a_grid_energizes_an_island(kind, run):
    case = append(five_bus(), gen=unit(5, 10, 1.0, 100), gencost=[2, 0, 0, 3, 0, 0, 0])
    network = with_columns(
        variants.tripped(opfcore.from_pypower(case), "branches", 5), "gens", kind=[0, 0, kind]
    )
    result = run(network)
    assert (result.buses.vm_pu[4], result.gens.p_mw[2]) == (0, 0)
    assert ("load_unserved", "bus", 5) in kinds(result)
    assert run(with_columns(network, "gens", forms_grid=[True] * 3)).gens.p_mw[2] == pytest.approx(30)


def test_a_units_own_setpoints_follow_it_and_leave_with_it():
    plain = edited(opfcore.from_pypower(five_bus()), "branches", rate_mva={1: 200})
    tracker = opfcore.Tracker(with_columns(plain, "gens", fixed_p=[False, True], fixed_vm=[False, True]))
    for p_mw in (60, 45):
        tracker.update(p_mw=[0, p_mw])
        gens = tracker.solve().gens
        assert (gens.p_mw[1], gens.vm_pu[1]) == pytest.approx((p_mw, 1.02))
    tracker.update(gen_in_service=[True, False])
    expected = opfcore.solve(variants.tripped(plain, "gens", 2))
    assert tracker.solve().buses.vm_pu == pytest.approx(expected.buses.vm_pu, abs=1e-3)


def test_a_units_voltage_limits_narrow_its_buses():
    network = with_columns(opfcore.from_pypower(five_bus()), "gens", vm_max_pu=[1.01, 1.0])
    network = edited(network, "branches", rate_mva={1: 200})  # then the highest voltages lose least
    assert opfcore.solve(network).gens.vm_pu[0] == pytest.approx(1.01, abs=1e-4)


def test_a_flow_lists_a_slack_beyond_its_bounds():
    network = opfcore.from_pypower(five_bus())
    for column, bound, kind in (("p_max_mw", 100, "power_high"), ("p_min_mw", 200, "power_low")):
        result = opfcore.power_flow(edited(network, "gens", **{column: {1: bound}}))
        (found,) = (each for each in result.violations if each.kind == kind)
        assert (found.element_id, found.value, found.limit) == (1, result.gens.p_mw[0], bound)


@pytest.mark.parametrize("factor", [1.0, 1.2])
def test_a_load_follows_its_voltage_and_keeps_its_shares_when_it_changes(factor):
    network = variants.scaled(with_zip_loads(read("case14")), factor)
    result = opfcore.power_flow(network)
    vm, buses = result.buses.vm_pu, network.buses
    drawn = buses.p_load_mw * (0.2 + 0.3 * vm + 0.5 * vm**2) + 1j * buses.q_load_mvar * (
        0.2 + 0.5 * vm + 0.3 * vm**2
    )
    assert_is_a_flow(network, result, drawn)
    assert result.cycles <= opfcore.power_flow(replace(network, loads=None)).cycles + 1
    measured = with_columns(network, "buses", p_load_mw=drawn.real, q_load_mvar=drawn.imag, load_vm_pu=vm)
    assert opfcore.power_flow(measured).buses.vm_pu == pytest.approx(vm, abs=1e-8)


def test_a_static_generator_that_cancels_a_load_does_not_cancel_its_dependence():
    network = with_zip_loads(read("case14"), 0.0, 1.0)
    network = with_columns(
        network, "loads", q_mvar=np.zeros(14), p_mw=[30.0, -30.0] + [0.0] * 12, bus=[14] * 14
    )
    shares = replace(network.loads.zip_shares, p_impedance=1.0 * (np.arange(14) == 0), q_current=np.zeros(14))
    network = edited(
        with_columns(network, "loads", zip_shares=shares), "buses", p_load_mw={14: 0}, q_load_mvar={14: 0}
    )
    same = edited(replace(network, loads=None), "buses", p_load_mw={14: -30}, g_shunt_mw={14: 30})
    expected = pypower_flow(to_pypower(same))["bus"][:, idx_bus.VM]
    assert opfcore.power_flow(network).buses.vm_pu == pytest.approx(expected, abs=1e-7)


def test_a_capability_curve_is_the_reactive_limit_at_the_units_output():
    curve = ((0.0, -40.0, 50.0), (20.0, -40.0, 45.0), (100.0, -20.0, 5.0))  # 35 MVAr at 40 MW
    network = with_columns(read("case14"), "gens", capability=((), curve, (), (), ()))
    (found,) = (each for each in opfcore.power_flow(network).violations if each.element_id == 2)
    assert (found.kind, found.limit) == ("reactive_high", pytest.approx(35))
    result = opfcore.power_flow(network, q_limits="except-slack")
    assert result.gens.q_mvar[1] == pytest.approx(35)
    assert_is_a_flow(network, result)


def test_a_rating_on_current_is_exceeded_sooner_at_a_low_voltage():
    network = edited(opfcore.from_pypower(five_bus()), "gens", vm_pu={1: 0.96, 2: 0.95})
    solved = pypower_flow(to_pypower(network))
    mva, vm = np.hypot(*solved["branch"][4, [idx_brch.PF, idx_brch.QF]]), solved["bus"][4, idx_bus.VM]
    network = edited(network, "branches", rate_mva={1: np.inf, 5: mva * 1.01})
    assert not opfcore.power_flow(network).violations
    (found,) = opfcore.power_flow(network, ratings="current").violations
    assert (found.element_id, found.value) == (5, pytest.approx(np.hypot(30, 10) / vm / 0.98))


@pytest.mark.parametrize("place", [SwitchPlace.FROM_END, SwitchPlace.TO_END])
def test_a_branch_that_is_open_at_one_end_draws_its_charging_at_the_other(place):
    case = five_bus()
    case["branch"][2, [idx_brch.BR_B, idx_brch.TAP]] = 0.4, 1.05
    switches = Switches(name=("a",), branch=np.array([3]), place=np.array([place]), closed=np.array([False]))
    result = opfcore.power_flow(replace(opfcore.from_pypower(case), switches=switches))
    append(case, bus=[6, 1, 0, 0, 0, 0, 1, 1, 0, 230, 1, 2, 0])["branch"][2, place - 1] = 6
    solved, flows = pypower_flow(case), result.branches
    assert result.buses.vm_pu == pytest.approx(solved["bus"][:5, idx_bus.VM], abs=1e-7)
    ours = np.column_stack([flows.p_from_mw, flows.q_from_mvar, flows.p_to_mw, flows.q_to_mvar])
    assert ours == pytest.approx(solved["branch"][:, idx_brch.PF : idx_brch.QT + 1], abs=1e-5)
    assert result.losses_mw == pytest.approx(ours[:, ::2].sum())


def test_a_dc_line_holds_its_ends_voltages_within_their_ranges():
    limits = {"q_to_min_mvar": -5.0, "q_to_max_mvar": 5.0, "q_from_mvar": -7.0}
    network = with_dc_line(read("case14"), 4, 14, 20, 19, vm_to_pu=1.08, **limits)
    for mode in ("none", "except-slack"):
        result = opfcore.power_flow(network, q_limits=mode)
        line, load = result.dc_lines, network.buses.p_load_mw + 1j * network.buses.q_load_mvar
        load[[3, 13]] += 20 + 7j, -19 - 1j * line.q_to_mvar[0]
        assert_is_a_flow(network, result, load)
        assert (line.vm_to_pu[0] == pytest.approx(1.08)) == (("reactive_high", "bus", 14) in kinds(result))
    assert (*line.p_from_mw, *line.p_to_mw, *line.q_to_mvar) == pytest.approx((20, 19, 5))
    off = opfcore.power_flow(with_columns(network, "dc_lines", in_service=[False]))
    assert off.buses.vm_pu == pytest.approx(opfcore.power_flow(read("case14")).buses.vm_pu)


def test_a_users_objective_sees_only_the_cases_units():
    def total(point):
        slopes = opfcore.Variables(np.ones(5), np.zeros(5), np.zeros(14))
        return opfcore.ObjectiveValue(point.p_mw @ np.ones(5), slopes, slopes._replace(p_mw=np.zeros(5)))

    result = opfcore.solve(with_dc_line(read("case14"), 4, 14, 20, 19, vm_to_pu=1.0), objective=total)
    assert (result.status, result.objective) == ("optimal", pytest.approx(260 + result.losses_mw))


def test_with_a_shared_imbalance_a_dc_line_carries_what_its_island_can_give():
    network = edited(read("case9"), "branches", in_service={2: False, 9: False})
    network = edited(variants.scaled(network, 0.5), "gens", p_max_mw={1: 10})
    result = opfcore.power_flow(with_dc_line(network, 4, 7, 50, 49, loss_share=0.02), share_imbalance=True)
    assert (*result.dc_lines.p_from_mw, *result.dc_lines.p_to_mw) == pytest.approx((10, 9.8))
    assert "DC line 1 is cut back" in result.warnings[0]
    assert not [kind for kind in kinds(result) if kind[0].startswith("power")]


def test_a_flow_at_a_solutions_setpoints_gives_its_state():
    network = with_columns(read("case14"), "gens", regulated_bus=[1, 2, 3, 12, 7])
    result = opfcore.solve(with_dc_line(network, 4, 14, 20, 19, vm_to_pu=1.0), Settings(method="mixed"))
    assert (result.status, result.method) == ("optimal", "newton")
    assert "mixed cannot treat a voltage that is held from another bus" in result.warnings[-1]
    flow = PowerFlow(result._problem, q_limits="all", at=result._solution).solve()
    assert flow.vm == pytest.approx(result.buses.vm_pu, abs=1e-5)
    assert result.gens.vm_pu[3:] == pytest.approx(flow.vm[[11, 6]], abs=1e-5)


def test_only_the_slack_passes_its_limits_with_except_slack():
    result = opfcore.power_flow(variants.scaled(read("case14"), 1.1), q_limits="except-slack")
    assert [kind for kind in kinds(result) if kind[1] == "gen"] == [("reactive_low", "gen", 1)]
    with pytest.raises(SettingsError, match="must be one of none, all, except-slack"):
        opfcore.power_flow(read("case14"), q_limits="some")


@pytest.mark.parametrize(
    ("table", "columns", "words"),
    [
        ("gens", {"regulated_bus": [1, 2, 3, 6, 99]}, "generator 5 at bus 8 names bus 99"),
        ("gens", {"kind": [0, 0, 0, 0, 9]}, "names kind 9"),
        ("gens", {"capability": (((5, 0, 1), (5, 0, 1)), *[()] * 4)}, "not in order of rising output"),
        ("loads", {"bus": [77] * 14}, "load load 1 names bus 77"),
        ("loads", {"p_mw": [1.0]}, "has 14 rows, but its p_mw has 1"),
        ("dc_lines", {"to_gen": [6]}, "names generator 6"),
        ("dc_lines", {"p_min_mw": [5.0], "p_max_mw": [1.0]}, "Pmin 5 MW above Pmax 1 MW"),
    ],
)
def test_a_contradiction_in_an_element_is_named(table, columns, words):
    network = with_dc_line(with_zip_loads(read("case14")), 4, 14, 20, 19)
    with pytest.raises(CaseError, match=words):
        opfcore.power_flow(with_columns(network, table, **columns))


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize("q_max_mvar", [500, 30])
def test_remote_control_gives_powsybls_flow(q_max_mvar):
    powsybl = pytest.importorskip("pypowsybl")
    theirs, units = powsybl.network.create_ieee14(), ["B2-G", "B3-G"]
    target_kv = 1.025 * theirs.get_voltage_levels().nominal_v["VL4"]
    theirs.update_generators(id=units, regulated_element_id=["B4-L"] * 2, target_v=[target_kv] * 2)
    theirs.create_extensions("coordinatedReactiveControl", generator_id=units, q_percent=[75.0, 25.0])
    q_max = [500.0, q_max_mvar, 500.0, 500.0, 500.0]
    theirs.create_minmax_reactive_limits(
        id=list(theirs.get_generators().index), min_q=[-500.0] * 5, max_q=q_max
    )
    precise = {"newtonRaphsonConvEpsPerEq": "1e-9", "slackBusSelectionMode": "NAME", "slackBusesIds": "VL1_0"}
    parameters = powsybl.loadflow.Parameters(distributed_slack=False, provider_parameters=precise)
    powsybl.loadflow.run_ac(theirs, parameters)
    theirs.per_unit = True
    network = remote(q_share=[1.0, 75, 25, 1, 1], q_min_mvar=[-500.0] * 5, q_max_mvar=q_max)
    result = opfcore.power_flow(network, q_limits="except-slack")
    assert result.buses.vm_pu == pytest.approx(theirs.get_buses().v_mag.to_numpy(), abs=1e-6)
    assert result.gens.q_mvar == pytest.approx(-100 * theirs.get_generators().q.to_numpy(), abs=1e-2)
