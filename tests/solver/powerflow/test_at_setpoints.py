"""With every element at once, a power flow at the published setpoints gives the published state."""

from dataclasses import replace

import numpy as np
import pytest

import opfcore
from equipped import edited, read, with_columns, with_dc_line, with_zip_loads
from opfcore import DcLine, InjectionKind, Settings, Switches, SwitchPlace
from peers import variants


def with_every_element(random):
    """Units 4 and 5 share bus 19, units 6 and 7 bus 22. Branch 3 is a jumper, and unit 8 holds no voltage."""
    network = with_zip_loads(read("case39"), *random.uniform(0, 0.5, 2))
    gens = network.gens
    curves = tuple(
        ((0.0, low, high), (most, low, random.uniform(0.6, 1) * high))
        for low, high, most in zip(gens.q_min_mvar, gens.q_max_mvar, gens.p_max_mw, strict=True)
    )
    network = with_columns(
        network,
        "gens",
        regulated_bus=[2, 31, 10, 19, 19, 22, 22, 37, 29, 39],
        q_share=random.uniform(1, 3, 10),
        kind=np.where(np.arange(10) == 7, InjectionKind.STATIC_GENERATOR, InjectionKind.UNIT),
        capability=curves,
    )
    network = edited(network, "branches", r_pu={3: 0}, x_pu={3: 0}, b_pu={3: 0})
    limits = {"q_to_min_mvar": -40.0, "q_to_max_mvar": 40.0, "p_min_mw": -100.0, "p_max_mw": 200.0}
    network = with_dc_line(network, 25, 8, 100, 97, loss_share=0.02, vm_to_pu=1.0, **limits)
    one = np.ones(1, np.int64)
    return replace(
        network,
        switches=Switches(name=("a",), branch=30 * one, place=SwitchPlace.TO_END * one, closed=one > 0),
    )


def at_setpoints(network, result):
    gens, lines = result.gens, result.dc_lines
    vm_pu = np.where(gens.vm_pu > 0, gens.vm_pu, 1.0)
    network = with_columns(network, "gens", p_mw=gens.p_mw, q_mvar=gens.q_mvar, vm_pu=vm_pu)
    return with_columns(
        network, "dc_lines", p_from_mw=lines.p_from_mw, p_to_mw=lines.p_to_mw, vm_to_pu=lines.vm_to_pu
    )


@pytest.mark.parametrize("seed", range(6))
def test_a_flow_at_the_setpoints_gives_the_state_while_loads_change_and_a_switch_opens(seed):
    random = np.random.default_rng(seed)
    network = with_every_element(random)
    settings = Settings(ratings=("power", "current")[seed % 2], dc_lines=(DcLine(id=1),) * (seed % 3 > 0))
    tracker, level = opfcore.Tracker(network, settings), random.uniform(0.6, 0.95)
    for tick in range(4):
        loads = variants.loads(variants.scaled(network, level * random.uniform(0.98, 1.02, 39)))
        tracker.update(**loads, switch_closed=[tick < 2])
        result = tracker.solve()
        flow = opfcore.power_flow(
            at_setpoints(tracker.network, result), q_limits="all", ratings=settings.ratings
        )
        assert (result.status, flow.violations) == ("optimal", ())
        assert flow.buses.vm_pu == pytest.approx(result.buses.vm_pu, abs=2e-4)
        assert flow.gens.q_mvar == pytest.approx(result.gens.q_mvar, abs=1.0)
