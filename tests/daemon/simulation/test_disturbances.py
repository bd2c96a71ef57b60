"""What profiles and events make true of the grid, tick by tick, and what scenario files may say."""

from pathlib import Path

import numpy as np
import pytest

import opfcore
from opfcore import InputError
from opfd.builtin import DEMO_CASE, SCENARIOS
from opfd.config import Config
from opfd.simulation.disturbances import Disturbances
from opfd.simulation.plan import make_plan, read_scenario
from peers.published import NO_RTS_GMLC, RTS_GMLC

NETWORK = opfcore.read_case(DEMO_CASE)
LOAD, AREA, MINE = NETWORK.buses.p_load_mw, NETWORK.buses.area, 29


@pytest.fixture
def plan(tmp_path):
    def plan(scenario="version = 1", **profiles):
        for name, content in profiles.items():
            (tmp_path / f"{name}.csv").write_text(content)
        (tmp_path / "test.toml").write_text(scenario)
        return make_plan(
            NETWORK, Config(), tmp_path / "test.toml", [tmp_path / f"{name}.csv" for name in profiles]
        )

    return plan


def play(plan, ticks=None):
    disturbances = Disturbances(plan.network, plan.scenario, plan.schedule)
    for event in plan.scenario.events:
        disturbances.add(event)
    return [disturbances.advance(tick) for tick in range(1, (ticks or plan.ticks) + 1)]


def test_megawatts_are_shared_in_the_case_s_proportions_at_its_power_factors(plan):
    (truth,) = play(plan(load="tick,load MW\n1,400\n"))
    assert truth.buses.p_load_mw == pytest.approx(LOAD * 400 / LOAD.sum())
    assert truth.buses.q_load_mvar == pytest.approx(NETWORK.buses.q_load_mvar * 400 / LOAD.sum())


def test_a_total_includes_the_narrower_columns_within_it(plan):
    (truth,) = play(
        plan(load="tick,load MW,area 1 MW,bus 30 MW,area 2 factor,bus 3 MW\n1,500,100,20,0.5,7\n")
    )
    load = truth.buses.p_load_mw
    assert (load.sum(), load[AREA == 1].sum(), load[MINE], load[2]) == pytest.approx((500, 100, 20, 7))
    assert load[AREA == 2] == pytest.approx(LOAD[AREA == 2] / 2)


def test_ticks_follow_the_rows_unless_the_scenario_sets_their_length(plan):
    rows = "time,load\n06:00,0.5\n07:00,0.9\n"
    assert (plan(load=rows).ticks, plan(load=rows).tick_s) == (2, 3600)
    totals = [truth.buses.p_load_mw.sum() for truth in play(plan("tick_s = 900", load=rows))]
    assert totals == pytest.approx(LOAD.sum() * np.array([0.5, 0.6, 0.7, 0.8, 0.9]))


def test_dated_profiles_keep_their_dates(plan):
    load = "time,load\n2024-05-02 00:00,1\n2024-05-02 12:00,1\n"
    wind = "time,wind MW\n2024-05-01 00:00,0\n2024-05-03 00:00,80\n"
    assert [truth.gens.p_max_mw[7] for truth in play(plan(load=load, wind=wind))] == pytest.approx([40, 60])
    with pytest.raises(InputError, match="does not cover the start"):
        plan(load=load, wind=wind.replace("2024", "2023"))
    with pytest.raises(InputError, match="two profile columns drive the system"):
        plan(load=load, more=load)


def test_a_profile_can_repeat_and_is_found_beside_its_scenario(plan, tmp_path):
    (tmp_path / "day.csv").write_text("hour,load\n0,0.5\n12,1\n24,0.5\n")
    endless = plan('profile = [{file = "day.csv", repeat = true}]')
    assert endless.ticks is None
    assert [truth.buses.p_load_mw[MINE] for truth in play(endless, 6)] == pytest.approx([6, 12] * 3)


