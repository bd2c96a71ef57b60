"""The judges are judged first, against published figures and against each other."""

from dataclasses import replace

import numpy as np
import pytest

from opfcore import Settings, Shifter, Shunt, Tap
from peers import published, variants
from peers.ipopt import Ipopt
from peers.pypower import judge


def judge_optimum(network, optimum, **devices):
    vm_pu = optimum.vm_pu[network.buses.rows(network.gens.bus)]
    return judge(network, optimum.p_mw, vm_pu, q_mvar=optimum.q_mvar, start=optimum, **devices)


def test_every_pglib_case_has_a_file_and_an_optimum():
    cases = published.pglib_cases().values()
    assert len(cases) == 198
    assert all(case.path.exists() and case.cost > 0 for case in cases)


@pytest.mark.parametrize("name", ["case5_pjm", "case30_ieee__api", "case89_pegase", "case118_ieee__sad"])
def test_ipopt_finds_the_published_optimum_and_pypower_confirms_it(name):
    network = published.read(name)
    optimum = Ipopt(network).solve()
    verdict = judge_optimum(network, optimum)
    assert optimum.cost == pytest.approx(published.pglib_cases()[name].cost, rel=6e-5)
    assert verdict.cost == pytest.approx(optimum.cost, rel=1e-6)
    assert verdict.excess < 1e-5


@pytest.mark.parametrize(("name", "matpower_cost"), [("case30pwl", 5835.06943), ("case30Q", 623.0062095)])
def test_both_judges_know_piecewise_linear_and_reactive_costs(name, matpower_cost):
    network = published.read(name)
    optimum = Ipopt(network).solve()
    assert optimum.cost == pytest.approx(matpower_cost, rel=1e-5)
    assert judge_optimum(network, optimum).cost == pytest.approx(matpower_cost, rel=1e-5)


def test_free_devices_lower_the_losses_and_pypower_confirms_them():
    network = published.read("case14")
    settings = Settings(
        objective="losses",
        taps=tuple(Tap(branch=branch, min=0.9, max=1.1) for branch in published.transformers(network)),
        shifters=(Shifter(branch=10, min_deg=-10, max_deg=10),),
        shunts=(Shunt(bus=14, min_mvar=0, max_mvar=30),),
    )
    free = Ipopt(network, settings).solve()
    devices = {"tap": free.tap, "shift_deg": free.shift_deg, "shunt_mvar": {14: free.shunt_mvar[0]}}
    assert free.losses_mw < Ipopt(network, Settings(objective="losses")).solve().losses_mw - 0.05
    assert judge_optimum(network, free, **devices).losses_mw == pytest.approx(free.losses_mw, rel=1e-5)


def test_a_warm_start_reaches_the_cold_optimum_in_fewer_iterations():
    network = published.read("case118_ieee")
    peer, moved = Ipopt(network), variants.walk(network)[0]
    cold, warm = peer.solve(moved), peer.solve(moved, warm=peer.solve())
    assert warm.cost == pytest.approx(cold.cost, rel=1e-6)
    assert warm.iterations < cold.iterations / 2


def test_prices_are_the_rise_of_cost_with_load():
    network = published.read("case14_ieee")
    peer, step_mw = Ipopt(network, tol=1e-9), 0.01
    raised = replace(network.buses, p_load_mw=network.buses.p_load_mw + step_mw * (network.buses.id == 9))
    optimum = peer.solve()
    rise = peer.solve(replace(network, buses=raised)).cost - optimum.cost
    assert optimum.price_p[8] == pytest.approx(rise / step_mw, rel=1e-3)


@pytest.mark.parametrize("outage", [("branches", 4), ("branches", 11), ("gens", 23)])
def test_the_general_model_agrees_with_one_built_for_the_variant(outage):
    network = published.read("case24_ieee_rts")
    variant = variants.tripped(variants.shuffled(network, seed=2), *outage)
    general, special = Ipopt(network, general=True).solve(variant), Ipopt(variant).solve()
    assert general.solved
    assert general.cost == pytest.approx(special.cost, rel=1e-6)
    assert judge_optimum(variant, general).excess < 1e-5


def test_pypower_sees_a_slack_pushed_past_its_bound():
    network = published.read("case14_ieee")
    optimum = Ipopt(network).solve()
    p_max_mw = np.r_[optimum.p_mw[0] - 5, network.gens.p_max_mw[1:]]
    verdict = judge_optimum(replace(network, gens=replace(network.gens, p_max_mw=p_max_mw)), optimum)
    assert verdict.worst == "real power of unit 1"
    assert verdict.excess == pytest.approx(0.05, abs=1e-5)
