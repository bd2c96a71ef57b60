"""Measured columns of telemetry, and their ages."""

from dataclasses import replace

import numpy as np
import pytest

from driving.core import DEMO, EPOCH, Core, mine
from opfcore import TapRanges

VOLTAGE = {"id": [3], "vm_pu": [1.01]}


def ages(core, field):
    times = core.dispatcher.intake.grid.times
    return times.now - times.read_at[field]


def test_a_feed_with_no_voltage_or_flow_keeps_no_times():
    core = Core(solved=False)
    assert core.send(loads=mine(9), gens={"id": [1], "q_mvar": [3]}, buses={"id": [3], "vm_pu": [None]})
    assert core.send(branches={"id": [33], "tap": [1.01]}, shunts={"bus": [3], "b_mvar": [2]})
    assert (core.dispatcher.intake.grid.times, core.status["unknown"]) == (None, [])


def test_ages_follow_each_feeds_own_clock_and_outlive_a_reload():
    core = Core(solved=False)
    for elapsed_s in (0, 4):
        core.send(source="rtu", time=EPOCH - 30 + elapsed_s, buses=VOLTAGE)
        core.send(time=EPOCH + elapsed_s, loads=mine(9))
    core.send(time=EPOCH + 7, loads=mine(9))
    core.reload()
    assert ages(core, "vm_pu")[1:3] == pytest.approx([np.inf, 3], abs=1e-3)
    assert ages(core, "p_load_mw")[-1] == 0


def test_an_invalid_row_and_a_switching_void_readings():
    core = Core(solved=False)
    core.send(loads=mine(9), buses={"id": [3, 4], "vm_pu": [1.0, 1.0]})
    core.send(buses=VOLTAGE | {"quality": ["invalid"]})
    assert np.isfinite(ages(core, "vm_pu")[2:4]).tolist() == [False, True]
    core.send(branches={"id": [11, 12], "in_service": [False, True], "p_from_mw": [0, 5]})
    assert np.isinf(ages(core, "vm_pu")).all()
    assert max(ages(core, "p_from_mw")[11], ages(core, "p_load_mw")[-1]) < 1


def test_a_tap_position_is_a_ratio_where_the_case_numbers_it():
    each = np.ones(len(DEMO.branches))
    numbered = {"position_at_min": 8 * each, "position_at_max": -8 * each}
    ranges = TapRanges(min=0.9 * each, max=1.1 * each, steps=np.full(len(each), 17), **numbered)
    core = Core(replace(DEMO, branches=replace(DEMO.branches, tap_ranges=ranges)), solved=False)
    assert core.send(branches={"id": [33, 34, 35], "tap_position": [4, 99, None], "tap": [None, 1.02, 0]})
    assert core.dispatcher.intake.grid.reported["tap"][32:35] == pytest.approx(
        [0.95, 1.02, np.nan], nan_ok=True
    )
    assert not core.send(branches={"id": [33], "tap_position": [9]})
    assert "tap_position 9, but the case numbers no such position" in core.status["last_rejection"]


@pytest.mark.parametrize(("vm_pu", "is_taken"), [(0.0, True), (3.0, True), (-1.0, False), (np.nan, False)])
def test_a_voltage_may_be_zero_or_far_off_but_must_be_a_magnitude(vm_pu, is_taken):
    assert Core(solved=False).send(buses={"id": [3], "vm_pu": [vm_pu]}) == is_taken
