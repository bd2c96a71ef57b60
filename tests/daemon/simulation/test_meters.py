"""The faults of the simulated telemetry."""

from dataclasses import replace

import numpy as np
import pytest

import opfcore
from opfcore import Settings
from opfd.builtin import DEMO_CASE, DEMO_CONFIG
from opfd.config import load_config
from opfd.simulation.channel import Channel
from opfd.simulation.meters import PlantMeters
from opfd.simulation.plant import ControlValues
from opfd.simulation.scenario import (
    BadMeter,
    Coverage,
    Freeze,
    Lose,
    Scenario,
    Stuck,
    Telemetry,
    WrongBreaker,
)

NETWORK = opfcore.read_case(DEMO_CASE)
LOADED = NETWORK.buses.p_load_mw != 0
SETTINGS, FLOW, POSITION = (
    load_config(DEMO_CONFIG).settings,
    opfcore.power_flow(NETWORK),
    ControlValues.of_case(NETWORK),
)


def scans(ticks, *events, **scenario):
    """Each tick's tables as the daemon gets them, of a grid that stands still."""
    meters = PlantMeters(NETWORK, Scenario(**scenario), SETTINGS)
    for event in events:
        meters.add(event)
    return [
        {name: {key: column.tolist() for key, column in table.items()} for name, table in tables.items()}
        for tables in (meters.read(tick, NETWORK, FLOW, POSITION) for tick in range(1, ticks + 1))
    ]


def scaled(factor):
    return replace(NETWORK, buses=replace(NETWORK.buses, p_load_mw=NETWORK.buses.p_load_mw * factor))


def arrivals(ticks, *outages, **faults):
    """For each tick, the ticks at which the messages that arrive were read."""
    channel = Channel(Scenario(telemetry=Telemetry(**faults)))
    for outage in outages:
        channel.add(outage)
    return [[one["read"] for one in channel.carry(tick, {"read": tick})] for tick in range(1, ticks + 1)]


def test_noise_has_the_size_asked_for_and_no_bias():
    meters = PlantMeters(NETWORK, Scenario(telemetry=Telemetry(noise=0.01)), Settings())
    readings = np.array([meters.read(tick, NETWORK, None, None)["loads"]["p_mw"] for tick in range(1, 201)])
    errors = readings / NETWORK.buses.p_load_mw[LOADED] - 1
    assert (errors.std(), errors.mean()) == pytest.approx((0.01, 0), abs=5e-4)


def test_a_frozen_reading_keeps_its_value_while_the_others_move():
    meters = PlantMeters(NETWORK, Scenario(), Settings())
    meters.add(Freeze(tick=2, ticks=2, bus=30, quality="stale"))
    loads = [meters.read(tick, scaled(tick), None, None)["loads"] for tick in range(1, 5)]
    assert [table["p_mw"][-1] for table in loads] == [12, 12, 12, 48]
    assert [table["p_mw"][-2] for table in loads] == [4, 8, 12, 16]
    assert list(loads[1]["quality"][-2:]) == ["good", "stale"]
    assert "quality" not in loads[3]


def test_a_switched_branch_is_repeated_so_that_a_lost_message_is_made_good():
    meters = PlantMeters(NETWORK, Scenario(), Settings())
    tripped = replace(NETWORK, branches=replace(NETWORK.branches, in_service=np.arange(38) != 6))
    states = (NETWORK, NETWORK, tripped, NETWORK, NETWORK)
    tables = [meters.read(tick, truth, None, None).get("branches") for tick, truth in enumerate(states, 1)]
    assert (len(tables[0]["id"]), tables[1]) == (38, None)
    assert [(*table["id"], *table["in_service"]) for table in tables[2:]] == [
        (7, False),
        (7, True),
        (7, True),
    ]


def test_without_coverage_there_are_only_loads_and_the_units_real_power():
    tables = scans(2)[1]
    assert {name: set(table) for name, table in tables.items()} == {
        "loads": {"bus", "p_mw", "q_mvar"},
        "gens": {"id", "in_service", "p_mw"},
    }


