"""Settings that cannot apply are refused by name."""

import re
from dataclasses import replace

import numpy as np
import pytest

import opfcore
from equipped import with_dc_line
from opfcore import (
    MoveCost,
    Penalty,
    PiecewiseLinear,
    Polynomial,
    Settings,
    SettingsError,
    Shifter,
    Shunt,
    Tap,
    TapRanges,
    Tie,
    Unit,
)

TAP = Tap(branch=5, min=0.9, max=1.1)


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"taps": (Tap(branch=6, min=0.9, max=1.1),)}, "[[tap]] names branch 6"),
        ({"taps": (Tap(branch=0, min=0.9, max=1.1),)}, "its rows are 1 to 5"),
        ({"taps": (TAP, TAP)}, "names branch 5 twice"),
        ({"taps": (Tap(branch=5, min=1.1, max=0.9),)}, "tap on branch 5 has min 1.1 above max 0.9"),
        ({"taps": (Tap(branch=5, min=0, max=1),)}, "a ratio must be above zero"),
        ({"taps": (Tap(branch=5),)}, "tap on branch 5 needs both min and max"),
        ({"taps": (Tap(branch=5, min=0.9, max=1.1, steps=1),)}, "has 1 steps"),
        (
            {"shifters": (Shifter(branch=2, min_deg=5, max_deg=-5),)},
            "branch 2 has min_deg 5 above max_deg -5",
        ),
        ({"shunts": (Shunt(bus=9, min_mvar=0, max_mvar=1),)}, "[[shunt]] names bus 9"),
        ({"shunts": (Shunt(bus=2, min_mvar=0, max_mvar=np.inf),)}, "shunt at bus 2 needs finite"),
        ({"units": (Unit(id=3),)}, "[[gen]] names generator 3"),
        ({"ties": (Tie(branch=1, angle_deg=2, tolerance_deg=-1),)}, "tie on branch 1 needs"),
        ({"method": "simplex"}, "method is 'simplex', but must be one of newton"),
        ({"max_cycles": 0}, "max_cycles is 0"),
        ({"penalty": Penalty(mode="fixed")}, "no factor is given"),
        ({"move_cost": MoveCost(per_step=-1)}, "move_cost.per_step is -1"),
    ],
)
def test_a_mistake_is_named(ring, settings, words):
    with pytest.raises(SettingsError, match=re.escape(words)):
        opfcore.solve(ring, Settings(**settings))


def test_all_mistakes_are_listed_at_once(ring):
    with pytest.raises(SettingsError) as refusal:
        opfcore.solve(ring, Settings(units=(Unit(id=3), Unit(id=4)), max_cycles=-1))
    assert len(str(refusal.value).splitlines()) == 3


def test_factors_that_the_mode_leaves_unused_are_a_warning(ring):
    (warning,) = opfcore.solve(ring, Settings(penalty=Penalty(voltage=7.5))).warnings
    assert 'not used without mode = "fixed"' in warning


@pytest.mark.parametrize("cost", [None, (Polynomial((0, 0)), PiecewiseLinear(((0, 0), (200, 0))))])
def test_losses_are_the_default_objective_where_nothing_costs_anything(ring, cost):
    free = replace(ring, gens=replace(ring.gens, cost=cost))
    result = opfcore.solve(free)
    assert result.objective == result.losses_mw
    assert opfcore.resolve_settings(Settings(), free).objective == "losses"
    assert opfcore.resolve_settings(Settings(), ring).objective == "cost"


def test_a_tap_without_a_range_has_that_of_the_case(ring):
    low = np.array([np.nan, np.nan, 0.95, 0.8, 0.9])
    ranges = TapRanges(min=low, max=2 - low, steps=np.array([0, 0, 0, 9, 33]))
    network = replace(ring, branches=replace(ring.branches, tap_ranges=ranges))
    settings = Settings(case_taps=True, taps=(Tap(branch=5, steps=5), Tap(branch=4, min=1, max=1.1)))
    resolved = opfcore.resolve_settings(settings, network)
    assert resolved.taps == (
        Tap(branch=5, min=0.9, max=1.1, steps=5),
        Tap(branch=4, min=1, max=1.1),
        Tap(branch=3, min=0.95, max=1.05),
    )
    assert opfcore.resolve_settings(resolved, network) == resolved


def test_the_cases_shifters_and_shunts_are_controls_on_request(ring):
    ranges = TapRanges(min=np.array([-10.0]), max=np.array([30.0]), steps=np.array([5]))
    shunts = opfcore.SwitchedShunts(bus=np.array([4]), name=("bank",), b_mvar=np.array([10.0]), ranges=ranges)
    angles = np.array([np.nan, 5, np.nan, np.nan, np.nan])
    branches = replace(ring.branches, shift_ranges=TapRanges(min=-angles, max=angles, steps=np.zeros(5, int)))
    network = replace(ring, branches=branches, switched_shunts=shunts)
    assert opfcore.solve(network).cost == opfcore.solve(ring).cost
    listed = Settings(
        shifters=(opfcore.Shifter(branch=2, min_deg=-5, max_deg=5),),
        shunts=(opfcore.Shunt(bus=4, min_mvar=-20, max_mvar=20, steps=5),),
    )
    result = opfcore.solve(network, Settings(case_shifters=True, case_shunts=True))
    assert result.cost == opfcore.solve(ring, listed).cost < opfcore.solve(ring).cost


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ({"id": 2}, "names DC line 2, which .* does not have"),
        ({"id": 1}, "needs finite min_mw and max_mw"),
        ({"id": 1, "min_mw": 40, "max_mw": 30}, "min_mw 40 above max_mw 30"),
        ({"id": 1, "min_mw": 60, "max_mw": 70}, "outside the case file's"),
    ],
)
def test_a_dc_line_that_is_listed_needs_a_range(ring, line, words):
    network = with_dc_line(ring, 1, 4, 20, 19, p_max_mw=50.0)
    with pytest.raises(opfcore.SettingsError, match=words):
        opfcore.check_settings(Settings(dc_lines=(opfcore.DcLine(**line),)), network)
