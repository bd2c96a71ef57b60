"""An unfinished answer against leaving the last setpoints in force."""

from dataclasses import replace

import numpy as np
import pytest

import opfcore
from driving.core import DEMO, Core, loads
from opfcore import Violation
from opfd.builtin import DEMO_CONFIG
from opfd.config import load_config
from opfd.core.holding import is_worse_than_holding
from peers.pypower import judge
from peers.variants import scaled


@pytest.mark.parametrize(("method", "max_cycles"), [("newton", 1), ("mixed", 2), ("partan", 2)])
def test_no_partial_answer_in_closed_loop_is_worse_than_holding_by_pypower(method, max_cycles):
    network, rng = opfcore.read_case("pglib:case118_ieee"), np.random.default_rng(0)
    core = Core(network, mode="closed_loop", method=method, max_cycles=max_cycles)
    factor, last, modes = 1.0, None, []
    for _ in range(25):
        factor += rng.normal(-0.002, 0.002)
        setpoints = core.tick(loads=loads(factor, network))
        modes.append(setpoints["mode"])
        assert setpoints["withheld"] == (setpoints["mode"] == "advisory")
        if setpoints["withheld"]:
            assert setpoints["status"] == "partial"
            continue
        if last is not None:
            new, held = (
                judge(scaled(network, factor), each["gens"]["p_mw"], each["gens"]["vm_pu"]).excess
                for each in (setpoints, last)
            )
            assert new <= held + 5e-3  # PYPOWER leaves the change of load to the slack, where opfd shares it
        last = setpoints
    assert modes.count("closed_loop") > 1
    assert modes.count("advisory") == core.status["withheld"] > 0
    assert (core.status["mode"], core.dispatcher.revocations) == ("closed_loop", [])


def exceeding(result, *violations):
    return replace(result, status="partial", violations=violations)


def test_holding_is_judged_with_the_last_taps():
    network = scaled(DEMO, 1.1)
    best = opfcore.solve(network, load_config(DEMO_CONFIG).settings)
    slightly = exceeding(best, Violation("voltage_low", "bus", 30, 0.949, 0.95, "pu", 0))
    assert is_worse_than_holding(slightly, network, best)
    assert not is_worse_than_holding(slightly, network, replace(best, controlled_branches=np.empty(0, int)))


def test_a_shortage_counts_against_holding_too():
    last, short = (
        opfcore.solve(DEMO),
        replace(DEMO, gens=replace(DEMO.gens, p_max_mw=0.5 * DEMO.gens.p_max_mw)),
    )
    answer = opfcore.solve(short)
    lacking_mw = DEMO.buses.p_load_mw.sum() - short.gens.p_max_mw.sum()
    assert lacking_mw > 10
    for factor, is_worse in ((1, False), (5, True)):
        unserved = Violation("load_unserved", "bus", 4, factor * lacking_mw, 0, "MW", 0)
        assert is_worse_than_holding(exceeding(answer, unserved), short, last) == is_worse


def test_a_reactive_excess_of_holding_excuses_no_grave_overload():
    last = opfcore.solve(DEMO)
    tight = replace(
        DEMO, gens=replace(DEMO.gens, q_max_mvar=last.gens.q_mvar - 30, q_min_mvar=last.gens.q_mvar - 99)
    )
    for flow_mva, is_worse in ((101, False), (120, True)):
        overload = Violation("overload", "branch", 1, flow_mva, 100, "MVA", 0)
        assert is_worse_than_holding(exceeding(last, overload), tight, last) == is_worse


def test_any_power_flow_is_better_than_none():
    last = opfcore.solve(DEMO)
    overload = Violation("overload", "branch", 1, 900, 100, "MVA", 0)
    assert not is_worse_than_holding(exceeding(last, overload), scaled(DEMO, 8), last)


def test_withholding_that_outlasts_the_last_setpoints_is_alarmed():
    core = Core(mode="closed_loop")
    dispatcher, result = core.dispatcher, core.dispatcher.answer.result
    for second in range(12):
        assert ("setpoints_withheld" in core.alarms()) == (second > 10)
        core.send()
        dispatcher.setpoints(dispatcher.begin(core.now), result, core.now, withheld=True)
        core.wait(1)
    assert core.tick()["mode"] == "closed_loop"
    assert not core.alarms()
