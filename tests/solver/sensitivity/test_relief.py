from dataclasses import replace

import pytest

import opfcore
from equipped import CASES, edited, read
from opfcore import Penalty, Settings, Shifter, Shunt, Tap, Tie, find_relief


def long_line():
    return opfcore.read_case(CASES / "long_line.m")


def relief_of(result, kind, count=3):
    violation = next(violation for violation in result.violations if violation.kind == kind)
    return violation, find_relief(result, [violation], count)[0]


def moves(reliefs):
    return [(each.control, each.element_id, each.direction, each.at_bound) for each in reliefs]


@pytest.mark.parametrize("method", ["newton", "mixed"])
def test_the_long_line_names_the_voltage_bound_that_stops_its_cure(method):
    _, reliefs = relief_of(opfcore.solve(long_line(), Settings(method=method)), "voltage_high")
    assert list(map(str, reliefs)) == ["lower the voltage of bus 1 (stopped by its minimum of 0.98 pu)"]


def test_relaxing_the_named_bound_reduces_the_excess_by_the_stated_effect():
    violation, (relief,) = relief_of(opfcore.solve(long_line()), "voltage_high")
    relaxed = opfcore.solve(edited(long_line(), "buses", vm_min_pu={1: relief.bound - 0.001}))
    assert violation.value - relaxed.violations[0].value == pytest.approx(0.001 * relief.effect, rel=0.01)


def test_controls_are_ranked_by_what_they_do_over_their_range():
    settings = Settings(
        taps=(Tap(branch=1, min=0.999, max=1.001),), shunts=(Shunt(bus=2, min_mvar=-0.1, max_mvar=0),)
    )
    result = opfcore.solve(long_line(), settings)
    _, reliefs = relief_of(result, "voltage_high")
    assert moves(reliefs)[:2] == [("voltage", 1, "lower", True), ("tap", 1, "raise", True)]
    assert relief_of(result, "voltage_high", count=1)[1] == reliefs[:1]


@pytest.mark.parametrize("count", [1, 2, 3, 9])
def test_possible_moves_come_first_and_the_best_stopped_one_stays(count):
    network = edited(read("case9"), "branches", rate_mva={7: 100})
    result = opfcore.solve(edited(network, "gens", p_min_mw={2: 150}))
    _, reliefs = relief_of(result, "overload", count)
    stopped = [each.at_bound for each in reliefs]
    assert stopped == sorted(stopped)
    assert not stopped[0]
    assert (("power", 2, "lower", True) in moves(reliefs)) == (count > 1)


def test_a_control_that_is_held_is_not_offered():
    result = opfcore.solve(long_line(), Settings(objective="losses"))
    held = edited(long_line(), "buses", vm_min_pu={1: 1.0}, vm_max_pu={1: 1.0})
    assert relief_of(result, "voltage_high")[1]
    assert relief_of(opfcore.solve(held), "voltage_high")[1] == ()


def test_a_control_with_room_left_is_given_with_its_bound():
    network = opfcore.read_case(CASES / "three_bus_capped.m")
    _, reliefs = relief_of(
        opfcore.solve(network, Settings(penalty=Penalty(mode="fixed", voltage=7.5))), "voltage_high"
    )
    assert moves(reliefs) == [("voltage", 2, "lower", False), ("voltage", 1, "lower", False)]
    assert str(reliefs[0]).endswith("minimum 0.8 pu)")


def test_an_overload_is_relieved_by_the_unit_behind_it_as_the_others_give_way():
    network = edited(read("case9"), "branches", rate_mva={7: 100})  # the only way out of bus 2
    network = edited(network, "gens", p_min_mw={2: 150})
    _, reliefs = relief_of(opfcore.solve(network), "overload")
    assert moves(reliefs)[-1] == ("power", 2, "lower", True)
    assert (reliefs[-1].bound, reliefs[-1].effect) == pytest.approx((150, 1), rel=0.01)


def test_an_angle_is_relieved_by_its_shifter():
    settings = Settings(
        objective="losses",
        shifters=(Shifter(branch=10, min_deg=-2, max_deg=2),),
        ties=(Tie(branch=10, angle_deg=20),),
    )
    _, reliefs = relief_of(opfcore.solve(read("case14"), settings), "angle", count=9)
    assert ("shift", 10, "raise", True) in moves(reliefs)


def test_a_unit_beyond_its_reactive_limit_is_relieved_by_its_own_voltage():
    network = edited(read("case14"), "gens", q_max_mvar={3: 5})
    settings = Settings(objective="losses", penalty=Penalty(mode="fixed", reactive=0.01))
    result = opfcore.solve(network, settings)
    violation = next(each for each in result.violations if each.element_id == 3)
    assert moves(find_relief(result, [violation])[0])[0] == ("voltage", 3, "lower", False)


def test_load_beyond_all_capacity_names_the_largest_units_maximum():
    network = edited(read("case9"), "gens", p_max_mw={1: 80, 2: 120, 3: 90})
    _, reliefs = relief_of(opfcore.solve(network), "load_unserved")
    assert moves(reliefs) == [("power", unit, "raise", True) for unit in (2, 3, 1)]


def test_load_that_is_cut_off_has_no_relief():
    network = edited(read("case14"), "branches", in_service={17: False, 20: False})
    assert relief_of(opfcore.solve(network), "load_unserved")[1] == ()


def test_many_violations_get_the_answers_that_each_gets_alone():
    network = read("case118")
    network = replace(network, buses=replace(network.buses, vm_max_pu=network.buses.vm_min_pu + 0.001))
    result = opfcore.power_flow(network)
    together = find_relief(result, result.violations)
    assert len(together) == len(result.violations) > 100
    for row in (0, 63, 64, len(together) - 1):
        assert moves(together[row]) == moves(find_relief(result, [result.violations[row]])[0])
