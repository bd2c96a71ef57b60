"""Closes opfd's loop around a pandapower network: `python examples/pandapower_loop.py`.

The plant is CIGRE's medium-voltage benchmark, with solar panels and a wind turbine. Its load rises through a
morning. opfd minimizes the losses with the two transformers' taps and the turbine's reactive power. It knows
the plant only by a model in which every line is 15% too short, and by noisy meters.
"""

import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandapower as pp
import pandapower.networks

import opfcore
from opfd.bus.client import SetpointClient, Setpoints
from opfd.bus.feed import FeedClient

CONFIG = Path(__file__).with_suffix(".toml")
SCANS = 25
START_S = 900  # the first start compiles the solver
ANSWER_S = 30
TURBINE = 8  # its index in net.sgen


def feeder() -> pp.pandapowerNet:
    net = pandapower.networks.create_cigre_network_mv(with_der="pv_wind")
    net.bus[["min_vm_pu", "max_vm_pu"]] = 0.95, 1.05
    taps = {"tap_min": -9, "tap_max": 9, "tap_neutral": 0, "tap_pos": 0, "tap_step_percent": 1.0}
    net.trafo = net.trafo.assign(tap_changer_type="Ratio", tap_side="hv", **taps)
    net.sgen["controllable"] = net.sgen.index == TURBINE
    net.sgen.loc[TURBINE, ["min_p_mw", "max_p_mw", "min_q_mvar", "max_q_mvar"]] = 0, 1.5, -0.5, 0.5
    return net


def scan(net: pp.pandapowerNet, rng: np.random.Generator) -> dict[str, dict]:
    """The tables of one telemetry message. A bus's id is its index, and `line[3]` names row 3 of net.line."""

    def names(table: str) -> list[str]:
        return [f"{table}[{index}]" for index in net[table].index]

    def read(power: np.ndarray) -> list[float]:
        return list(rng.normal(power, 0.01 * np.abs(power) + 0.001))

    # A row of `loads` is what an element draws, so a solar panel's is negative. The turbine is a unit.
    is_panel = ~net.sgen.controllable
    drawn = np.vstack([net.res_load[["p_mw", "q_mvar"]], -net.res_sgen.loc[is_panel, ["p_mw", "q_mvar"]]])
    given = np.vstack([net.res_ext_grid[["p_mw", "q_mvar"]], net.res_sgen.loc[[TURBINE], ["p_mw", "q_mvar"]]])
    flows = np.vstack([net.res_line[["p_from_mw", "q_from_mvar"]], net.res_trafo[["p_hv_mw", "q_hv_mvar"]]])
    return {
        "buses": {"id": net.bus.index.tolist(), "vm_pu": rng.normal(net.res_bus.vm_pu, 0.001)},
        "loads": {
            "name": names("load") + [f"sgen[{index}]" for index in net.sgen.index[is_panel]],
            "p_mw": read(drawn[:, 0]),
            "q_mvar": read(drawn[:, 1]),
        },
        "gens": {
            "id": ["ext_grid[0]", f"sgen[{TURBINE}]"],
            "p_mw": read(given[:, 0]),
            "q_mvar": read(given[:, 1]),
        },
        "branches": {
            "id": names("line") + names("trafo"),
            "p_from_mw": read(flows[:, 0]),
            "q_from_mvar": read(flows[:, 1]),
            "tap_position": [None] * len(net.line) + net.trafo.tap_pos.tolist(),
        },
    }


def apply(net: pp.pandapowerNet, setpoints: Setpoints, names: opfcore.Names) -> None:
    """Setpoints give ids, which are rows of opfd's tables."""
    positions = dict(zip(setpoints.branches.id, setpoints.branches.tap_position, strict=True))
    net.trafo["tap_pos"] = [positions[names.id("branch", f"trafo[{index}]")] for index in net.trafo.index]
    net.sgen.loc[TURBINE, "q_mvar"] = setpoints.gens.q_mvar[names.id("gen", f"sgen[{TURBINE}]") - 1]


@contextmanager
def daemon(case: Path) -> Iterator[tuple[FeedClient, SetpointClient]]:
    """`opfd run`, on sockets beside the case. In service it runs by itself."""
    endpoints = {name: f"ipc://{case.with_name(name)}" for name in ("telemetry", "publish", "command")}
    flags = [f"--{name}={endpoint}" for name, endpoint in endpoints.items()]
    command = [sys.executable, "-m", "opfd", "run", case, "--config", CONFIG, "--log-level=error", *flags]
    with (
        subprocess.Popen(command) as process,
        FeedClient(endpoints["telemetry"], source="pandapower", on_link=lambda link: None) as feed,
        SetpointClient(endpoints["publish"], on_link=lambda link: None) as client,
    ):
        try:
            feed.wait_until_joined(START_S)
            yield feed, client
        finally:
            process.terminate()


def close_loop() -> Iterator[pp.pandapowerNet]:
    """The plant after each scan, with opfd's answer applied."""
    net, rng = feeder(), np.random.default_rng(0)
    with TemporaryDirectory() as folder:
        pp.to_json(net, str(case := Path(folder, "feeder.json")))
        names = opfcore.Names(opfcore.read_case(case))
        net.line["length_km"] /= 0.85
        with daemon(case) as (feed, client):
            patience_s = START_S
            for scaling in np.linspace(0.2, 1.0, SCANS):
                net.load["scaling"] = scaling
                pp.runpp(net, numba=False)
                seq = feed.send(**scan(net, rng))
                while (setpoints := client.receive(patience_s)) and setpoints.based_on["pandapower"] < seq:
                    pass
                if setpoints is None:
                    sys.exit(f"opfd sent no setpoints that are fit to apply; ignored: {dict(client.ignored)}")
                patience_s = ANSWER_S
                apply(net, setpoints, names)
                pp.runpp(net, numba=False)
                yield net


if __name__ == "__main__":
    print("load MW  taps      turbine MVAr  voltages pu     losses kW")
    for plant in close_loop():
        vm_pu, losses_mw = plant.res_bus.vm_pu, plant.res_line.pl_mw.sum() + plant.res_trafo.pl_mw.sum()
        taps = " ".join(f"{position:+.0f}" for position in plant.trafo.tap_pos)
        print(
            f"{plant.res_load.p_mw.sum():7.1f}  {taps:8}  {plant.sgen.q_mvar[TURBINE]:12.2f}  "
            f"{vm_pu.min():.3f} to {vm_pu.max():.3f}  {1e3 * losses_mw:9.0f}"
        )