def test_steps_and_ramps_set_factors_that_multiply_across_scopes(plan):
    ticks = play(
        plan("""event = [
            {kind = "step", tick = 2, factor = 0.5},
            {kind = "ramp", tick = 3, ticks = 4, bus = 30, factor = 2},
            {kind = "step", tick = 8, factor = 1},
            {kind = "ramp", tick = 1, ticks = 2, gen = 1, factor = 0.1},
        ]"""),
        8,
    )
    assert [truth.buses.p_load_mw[MINE] for truth in ticks] == pytest.approx(
        [12, 6, 7.5, 9, 10.5, 12, 12, 24]
    )
    assert [truth.gens.p_max_mw[0] for truth in ticks[:3]] == pytest.approx([121, 22, 22])
    assert ticks[1].gens.p_min_mw[0] == pytest.approx(22)


def test_elements_trip_return_and_change_rating(plan):
    ticks = play(
        plan("""event = [
            {kind = "trip", tick = 2, branch = 7}, {kind = "restore", tick = 4, branch = 7},
            {kind = "trip", tick = 3, gen = 2},
            {kind = "rating", tick = 2, branch = 1, rate_mva = 50},
            {kind = "rating", tick = 3, branch = 1, rate_mva = 0},
        ]"""),
        4,
    )
    assert [truth.branches.in_service[6] for truth in ticks] == [True, False, False, True]
    assert [truth.gens.in_service[1] for truth in ticks] == [True, True, False, False]
    assert [truth.branches.rate_mva[0] for truth in ticks] == [300, 50, np.inf, np.inf]


def test_a_scenario_takes_a_name_wherever_it_takes_an_id(plan):
    scenario = plan("""
        event = [
            {kind = "trip", tick = 2, gen = "sunfield solar"},
            {kind = "step", tick = 1, factor = 2, bus = "Dale Head Mine"},
        ]
        expect.alarm = [{kind = "voltage_low", element_id = "Dale Head Mine"}]
        """).scenario
    assert (scenario.events[0].gen, scenario.events[1].bus) == (
        NETWORK.gens.name.index("Sunfield Solar") + 1,
        30,
    )
    assert scenario.expect.alarms[0].element_id == 30


def test_the_heaviest_branch_is_one_whose_loss_cuts_nothing_off(plan):
    (event,) = plan('event = [{kind = "trip", tick = 2, branch = "heaviest"}]').scenario.events
    flows = np.abs(opfcore.solve(NETWORK).branches.p_from_mw)
    assert flows[event.branch - 1] == flows.max()
    radial = opfcore.read_case(Path(__file__).parents[2] / "cases/long_line.m")
    with pytest.raises(InputError, match="without a split"):
        make_plan(radial, Config(), "line-trip")


def test_the_seed_fixes_the_loads_and_the_impedances(plan):
    text = "seed = {}\nload.variation = 0.01\nplant.impedance_error = 0.05"
    first, again, other = (play(plan(text.format(seed)), 5)[-1] for seed in (1, 1, 2))
    for table, column in (("buses", "p_load_mw"), ("branches", "x_pu")):
        ours, same, different = (getattr(getattr(truth, table), column) for truth in (first, again, other))
        assert np.array_equal(ours, same)
        assert not np.array_equal(ours, different)
    assert 0.03 < np.abs(first.branches.x_pu / NETWORK.branches.x_pu - 1).max() <= 0.05


def test_a_normal_error_of_the_impedances_has_that_standard_deviation(plan):
    (truth,) = play(plan('plant = {impedance_error = 0.05, distribution = "normal"}'), 1)
    assert (truth.branches.x_pu / NETWORK.branches.x_pu).std() == pytest.approx(0.05, rel=0.3)


