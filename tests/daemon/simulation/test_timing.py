"""The daemon's feed timeout, which runs on the wall clock, against a simulation's time."""

import math

import pytest

import opfcore
from opfd.builtin import DEMO_CASE
from opfd.config import Config
from opfd.simulation.plan import make_plan
from opfd.simulation.timing import Timing


@pytest.mark.parametrize(
    ("scenario", "speed", "timeout_s"),
    [
        ("lost-feed", 1, 10),
        ("lost-feed", 25, 10 / 25),
        ("lost-feed", 0.5, 20),
        ("imperfect", 25, 10),
        ("imperfect", None, math.inf),
        ("load-drop", 1, 2.5 * 60),
    ],
)
def test_the_timeout_follows_simulated_time_and_is_shortened_only_for_a_silence(scenario, speed, timeout_s):
    plan = make_plan(opfcore.read_case(DEMO_CASE), Config(), scenario)
    assert Timing(plan, speed).daemon_config().telemetry.timeout_s == pytest.approx(timeout_s)
