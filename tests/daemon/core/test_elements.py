"""Telemetry by name, of single loads, of switches and of DC lines; and the setpoints that answer it."""

import copy

import msgspec
import numpy as np
import pandapower as pp
import pandapower.networks
import pytest

import opfcore
from casefiles import FAULTS
from casefiles import pandapower_nets as nets
from driving.core import DEMO, MINE, Core, mine
from opfd.bus.client import Setpoints
from opfd.bus.commands import Ack
from opfd.core.alarms import Refused
from opfd.core.handlers import execute
from opfd.core.positions import positions


def read(net, folder):
    pp.to_json(net, str(folder / "net.json"))
    return opfcore.read_case(folder / "net.json")


def journal(core):
    return [(entry.event, entry.subject) for entry in core.dispatcher.events.recent if entry.kind == "grid"]


def restarted(core):
    again = Core(core.dispatcher.model.network, solved=False)
    again.dispatcher.restore(core.dispatcher.checkpoint(core.now), again.now)
    again.seq = core.seq
    return again


@pytest.fixture(scope="module")
def town(tmp_path_factory):
    """The town's bus has two loads and a static generator: 12 + 4 - 5 MW."""
    net = nets.plain()
    net.load["name"], net.gen["name"], net.line["name"] = ["Works", "Houses", "Farm"], "Hydro", [*"AABC"]
    pp.create_load(net, nets.TOWN, 4, 1, name="Dairy")
    pp.create_sgen(net, nets.TOWN, 5, name="Solar")
    return read(net, tmp_path_factory.mktemp("town"))


def town_mw(core):
    return core.dispatcher.intake.grid.values["p_load_mw"][core.dispatcher.model.bus_row[nets.TOWN]]


def test_names_and_ids_may_share_a_column(town):
    core = Core(town)
    core.tick(
        loads={"bus": ["Süd 21", 22], "p_mw": [9.0, 2.0]},
        gens={"id": ["Hydro"], "p_max_mw": [40.0]},
        branches={"id": ["B", 1], "in_service": [False, True]},
    )
    picture = core.state["picture"]
    assert (town_mw(core), picture["gens"]["p_max_mw"][1]) == (9, 40)
    assert picture["branches"]["in_service"] == [True, True, False, True, True]


@pytest.mark.parametrize(
    ("tables", "words"),
    [
        ({"branches": {"id": ["A"]}}, "branch 1 ('line[0] A', 10-3) or branch 2 ('line[1] A', 3-7)"),
        ({"branches": {"id": ["B", 3]}}, "branch 'B' twice"),
        ({"gens": {"id": ["2"]}}, "give an id as a number"),
        ({"loads": {"name": ["Mill"]}}, "loads names load 'Mill', which"),
        ({"loads": {"name": [1], "p_mw": [1]}}, "Expected `str`"),
        ({"loads": {"name": ["Farm"], "p_mw": [1, 2]}}, "has 2 values"),
        ({"loads": {"name": ["Farm", None], "bus": [None, None]}}, "loads.bus"),
        ({"loads": {"name": ["Solar"], "p_mw": [4.0]}}, "output is negative"),
        ({"loads": {"name": ["Farm"], "p_mw": [float("nan")]}}, "(load[2] Farm) has p_mw nan"),
        ({"loads": {"name": ["Farm", "Dairy"], "p_mw": [400, 400]}}, "would sum to"),
        ({"switches": {"id": [1], "closed": [False]}}, "the case has only 0"),
    ],
)
def test_a_bad_name_or_reading_is_rejected_with_its_cause(town, tables, words):
    core = Core(town, solved=False)
    assert not core.send(**tables)
    assert words in core.status["last_rejection"]


def test_an_ambiguous_row_can_be_skipped(town):
    core = Core(town, solved=False, telemetry__bad_rows="skip")
    assert core.send(
        loads={"name": ["Mill", "Dairy"], "p_mw": [1, 6]}, branches={"id": ["A"], "in_service": [0]}
    )
    assert (town_mw(core), core.status["skipped_rows"], journal(core)) == (13, 2, [])


