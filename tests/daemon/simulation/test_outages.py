"""The harness with security on."""

import pytest

from driving.sweeps import FEW_OUTAGES
from opfd.service.recording import RefreshEnded, read_records
from opfd.service.replay import replay
from opfd.testing import simulated_grid  # noqa: F401

# ruff: noqa: F811


def test_the_worst_trip_overloads_only_without_enforce_and_the_run_replays(simulated_grid, tmp_path):
    config, recording = tmp_path / "opfd.toml", tmp_path / "recording"
    config.write_text(f"security = {{outages = {FEW_OUTAGES}, rating_factor = 1.4}}")
    secured = simulated_grid("demo", config=config, scenario="worst-outage", record=recording)
    unsecured = simulated_grid("demo", config=config, scenario="worst-outage", security="off")
    ours, theirs = secured.run(9), unsecured.run(9)
    assert (secured.summary()["passed"], unsecured.summary()["passed"]) == (True, False)
    assert ours[7].emergency_loading <= 1.01 < 1.4 < theirs[7].emergency_loading
    # The report's alternative is what the daemon does with security off.
    assert ours[7].unsecured_emergency_loading == pytest.approx(theirs[7].emergency_loading, abs=0.01)
    extra = secured.summary()["total_cost"] - unsecured.summary()["total_cost"]
    assert -secured.summary()["savings"]["unsecured"]["amount"] == pytest.approx(extra, rel=0.01)
    secured.report(tmp_path / "run.html")
    assert (
        f"with no security, {ours[7].unsecured_emergency_loading:.1%}" in (tmp_path / "run.html").read_text()
    )

    secured.close()
    assert any(isinstance(record, RefreshEnded) for record in read_records(recording))
    assert all(item.is_same for item in replay(read_records(recording)))
