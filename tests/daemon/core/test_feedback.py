"""Feedback and measured alarms, around PYPOWER's power flow of a network that differs from the case."""

import numpy as np
import pytest

import opfcore
from bench.feedback import COST_OF_39, OVERLOAD, VOLTAGE_PU, closed_loop
from driving.core import Core, model
from driving.plant import Plant
from metered import with_column, with_wrong_impedances
from opfd.core.observing.back_offs import BackOffs
from peers import published

CASE = published.read("case39_epri")
LINE = 2  # a row; its rating binds at the optimum
FAR = 33  # a row: a unit's transformer, many branches from that line


def changed(column, row, factor, network=CASE):
    values = getattr(network.branches, column).copy()
    values[row] *= factor
    return with_column(network, "branches", **{column: values})


class Loop:
    """By default, the plant's line has less reactance than the case's, and so carries more."""

    def __init__(self, true=None, **settings):
        self.core = Core(CASE, **{"mode": "closed_loop"} | settings)
        self.plant = Plant(true or changed("x_pu", LINE, 0.3), self.core.first)
        self.plant.step()

    def run(self, ticks, *, obeys=True, spoil=lambda tables: None, is_exact=False):
        for _ in range(ticks):
            tables = self.plant.telemetry(is_exact=is_exact)
            spoil(tables)
            self.core.wait(1.0)
            setpoints = self.core.tick(**tables)
            if obeys:
                self.plant.apply(setpoints)
                self.plant.step()
        return self

    @property
    def offset_mva(self):
        return np.array(self.core.estimate["offsets"]["branches"]["offset_mva"])

    @property
    def excess_mva(self):
        return (self.plant.loading[LINE] - 1) * CASE.branches.rate_mva[LINE]


def test_a_plant_with_wrong_impedances_and_a_lag_keeps_its_limits_near_its_own_optimum():
    figures = closed_loop(CASE, 20, lag=2)
    assert figures.overload <= OVERLOAD
    assert figures.voltage_pu <= VOLTAGE_PU
    assert abs(figures.cost) <= COST_OF_39


def test_an_overload_that_the_model_misses_is_alarmed_as_measured_and_then_relieved():
    loop = Loop(feedback__enabled=False).run(8)
    alarm = loop.core.alarms()[f"overload:branch:{LINE + 1}"]
    assert (loop.core.state["status"], alarm["measured"]) == ("optimal", True)
    assert alarm["value"] - alarm["limit"] == pytest.approx(loop.excess_mva, abs=15)
    assert loop.excess_mva > 15
    loop.core.reload(CASE, mode="closed_loop")
    loop.run(20)
    assert -15 < loop.excess_mva < 0
    assert alarm["id"] not in loop.core.alarms()


@pytest.mark.parametrize(("row", "factor", "bus"), [(31, 0.84, 20), (20, 1.15, 12)])
def test_a_wrong_tap_is_alarmed_and_worked_around(row, factor, bus):
    loop = Loop(changed("tap", row, factor)).run(3)
    assert loop.core.alarms()[f"voltage_high:bus:{bus}"]["measured"]
    loop.run(22)
    assert loop.plant.voltage_excess_pu < VOLTAGE_PU
    assert loop.core.alarms()[f"model_offset:bus:{bus}"]["value"] > 0.015
    assert loop.core.state["picture"]["loads"]["q_mvar"] == pytest.approx(CASE.buses.q_load_mvar, abs=10)


def test_a_unit_that_is_off_its_voltage_widens_no_back_off():
    loop = Loop(CASE)
    for _ in range(8):
        setpoints = loop.core.tick(**loop.plant.telemetry())
        setpoints["gens"]["vm_pu"][2] -= 0.02
        loop.plant.apply(setpoints)
        loop.plant.step()
    assert max(loop.core.estimate["offsets"]["buses"]["back_off_pu"]) < 0.003


def test_units_need_no_meters():
    loop = Loop(with_wrong_impedances(CASE, np.random.default_rng(0)))
    assert loop.run(15, spoil=lambda tables: tables.pop("gens")).plant.loading.max() < 1 + OVERLOAD


def test_noise_at_a_limit_raises_no_alarm():
    loop = Loop(CASE, feedback__enabled=False)
    for _ in range(25):
        assert loop.run(1, obeys=False).core.alarms() == {}


def test_an_open_loop_winds_nothing_up():
    loop = Loop(mode="advisory")
    early, late = (loop.run(15, obeys=False, is_exact=True).offset_mva[LINE] for _ in range(2))
    assert late == pytest.approx(early, rel=0.05)
    assert late == pytest.approx(loop.excess_mva, rel=0.2)


def test_a_wrong_reactance_blames_no_meter_and_invents_no_load():
    loop = Loop().run(4)
    assert ("load", 3) in [(bad["element"], bad["element_id"]) for bad in loop.core.estimate["bad"]]
    assert loop.core.state["picture"]["loads"]["p_mw"][2] == pytest.approx(CASE.buses.p_load_mw[2], rel=0.04)
    kinds = {alarm["kind"] for alarm in loop.core.alarms().values()}
    assert kinds & {"bad_measurement", "model_mismatch"} == {"model_mismatch"}


def one_flow(tables):
    tables["branches"]["p_from_mw"][LINE] *= 1.5


def both_ends(tables):
    for name in ("p_from_mw", "p_to_mw"):
        tables["branches"][name][LINE] *= -1