@pytest.mark.parametrize(
    ("scenario", "cause"),
    [
        ("", "the file is empty"),
        ("version = 2", "version 2.*upgrade"),
        ("[telemetry]\nnoize = 0.01", "line 2: unknown key 'noize'"),
        ("[telemetry]\nnoise = 5", "line 2: telemetry noise"),
        ("tick_s = nan", "line 1: tick_s"),
        ('[[event]]\nkind = "explode"\ntick = 1', "line 2: .*'explode'.*step, ramp, trip"),
        ('[[event]]\nkind = "trip"\ntick = 1\nline = 3', "line 4: unknown key 'line'.*branch, gen"),
        ('[[event]]\nkind = "ramp"\ntick = 1\nfactor = 1', "needs the key 'ticks'"),
        ('[[event]]\nkind = "trip"\ntick = 4', r"event number 1 \(tick 4\): it needs the key 'branch'"),
        ('[[event]]\nkind = "trip"\ntick = 1\nbranch = 39', "demo has no branch 39"),
        ('[[event]]\nkind = "trip"\ntick = 1\ngen = 0', "demo has no gen 0"),
        ('[[event]]\nkind = "trip"\ntick = 1\nswitch = 1', "demo has no switch 1"),
        ('[[event]]\nkind = "trip"\ntick = 1\ngen = "Atlas"', "generator 'Atlas', which demo does not"),
        ('[[event]]\nkind = "step"\ntick = 1\nfactor = 1\narea = 1\nbus = 3', "both area and bus"),
        ('event = [{kind = "restart", tick = 1}]', "at tick 2 or later"),
        ('event = [{kind = "stuck", tick = 1}]', "needs the key 'branch' or 'gen' or 'dc_line' or 'shunt'"),
        ('event = [{kind = "stuck", tick = 1, branch = 33}]', "branch 33 is no control"),
        ('event = [{kind = "stuck", tick = 1, branch = 33, value = -2}]', "ratio must be above zero"),
        ('event = [{kind = "bad_meter", tick = 1, gen = 1, quantity = "tap"}]', "a gen has p_mw, q_mvar"),
        ('event = [{kind = "bad_meter", tick = 1, gen = 1, quantity = "p_mw"}]', "needs a 'factor'"),
        ("coverage.flows = [39]", "coverage: demo has no branch 39"),
        ("coverage.flows = 80", "line 1: coverage flows"),
        ('[[event]]\nkind = "lose"\ntick = 1\nticks = 3', "from tick 2"),
        ('[[expect.alarm]]\nkind = "undervoltage"', "'undervoltage'.*voltage_low"),
    ],
)
def test_a_scenario_s_mistake_is_named_with_its_place(plan, scenario, cause):
    with pytest.raises(InputError, match=rf"test\.toml.*{cause}"):
        plan(scenario)


def test_an_unknown_scenario_is_answered_with_those_that_ship():
    with pytest.raises(InputError, match=r"line-trip.*morning-ramp"):
        make_plan(NETWORK, Config(), "evening-ramp")
    assert all(read_scenario(path).description for path in SCENARIOS.glob("*.toml"))


@pytest.mark.skipif(not RTS_GMLC.is_dir(), reason=NO_RTS_GMLC)
@pytest.mark.parametrize(
    ("name", "ticks", "tick_s", "first_mw"),
    [
        ("load-5min-week.csv", 2016, 300, [2850 * 0.48, 2850 * 0.5133, 2850 * 0.5083]),
        ("DAY_AHEAD_regional_Load.csv", 8784, 3600, [985.0197922, 1102.675901, 1249.636191]),
    ],
)
def test_the_rts_load_files_work_as_they_are(name, ticks, tick_s, first_mw):
    network = opfcore.read_case("pglib:case73_ieee_rts")
    plan = make_plan(network, Config(), profiles=[RTS_GMLC / name])
    assert (plan.ticks, plan.tick_s) == (ticks, tick_s)
    (truth,) = play(plan, 1)
    assert np.bincount(network.buses.area, truth.buses.p_load_mw)[1:] == pytest.approx(first_mw)


def test_a_reactive_factor_leaves_real_load_alone_and_multiplies_with_the_other(plan):
    events = '{kind = "step", tick = 1, factor = 0.5}, {kind = "step", tick = 1, factor = 3, reactive = true}'
    (truth,) = play(plan(f"event = [{events}]"), 1)
    assert truth.buses.p_load_mw == pytest.approx(0.5 * LOAD)
    assert truth.buses.q_load_mvar == pytest.approx(1.5 * NETWORK.buses.q_load_mvar)
