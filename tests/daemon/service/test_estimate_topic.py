"""A real daemon around a plant that differs from its case."""

import numpy as np

from driving.live import live
from driving.plant import Plant
from metered import with_wrong_impedances
from opfd.service.recording import read_records
from opfd.service.replay import replay
from peers import published


def test_estimates_are_published_and_a_recording_replays_their_feedback(tmp_path):
    true = with_wrong_impedances(published.read("case39_epri"), np.random.default_rng(0))
    with live("pglib:case39_epri", "--mode", "closed_loop", "--record", tmp_path / "recording") as daemon:
        plant = Plant(true, daemon.tick())
        for tick in range(8):
            plant.step()
            tables = plant.telemetry()
            if tick >= 6:
                tables["buses"]["vm_pu"][4] = 1.3
            if tick == 4:
                assert daemon.ask("reload")["ok"]
            plant.apply(setpoints := daemon.tick(**tables))
        estimate = daemon.next("estimate", lambda message: message["based_on"] == setpoints["based_on"])
        assert daemon.ask("snapshot")["estimate"]["buses"] == estimate["buses"]
        assert "bad_measurement:bus:5" in daemon.alarms()
    assert np.abs(estimate["buses"]["vm_pu"] - plant.vm_pu).max() < 0.005
    assert [(bad["element_id"], bad["quantity"]) for bad in estimate["bad"]] == [(5, "vm_pu")]
    assert any(estimate["offsets"]["branches"]["offset_mva"])
    replayed = list(replay(read_records(tmp_path / "recording")))
    assert len(replayed) > 8
    assert all(each.is_same for each in replayed)
