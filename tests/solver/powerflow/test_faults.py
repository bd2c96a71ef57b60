"""Small files that once had wrong answers. The right values are pandapower's, PYPOWER's or Ipopt's."""

import numpy as np
import pytest

import opfcore
from casefiles import FAULTS, warns
from peers import published, variants


def read(name):
    return opfcore.read_case(FAULTS / name)


def listed(result):
    return [(each.kind, each.element_id, round(each.value, 2)) for each in result.violations]


def test_a_static_generator_does_not_stand_in_for_a_unit_at_its_limit():
    result = opfcore.power_flow(read("sgen_beside_gen.json"), q_limits="all")
    assert (result.gens.q_mvar[2], result.buses.vm_pu[1]) == pytest.approx((0, 1.0122), abs=5e-5)


def test_a_dispatchable_load_holds_no_voltage_and_keeps_its_power_factor():
    result = opfcore.power_flow(read("dispatchable_load_beside_unit.m"))
    assert (result.buses.vm_pu[1], result.gens.q_mvar[3]) == pytest.approx((1.02, -6))


def test_a_dispatchable_load_follows_its_voltage_in_a_flow():
    assert opfcore.power_flow(read("flexible_zip_load.json")).gens.p_mw[1] == pytest.approx(-3.626, abs=5e-4)


@pytest.mark.parametrize("run", [opfcore.power_flow, opfcore.solve])
@pytest.mark.parametrize(
    ("name", "bus", "lost_mw"), [("statcom_cut_off.raw", 3, 40), ("pv_cut_off.json", 2, 2)]
)
def test_a_compensator_or_a_static_generator_carries_no_island(run, name, bus, lost_mw):
    result = run(read(name))
    assert (result.buses.vm_pu[2], listed(result)) == (0, [("load_unserved", bus, lost_mw)])


def test_a_condenser_carries_no_island_until_it_can_give_power():
    network = variants.tripped(published.read("case118_ieee"), "branches", 183)  # the only one to bus 116
    lost_mw, (row,) = network.buses.p_load_mw[115], np.flatnonzero(network.gens.bus == 116)
    tracker, p_max_mw = opfcore.Tracker(network), network.gens.p_max_mw.copy()
    flow = opfcore.power_flow(network)
    assert (flow.buses.vm_pu[115], flow.gens.p_mw[row]) == (0, 0)
    assert ("load_unserved", 116, lost_mw) in listed(flow)
    for p_max_mw[row] in (0, 300, 0):
        tracker.update(p_max_mw=p_max_mw)
        result, is_live = tracker.solve(), p_max_mw[row] > 0
        assert (result.buses.vm_pu[115] > 0, result.gens.vm_pu[row] > 0) == (is_live, is_live)
        assert listed(result) == [("load_unserved", 116, lost_mw)] * (not is_live)


def test_a_slack_above_its_maximum_is_listed():
    assert listed(opfcore.power_flow(read("slack_above_pmax.m"))) == [("power_high", 1, 61.19)]


def test_setpoints_that_differ_across_a_jumper_are_one():
    network = read("setpoints_across_jumper.raw")
    assert warns(network, "differ in their voltage setpoint")
    assert opfcore.power_flow(network).gens.q_mvar[1:] == pytest.approx([17.7, 17.7], abs=0.05)


def test_a_dc_line_supports_the_voltage_at_its_weak_end():
    result = opfcore.solve(read("dcline_weak_end.m"))
    assert (result.status, result.cost) == ("optimal", pytest.approx(4604.06, abs=0.01))
    assert (*result.dc_lines.p_from_mw, *result.dc_lines.p_to_mw) == (80, 78)


def test_a_fixed_unit_takes_its_voltage_along_when_it_trips():
    tracker = opfcore.Tracker(read("unit_trips.json"))
    tracker.solve()
    tracker.update(gen_in_service=[True, False, True])
    assert tracker.solve().cost == pytest.approx(90.85, abs=0.01)
