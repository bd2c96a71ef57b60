"""Settings name an element by its name as well as by its id, and can give it a cost."""

from dataclasses import replace

import numpy as np
import pytest

import opfcore
from casefiles import five_bus
from opfcore import InputError, Names, Settings, SettingsError, Shifter, Shunt, Tap, Tie, Unit, UnitCost


@pytest.fixture(scope="module")
def named():
    plain = opfcore.from_pypower(five_bus())
    return replace(
        plain,
        buses=replace(plain.buses, name=("North", "north", "4", "Mill", "Mill")),
        gens=replace(plain.gens, name=("1 'G1'", "gen[0] Hydro  plant")),
        branches=replace(plain.branches, name=("line[0] Ring", "line[1] Ring", "", "West", "T1")),
    )


@pytest.mark.parametrize(
    ("element", "reference", "number"),
    [
        ("bus", 4, 4),
        ("bus", "4", 3),
        ("bus", "North", 1),
        ("bus", "north", 2),
        ("shunt", "North", 1),
        ("gen", "1 'G1'", 1),
        ("gen", "1 G1", 1),
        ("gen", "gen[0]", 2),
        ("gen", " hydro plant", 2),
        ("branch", "line[1] Ring", 2),
        ("branch", "t1", 5),
    ],
)
def test_an_element_is_found_by_each_form_of_its_name(named, element, reference, number):
    assert Names(named).id(element, reference) == number


@pytest.mark.parametrize(
    ("element", "reference", "words"),
    [
        ("bus", "Mill", "ambiguous: it can be bus 4 (230 kV) or bus 5 (69 kV)"),
        ("bus", "NORTH", "bus 1 (230 kV) or bus 2 (230 kV)"),
        ("branch", "Ring", "branch 1 ('line[0] Ring', 1-2) or branch 2 ('line[1] Ring', 2-3)"),
        ("branch", "", "does not have"),
        ("branch", "T-1", "does not have"),
        ("branch", "2", "give an id as a number"),
        ("branch", 6, "its rows are 1 to 5"),
        ("switch", "T1", "does not have"),
    ],
)
def test_a_name_that_is_not_of_one_element_is_refused(named, element, reference, words):
    with pytest.raises(InputError) as raised:
        Names(named).id(element, reference)
    assert words in str(raised.value)


def test_every_table_takes_names(named):
    def settings(transformer, line, bus, unit):
        return Settings(
            taps=(Tap(branch=transformer, min=0.9, max=1.1),),
            shifters=(Shifter(branch=transformer, min_deg=-5, max_deg=5),),
            ties=(Tie(branch=line, angle_deg=-2.0),),
            shunts=(Shunt(bus=bus, min_mvar=0, max_mvar=10),),
            units=(Unit(id=unit, control="reactive"),),
            costs=(UnitCost(gen=unit, polynomial=(5, 0)),),
        )

    by_name, by_id = settings("T1", "West", "north", "Hydro plant"), settings(5, 4, 2, 2)
    assert opfcore.resolve_settings(by_name, named) == opfcore.resolve_settings(by_id, named)
    assert opfcore.solve(named, by_name).cost == opfcore.solve(named, by_id).cost
    with pytest.raises(SettingsError, match="names generator 2 twice"):
        opfcore.check_settings(Settings(units=(Unit(id=2), Unit(id="Hydro plant"))), named)


def test_given_costs_are_as_good_as_the_cases_own(tmp_path):
    case = five_bus()
    case["gencost"] = np.array([[2, 0, 0, 3, 0.01, 15, 100, 0, 0, 0], [1, 0, 0, 3, 0, 0, 80, 800, 200, 5000]])
    own = opfcore.from_pypower(case)
    costs = (
        UnitCost(gen=1, polynomial=(0.01, 15, 100)),
        UnitCost(gen=2, points=((0, 0), (80, 800), (200, 5000))),
    )
    expected = opfcore.solve(own)
    for network in (opfcore.from_pypower(five_bus()), replace(own, gens=replace(own.gens, cost=None))):
        result = opfcore.solve(network, Settings(costs=costs))
        assert (result.cost, result.warnings) == (pytest.approx(expected.cost), ())
        assert opfcore.with_costs(network, Settings(costs=costs)).gens.cost == own.gens.cost
        opfcore.write_case(result, tmp_path / "saved.m")
        assert opfcore.read_case(tmp_path / "saved.m").gens.cost == own.gens.cost


def test_a_case_without_costs_says_how_to_give_them_and_which_are_missing():
    network = opfcore.from_pypower({key: table for key, table in five_bus().items() if key != "gencost"})
    assert any("[[cost]]" in warning for warning in opfcore.solve(network).warnings)
    partly = opfcore.solve(network, Settings(costs=(UnitCost(gen=1, polynomial=(20, 0)),)))
    assert any("power is free" in warning and warning.endswith(": 2") for warning in partly.warnings)


@pytest.mark.parametrize(
    ("curve", "words"),
    [
        ({}, "either polynomial or points"),
        ({"polynomial": (1,), "points": ((0, 0), (1, 1))}, "not both"),
        ({"polynomial": ()}, "0 coefficients"),
        ({"polynomial": (np.nan, 1)}, "not finite"),
        ({"polynomial": (1e200, 1)}, "beyond"),
        ({"points": (1, 2)}, "each point is"),
        ({"points": ((10, 0), (0, 5))}, "rising output"),
        ({"points": ((0, 0), (10, 500), (20, 600))}, "not convex"),
    ],
)
def test_a_bad_curve_is_refused(named, curve, words):
    with pytest.raises(SettingsError, match=f"generator 2 .*{words}"):
        opfcore.check_settings(Settings(costs=(UnitCost(gen="gen[0]", **curve),)), named)
