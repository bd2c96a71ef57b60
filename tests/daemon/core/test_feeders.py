"""Two feeders with few meters, each behind a tap, around PYPOWER's power flow."""

import numpy as np
import pytest

import opfcore
from driving.core import Core
from driving.plant import Plant
from metered import with_column

TAPS = [{"branch": branch, "min": 0.85, "max": 1.15, "steps": 21} for branch in (1, 5)]
METERS = opfcore.Meters(power_mw=0.005)


def two_feeders():
    """Buses 2 to 5 and 6 to 9. As in many files, the slack has no schedule."""
    loads = [0, *[20, 0.6, 0.5, 0.4] * 2]
    bus = [[n, 1, p, p / 4, 0, 0, 1, 1, 0, 20, 1, 1.05, 0.95] for n, p in enumerate(loads, 1)]
    bus[0][1], bus[0][11:] = 3, [1.03, 1.03]
    branch = []
    for head in (2, 6):
        branch.append([1, head, 0.0006, 0.048, 0, 40, 0, 0, 1, 0, 1, -360, 360])
        branch += [[n, n + 1, 0.005, 0.007, 0, 3, 0, 0, 0, 0, 1, -360, 360] for n in range(head, head + 3)]
    gen = [[1, 0, 0, 99, -99, 1.03, 10, 1, 99, -99, *[0] * 11]]
    tables = {"bus": bus, "branch": branch, "gen": gen, "gencost": [[2, 0, 0, 2, 40, 0]]}
    return opfcore.from_pypower({"baseMVA": 10.0} | {k: np.array(v, float) for k, v in tables.items()})


CASE = two_feeders()


class Feeders:
    """Only the loads and the voltages have meters."""

    def __init__(self, **settings):
        self.core = Core(CASE, mode="closed_loop", meters__power_mw=METERS.power_mw, **settings)
        self.plant, self.stuck = Plant(CASE, self.core.first, meters=METERS), {}
        self.apply(self.core.first)

    def apply(self, setpoints):
        tap = CASE.branches.tap.copy()
        tap[np.array(setpoints["branches"]["id"], int) - 1] = setpoints["branches"]["tap"]
        tap[list(self.stuck)] = list(self.stuck.values())
        self.plant.network = with_column(CASE, "branches", tap=tap)
        self.plant.step()

    def run(self, ticks, spoil=lambda tables: None):
        for _ in range(ticks):
            tables = {name: self.plant.telemetry()[name] for name in ("buses", "loads")}
            spoil(tables)
            self.core.wait(1.0)
            self.apply(self.core.tick(**tables))
        return {alarm["kind"] for alarm in self.core.alarms().values()}

    @property
    def loads(self):
        loads = self.core.state["picture"]["loads"]
        return np.array([loads["p_mw"], loads["q_mvar"]])


@pytest.mark.parametrize("silent", [[0], [1, 2, 3], range(8)])
def test_a_load_with_no_meter_takes_up_neither_the_slack_nor_the_voltages_noise(silent):
    def spoil(tables):
        for row in silent:
            tables["loads"]["p_mw"][row] = tables["loads"]["q_mvar"][row] = None

    feeders, true = Feeders(), np.array([CASE.buses.p_load_mw, CASE.buses.q_load_mvar])
    for _ in range(6):
        assert feeders.run(1, spoil) <= {"unobservable"}
        assert (np.abs(feeders.loads - true) <= 0.05 + np.outer([0.05, 0.3], true[0])).all()


def test_a_stuck_tap_with_no_meter_is_found_and_tried_until_it_moves():
    feeders = Feeders(tap=TAPS, following__horizon_s=3.0)
    assert feeders.run(3) == set()
    feeders.stuck[0] = 0.88
    kinds = feeders.run(10)
    assert {"not_following", "voltage_high"} <= kinds
    assert not kinds & {"bad_measurement", "overload", "load_unserved"}
    assert feeders.core.state["branches"]["tap"][0] == pytest.approx(0.88)
    feeders.stuck.clear()
    assert feeders.run(20) == set()
    assert feeders.plant.voltage_excess_pu < 1e-6


def test_a_small_excess_is_mended_beside_one_that_nothing_can():
    settings = opfcore.Settings(taps=(opfcore.Tap(**TAPS[1]),))
    tracker = opfcore.Tracker(with_column(CASE, "branches", tap=np.where(np.arange(8), 1, 0.85)), settings)
    tracker.solve()
    for _ in range(10):
        tracker.update(vm_max_pu=np.r_[1.03, [1.05] * 4, np.full(4, tracker.solve().buses.vm_pu[5] - 0.004)])
        result = tracker.solve()
        if result.buses.vm_pu[8] < 0.97:
            break
        assert {each.element_id for each in result.violations if each.kind == "voltage_high"} <= {2, 3, 4, 5}


def test_a_dead_bus_that_reads_noise_loses_no_trip_and_no_load():
    feeders = Feeders()
    feeders.run(2)
    tables = {name: feeders.plant.telemetry()[name] for name in ("buses", "loads")}
    tables["buses"]["vm_pu"][8] = -0.002
    tables["loads"]["p_mw"][7], tables["loads"]["q_mvar"][7] = 0.006, -0.004
    setpoints = feeders.core.tick(**tables, branches={"id": [8], "in_service": [False]})
    assert (setpoints["status"], feeders.core.state["buses"]["vm_pu"][8]) == ("optimal", 0)
    assert "islanded" in feeders.core.alarms()