def test_single_loads_and_totals_make_up_a_buss_load(town):
    core = Core(town, solved=False)
    for loads, total in [
        ({"name": ["Solar"], "p_mw": [-2.0]}, 12 + 4 - 2),
        ({"bus": [nets.TOWN], "p_mw": [22.0]}, 18 + 6 - 2),
        ({"name": ["Dairy"], "p_mw": [3.0]}, 18 + 3 - 2),
        ({"bus": [nets.TOWN, None], "name": [None, "Dairy"], "p_mw": [25.0, 5.0]}, 22 + 5 - 2),
        ({"name": ["Dairy"], "p_mw": [5.0]}, 25),
        ({"name": ["Houses"], "p_mw": [10.0]}, 10 + 5 - 2),
        ({"bus": [nets.TOWN], "p_mw": [30.0]}, 30),
        ({"name": ["Houses"], "p_mw": [10.0]}, 10 + 5 - 2),
    ]:
        assert core.send(loads=loads), core.status["last_rejection"]
        assert (town_mw(core), core.status["unknown"]) == (pytest.approx(total), [])
    again = restarted(core)
    again.tick(loads={"name": ["Solar"], "p_mw": [0.0]})
    assert again.state["load_mw"] == pytest.approx(35 + 15 + 3)


def test_a_name_beside_a_bus_leaves_the_row_a_total(town):
    core = Core(town, solved=False)
    assert core.send(loads={"bus": [nets.TOWN], "name": ["Dairy"], "p_mw": [7.0]})
    assert (town_mw(core), core.status["unknown"]) == (7, ["loads.name"])


def test_stale_single_loads_suspend_the_loop_until_their_bus_is_read(town):
    core = Core(town, mode="closed_loop")
    setpoints = core.tick(loads={"name": ["Works"], "p_mw": [1.0], "quality": ["stale"]})
    assert (setpoints["mode"], setpoints["held"]["named_loads"]) == ("advisory", [1])
    assert core.tick(loads={"bus": [nets.WEST], "p_mw": [30.0]})["held"]["named_loads"] == []


def test_a_command_takes_a_name_in_an_alarms_id(town):
    core = Core(town, alarms__on_delay_s=0)
    core.tick(branches={"id": ["C"], "rate_mva": [1.0]})
    execute(core.dispatcher, Ack(v=1, alarm="overload:branch:C"), core.now)
    assert core.alarms()["overload:branch:4"]["acknowledged"]
    with pytest.raises(Refused, match="ambiguous"):
        execute(core.dispatcher, Ack(v=1, alarm="overload:branch:A"), core.now)


@pytest.fixture(scope="module")
def multivoltage(tmp_path_factory):
    net = pandapower.networks.example_multivoltage()
    return net, read(net, tmp_path_factory.mktemp("multivoltage"))


@pytest.mark.parametrize("kind", ["b", "l", "t"])
def test_a_switch_opened_by_telemetry_gives_pandapowers_flow(multivoltage, kind):
    net, network = copy.deepcopy(multivoltage[0]), multivoltage[1]
    index = net.switch.index[(net.switch.et == kind) & net.switch.closed][-1]
    net.switch.loc[index, "closed"] = False
    core = Core(network, max_cycles=1)
    core.tick(switches={"id": [f"switch[{index}]"], "closed": [False]})
    assert journal(core) == [("tripped", f"switch:{index + 1}")]
    # Neither a restart nor a reading of another branch closes it again.
    core = restarted(core)
    core.tick(branches={"id": [1], "in_service": [False]})
    core.tick(branches={"id": [1], "in_service": [True]})
    nets.assert_flow(core.solver._tracker.network, net, atol=1e-4)  # a switch has a little reactance
    is_cut_off = net.res_bus.vm_pu[[*net.load.bus, *net.sgen.bus]].isna().any()
    assert ("islanded" in core.alarms()) == is_cut_off


def test_a_whole_switch_and_its_branch_have_one_state(multivoltage):
    network = multivoltage[1]
    core, branch = Core(network, solved=False), int(network.switches.branch[0])
    core.send(branches={"id": [branch], "in_service": [False]})
    core.send(switches={"id": [1], "closed": [True]})
    core.send(branches={"id": [branch], "in_service": [False]})
    assert journal(core) == [("tripped", "switch:1"), ("returned", "switch:1"), ("tripped", "switch:1")]


