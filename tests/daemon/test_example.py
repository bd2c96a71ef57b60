"""The worked example, judged by pandapower's own power flow."""

import runpy
from pathlib import Path

import pandapower as pp

EXAMPLE = Path(__file__).parents[2] / "examples" / "pandapower_loop.py"


def losses_mw(net):
    return net.res_line.pl_mw.sum() + net.res_trafo.pl_mw.sum()


def test_the_pandapower_feeder_keeps_its_band_and_loses_less_than_with_no_control():
    voltages = []
    for plant in runpy.run_path(str(EXAMPLE))["close_loop"]():
        voltages.append((plant.res_bus.vm_pu.min(), plant.res_bus.vm_pu.max()))
    assert all(0.95 <= low < high <= 1.0505 for low, high in voltages[3:])
    controlled_mw = losses_mw(plant)
    plant.trafo["tap_pos"], plant.sgen["q_mvar"] = 0, 0.0
    pp.runpp(plant, numba=False)
    assert controlled_mw < 0.9 * losses_mw(plant)
