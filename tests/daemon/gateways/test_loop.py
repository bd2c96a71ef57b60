"""The loop closed around the simulated plant: daemon, gateway and station each in a process of its own."""

import json
from copy import deepcopy
from dataclasses import replace

import pytest

from driving.live import live, until
from driving.relay import Relay
from operators.rig import opfd_here
from opfd.csvfile.elements import TABLE_OF
from opfd.inputs import Inputs
from opfd.simulation.launch import Child
from opfd.simulation.plant import ControlValues, Plant
from peers.ipopt import Ipopt
from stations.rig import Station, rows_of

LINK_LOST = "feed:rtu:link_lost"
TRIPPED_UNIT = 8
# The deadbands leave each unit up to 0.1 MW off, and Ipopt's taps and shunts have no steps.
COST_GAP, EXCESS_PU = 2e-3, 5e-3


class WiredPlant:
    """It takes its controls from the station's commands, and gives the station its readings."""

    def __init__(self, station, rows):
        self.truth, config = Inputs("demo").read()
        self._plant, self._settings = Plant(self.truth, config.settings), config.settings
        self._controls = deepcopy(ControlValues.of_case(self.truth))
        self._station, self._sent = station, {}
        self._readings = [row for row in rows if row["direction"] == "read"]
        self._written = {int(row["address"]): row for row in rows if row["direction"] == "write"}

    def step(self):
        for address, value in self._station.ask("commands"):
            getattr(self._controls, self._written[address]["quantity"])[self._row(self._written[address])] = (
                value
            )
        self.state = self._plant.flow(self.truth, self._controls)
        values = {index: round(float(self._read(row)), 4) for index, row in enumerate(self._readings)}
        changed = [[self._readings[index], value] for index, value in values.items() - self._sent.items()]
        self._station.ask("set", changed, bool(self._sent))
        self._sent = values

    def settle(self, start):
        """After `start()`, at the optimum that Ipopt finds for the plant as it now is."""
        optimum = Ipopt(self.truth, self._settings).solve().cost

        def is_there():
            self.step()
            return abs(self.state.result.cost / optimum - 1) < COST_GAP and self.state.excess_pu < EXCESS_PU

        assert not is_there()
        start()
        until(is_there)

    def _row(self, row):
        is_at_bus = row["element"] in ("bus", "load", "shunt")
        return self.truth.buses.rows([int(row["id"])])[0] if is_at_bus else int(row["id"]) - 1

    def _read(self, row):
        element, quantity = row["element"], row["quantity"]
        if element == "load":
            column = getattr(self.truth.buses, quantity.replace("_", "_load_"))
        elif element == "shunt":
            column = self._controls.b_mvar
        else:
            source = self.truth if quantity == "in_service" else self.state.result
            column = getattr(getattr(source, TABLE_OF[element]), quantity)
        return column[self._row(row)]


def test_the_plant_reaches_its_optimum_before_and_after_a_cut_link(protocol, tmp_path):
    path = tmp_path / "rtu.toml"
    assert opfd_here("gateway", path, "--draft", "demo", "--protocol", protocol) == 0
    rows = rows_of(path.with_suffix(".csv").read_text())
    with live() as daemon, Station(protocol, rows) as station, Relay(station.port) as relay:
        lines = [line for line in path.read_text().splitlines() if not line.startswith(("port", "scan_s"))]
        settings = [f"port = {relay.port}", "scan_s = 0.2", "timeout_s = 1.0", *lines]
        path.write_text("\n".join(settings).replace("enabled = false", "enabled = true"))
        plant = WiredPlant(station, rows)
        buses, gens = plant.truth.buses, plant.truth.gens
        plant.step()

        def close_the_loop():
            until(lambda: daemon.status["accepted"] and not daemon.status["held_points"])
            until(lambda: daemon.ask("mode", mode="closed_loop")["ok"])

        with Child("gateway", str(path), *daemon.endpoints.flags) as child:
            until(lambda: child.require_alive() or daemon.status["accepted"] > 3)
            assert station.ask("commands") == []
            plant.truth = replace(plant.truth, buses=replace(buses, p_load_mw=0.9 * buses.p_load_mw))
            plant.settle(close_the_loop)
            assert (daemon.status["unknown"], daemon.status["rejected"], daemon.status["skipped_rows"]) == (
                [],
                0,
                0,
            )

            relay.is_cut = True
            assert until(lambda: daemon.alarms().get(LINK_LOST))["priority"] == "high"
            assert daemon.status["mode"] == "advisory"
            assert daemon.status["held_load_share"] == pytest.approx(1)
            in_service = [row != TRIPPED_UNIT - 1 for row in range(len(gens))]
            plant.truth = replace(plant.truth, gens=replace(gens, in_service=gens.in_service & in_service))
            plant.step()
            count = len(station.ask("commands"))

            relay.is_cut = False
            until(lambda: LINK_LOST not in daemon.alarms())
            assert len(station.ask("commands")) == count
            plant.settle(close_the_loop)
        assert child.process.returncode == 0
        assert "stopped" in until(lambda: daemon.alarms().get(LINK_LOST))["text"]
        assert all(json.loads(line) for line in child.lines)
