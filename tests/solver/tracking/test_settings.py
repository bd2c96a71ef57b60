"""Settings that cannot apply are refused by name."""

import re

import numpy as np
import pytest

import opfcore
from opfcore import MoveCost, Penalty, Settings, SettingsError, Shifter, Shunt, Tap, Tie, Unit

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