def whole_station(tables):
    """The readings of bus 3 agree with each other, as those of a frozen station do."""
    tables["loads"]["p_mw"][tables["loads"]["bus"].index(3)] -= 150
    tables["branches"]["p_to_mw"][LINE] += 150


@pytest.mark.parametrize("spoil", [one_flow, both_ends, whole_station])
def test_bad_readings_move_no_offset_and_no_load(spoil):
    loop = Loop(CASE).run(2, is_exact=True).run(4, spoil=spoil, is_exact=True)
    assert np.abs(loop.offset_mva).max() < 1
    assert loop.core.state["picture"]["loads"]["p_mw"] == pytest.approx(CASE.buses.p_load_mw, abs=1)
    assert {alarm["kind"] for alarm in loop.core.alarms().values()} == {"bad_measurement"}


def test_an_offset_is_bounded_when_no_estimator_checks_the_readings():
    def spoil(tables):
        tables["branches"]["p_from_mw"][LINE] *= 100

    loop = Loop(CASE, estimator__enabled=False).run(10, spoil=spoil, obeys=False)
    assert 0.65 < loop.core.state["branches"]["p_from_mw"][LINE] / CASE.branches.rate_mva[LINE] < 0.8


def test_an_offset_fades_when_its_meters_go_silent():
    loop = Loop().run(8)
    before = loop.offset_mva[LINE]
    loop.run(20, spoil=lambda tables: tables.pop("branches"), obeys=False)
    assert abs(loop.offset_mva[LINE]) < before / 2


def test_offsets_start_afresh_only_near_a_switching():
    loop = Loop(changed("x_pu", FAR, 1.5, changed("x_pu", LINE, 0.3))).run(8)
    before = loop.offset_mva
    loop.core.tick(branches={"id": [LINE + 4], "in_service": [False]})
    assert loop.offset_mva[LINE] == 0 != before[LINE]
    assert loop.offset_mva[FAR] == pytest.approx(before[FAR], rel=0.2)


def test_a_sudden_change_of_the_plant_is_learnt_in_a_few_scans():
    loop = Loop(CASE).run(25, obeys=False)
    loop.plant.network = changed("x_pu", LINE, 0.3)
    loop.plant.step()
    assert (before := loop.excess_mva) > 15
    assert loop.run(12).excess_mva < 0.1 * before


def test_offsets_outlive_a_reload_unless_it_changes_the_circuit():
    loop = Loop().run(8)
    before = loop.offset_mva[LINE]
    loop.core.reload(CASE, mode="closed_loop", alarms__on_delay_s=2.0)
    assert loop.offset_mva[LINE] == pytest.approx(before, rel=0.2)
    loop.core.reload(loop.plant.network, mode="closed_loop")
    assert loop.core.estimate["offsets"] == {}


def test_fixed_margins_are_kept_and_are_no_violations():
    loop = Loop(CASE, feedback__overload_margin=0.03, feedback__voltage_margin_pu=0.01).run(4)
    assert 0.94 < loop.plant.loading.max() < 0.97
    assert loop.plant.voltage_excess_pu < -0.01 + 1e-6
    assert (loop.core.state["status"], loop.core.alarms()) == ("optimal", {})


def test_back_offs_that_cause_a_violation_give_way_until_it_is_gone():
    rate_mva = CASE.branches.rate_mva.copy()
    rate_mva[feeders := (CASE.branches.from_bus == 4) | (CASE.branches.to_bus == 4)] = 170
    result = opfcore.solve(with_column(CASE, "branches", rate_mva=rate_mva))
    assert result.status == "violated"
    back_offs, arguments = BackOffs(), ("overload", 0.01 * rate_mva, rate_mva)
    before = back_offs.of(*arguments)
    back_offs.review(result, case := model(CASE))
    has_shrunk = back_offs.of(*arguments) < before
    assert has_shrunk[feeders].any()
    broken = [each.element_id - 1 for each in result.violations if each.kind == "overload"]
    assert not has_shrunk[broken].any()
    feasible = opfcore.solve(CASE)
    for _ in range(100):
        back_offs.review(feasible, case)
    assert np.array_equal(back_offs.of(*arguments), before)


def test_wrong_impedances_do_not_outdate_the_readings_at_a_message_that_has_none():
    loop = Loop(with_wrong_impedances(CASE, np.random.default_rng(0))).run(3)
    loop.core.tick(gens={"id": [1], "cost_per_mwh": [7.0]})
    assert loop.core.estimate["status"] == "solved"
    loop.core.reload(CASE, mode="closed_loop")
    assert loop.core.estimate["status"] == "solved"


def test_a_scan_in_several_messages_is_judged_as_one():
    loop = Loop(with_wrong_impedances(CASE, np.random.default_rng(0), 0.03))
    for scan in range(9):
        loop.plant.step(CASE.buses.p_load_mw * (1 - 0.01 * scan), CASE.buses.q_load_mvar)
        tables = loop.plant.telemetry()
        tables["loads"]["p_mw"][2] *= 3 if scan == 8 else 1
        loop.core.wait(2.0)
        for part in range(4):
            loop.core.wait(0.02)
            setpoints = loop.core.tick(
                **{
                    name: {key: cells[part::4] for key, cells in table.items()}
                    for name, table in tables.items()
                }
            )
        loop.plant.apply(setpoints)
        assert loop.core.estimate["unobservable"] == []
        blamed = [name for name in loop.core.alarms() if name.startswith("bad_measurement")]
        assert scan < 5 or blamed == [f"bad_measurement:bus:{tables['loads']['bus'][2]}"] * (scan == 8)