def test_coverage_is_a_share_of_the_places_or_a_list():
    tables = scans(2, coverage=Coverage(voltages=0.5, flows=(7,), taps=1.0, shunts=1.0))[1]
    assert len(tables["buses"]["id"]) == 15
    assert tables["buses"]["vm_pu"] == FLOW.buses.vm_pu[np.array(tables["buses"]["id"]) - 1].tolist()
    branches = tables["branches"]
    assert branches["id"] == [7, 33, 34, 35, 37, 38]
    assert branches["q_to_mvar"] == [FLOW.branches.q_to_mvar[6], *[None] * 5]
    assert branches["tap"] == [None, *NETWORK.branches.tap[[32, 33, 34, 36, 37]]]
    assert tables["shunts"] == {"bus": [29], "b_mvar": [0]}
    assert tables["gens"]["q_mvar"] == FLOW.gens.q_mvar.tolist()


def test_each_kind_of_meter_has_the_noise_asked_for():
    noise = Telemetry(noise=0.01, noise_mw=0.2, noise_vm_pu=0.002)
    ticks = scans(100, telemetry=noise, coverage=Coverage(voltages=1.0, flows=1.0))
    voltages = np.array([tables["buses"]["vm_pu"] for tables in ticks]) - FLOW.buses.vm_pu
    true = FLOW.branches.p_to_mw
    flows = (np.array([tables["branches"]["p_to_mw"] for tables in ticks]) - true) / (0.01 * abs(true) + 0.2)
    for errors in (voltages / 0.002, flows):
        assert (errors.std(), errors.mean()) == pytest.approx((1, 0), abs=0.05)


def test_a_bad_meter_misreads_for_its_ticks_and_is_there_without_coverage():
    sign = BadMeter(tick=2, ticks=1, branch=7, quantity="p_from_mw", factor=-1)
    frozen = BadMeter(tick=2, bus=30, quantity="p_mw", frozen=True, offset=5)
    ticks = scans(4, sign, frozen, telemetry=Telemetry(noise=1e-3))
    flows = [tables["branches"]["p_from_mw"][tables["branches"]["id"].index(7)] for tables in ticks]
    assert flows == pytest.approx(FLOW.branches.p_from_mw[6] * np.array([1, -1, 1, 1]), rel=0.01)
    loads = [tables["loads"]["p_mw"][-1] for tables in ticks]
    assert (loads, len(set(loads))) == (pytest.approx([12, 17, 17, 17], rel=0.01), 2)


def test_a_wrong_breaker_is_reported_open_while_its_branch_carries_power():
    ticks = scans(3, WrongBreaker(tick=2, ticks=1, branch=7), coverage=Coverage(flows=(7,)))
    assert [tables["branches"]["in_service"] for tables in ticks[1:]] == [[False], [True]]
    assert ticks[1]["branches"]["p_from_mw"] == [FLOW.branches.p_from_mw[6]]


def test_a_manual_device_is_reported_so_and_then_as_free_again():
    ticks = scans(3, Stuck(tick=2, ticks=1, shunt=29, manual=True))
    assert [tables.get("shunts") for tables in ticks] == [
        None,
        *({"bus": [29], "manual": [state]} for state in (True, False)),
    ]


def test_a_delay_holds_every_reading_back():
    assert arrivals(5, delay_ticks=2) == [[1], [1], [1], [2], [3]]


def test_nothing_arrives_during_an_outage():
    assert arrivals(5, Lose(tick=2, ticks=3)) == [[1], [], [], [], [5]]


def test_the_asked_share_of_messages_is_lost():
    assert sum(map(len, arrivals(2000, loss=0.25))) == pytest.approx(1500, abs=60)


def test_a_late_message_arrives_after_its_successor():
    ticks = arrivals(2000, late=0.1)
    pairs = [pair for pair in ticks if len(pair) == 2]
    assert all(first == second + 1 for first, second in pairs)
    assert len(pairs) == pytest.approx(180, abs=40)
    assert {read for tick in ticks for read in tick} >= set(range(1, 2000))
