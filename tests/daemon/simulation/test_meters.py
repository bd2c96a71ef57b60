"""The faults of the simulated telemetry."""

from dataclasses import replace

import numpy as np
import pytest

import opfcore
from opfd.builtin import DEMO_CASE
from opfd.simulation.meters import Channel, PlantMeters
from opfd.simulation.scenario import Freeze, Lose, Scenario, Telemetry

NETWORK = opfcore.read_case(DEMO_CASE)
LOADED = NETWORK.buses.p_load_mw != 0


def scaled(factor):
    return replace(NETWORK, buses=replace(NETWORK.buses, p_load_mw=NETWORK.buses.p_load_mw * factor))


def arrivals(ticks, *outages, **faults):
    """For each tick, the ticks at which the messages that arrive were read."""
    channel = Channel(Scenario(telemetry=Telemetry(**faults)))
    for outage in outages:
        channel.add(outage)
    return [[one["read"] for one in channel.carry(tick, {"read": tick})] for tick in range(1, ticks + 1)]


def test_noise_has_the_size_asked_for_and_no_bias():
    meters = PlantMeters(NETWORK, Scenario(telemetry=Telemetry(noise=0.01)))
    readings = np.array([meters.read(tick, NETWORK, None)["loads"]["p_mw"] for tick in range(1, 201)])
    errors = readings / NETWORK.buses.p_load_mw[LOADED] - 1
    assert (errors.std(), errors.mean()) == pytest.approx((0.01, 0), abs=5e-4)


def test_a_frozen_reading_keeps_its_value_while_the_others_move():
    meters = PlantMeters(NETWORK, Scenario())
    meters.add(Freeze(tick=2, ticks=2, bus=30, quality="stale"))
    loads = [meters.read(tick, scaled(tick), None)["loads"] for tick in range(1, 5)]
    assert [table["p_mw"][-1] for table in loads] == [12, 12, 12, 48]
    assert [table["p_mw"][-2] for table in loads] == [4, 8, 12, 16]
    assert list(loads[1]["quality"][-2:]) == ["good", "stale"]
    assert "quality" not in loads[3]


def test_a_switched_branch_is_repeated_so_that_a_lost_message_is_made_good():
    meters = PlantMeters(NETWORK, Scenario())
    tripped = replace(NETWORK, branches=replace(NETWORK.branches, in_service=np.arange(38) != 6))
    states = (NETWORK, NETWORK, tripped, NETWORK, NETWORK)
    tables = [meters.read(tick, truth, None).get("branches") for tick, truth in enumerate(states, 1)]
    assert (len(tables[0]["id"]), tables[1]) == (38, None)
    assert [(*table["id"], *table["in_service"]) for table in tables[2:]] == [
        (7, False),
        (7, True),
        (7, True),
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