def test_a_dc_line_follows_telemetry_into_the_setpoints():
    core = Core(opfcore.read_case(FAULTS / "dcline_weak_end.m"))
    lines = msgspec.convert(core.tick(dc_lines={"id": [1], "p_from_mw": [20.0]}), Setpoints).dc_lines
    assert (lines.p_from_mw, lines.in_service, lines.controlled) == ([pytest.approx(20)], [True], [False])
    assert not core.send(dc_lines={"id": [1], "p_min_mw": [30.0], "p_max_mw": [20.0]})
    assert "DC line 1" in core.status["last_rejection"]
    core.tick(dc_lines={"id": [1], "in_service": [False]})
    assert journal(core) == [("tripped", "dc_line:1")]
    lines = restarted(core).solve()["dc_lines"]
    assert (lines["p_from_mw"], lines["p_to_mw"], lines["in_service"]) == ([0], [0], [False])


@pytest.mark.parametrize("side", ["hv", "lv"])
def test_pandapower_at_the_positions_of_the_setpoints_has_their_voltages(tmp_path, side):
    net = nets.plain()
    taps = {"neutral": 2, "min": -3, "max": 9, "pos": 0, "step_percent": 1.5, "changer_type": "Ratio"}
    nets.put(net.trafo, tap_side=side, **{f"tap_{key}": value for key, value in taps.items()})
    pp.create_shunt(net, nets.FARM, q_mvar=-0.5, step=1, max_step=4)
    core = Core(read(net, tmp_path), case_taps=True, case_shunts=True)
    setpoints = msgspec.convert(core.first, Setpoints)
    (net.trafo.loc[0, "tap_pos"],), (net.shunt.loc[0, "step"],) = (
        setpoints.branches.tap_position,
        setpoints.shunts.position,
    )
    net.ext_grid["vm_pu"], net.gen["vm_pu"] = setpoints.gens.vm_pu
    assert setpoints.branches.shift_position == [None]
    assert np.abs(nets.pandapower_voltages(net)) == pytest.approx(core.state["buses"]["vm_pu"], abs=1e-5)


def test_a_phase_shifters_measured_position_gives_pandapowers_flow(tmp_path):
    net = nets.build("three_windings")  # which closes a loop, so that an angle shows
    taps = {
        "side": "hv",
        "neutral": 0,
        "min": -4,
        "max": 6,
        "pos": 0,
        "step_degree": 0.5,
        "changer_type": "Ideal",
    }
    nets.put(net.trafo, **{f"tap_{key}": value for key, value in taps.items()})
    core = Core(read(net, tmp_path))
    setpoints = core.tick(branches={"id": ["trafo[0]"], "tap_position": [3]})
    net.trafo["tap_pos"], (net.ext_grid["vm_pu"], net.gen["vm_pu"]) = 3, setpoints["gens"]["vm_pu"]
    pp.runpp(net, numba=False)
    assert core.state["buses"]["va_deg"][: len(net.bus)] == pytest.approx(
        net.res_bus.va_degree.values, abs=1e-3
    )


def test_a_value_between_or_beyond_the_files_steps_has_no_position():
    low, high, steps, first, last = np.array([[0.9], [1.1], [5], [2], [-2]])
    ranges = opfcore.TapRanges(min=low, max=high, steps=steps, position_at_min=first, position_at_max=last)
    assert positions(ranges, np.zeros(4, int), np.array([0.95, 0.97, 1.15, 0])) == [1, None, None, None]


def test_an_interface_that_cannot_hold_is_an_alarm_by_its_name_until_it_can():
    (feeder,) = np.flatnonzero(DEMO.branches.to_bus == MINE) + 1
    core = Core(interface=[{"name": "to the mine", "branches": [-int(feeder)], "min_mw": -5}])
    core.wait(2)
    core.tick(loads=mine(10))
    alarm = core.alarms()["interface_low:interface:1"]
    assert alarm["text"].startswith("Flow across interface 1 (to the mine) would be -10.")
    assert alarm["priority"] == "medium"
    core.tick(loads=mine(4))
    core.wait(3)
    core.tick(loads=mine(4))
    assert not core.state["violations"]
    assert "interface_low:interface:1" not in core.alarms()
