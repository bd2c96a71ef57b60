"""The energy, congestion and loss components of prices, against PYPOWER's flows and Ipopt's prices."""

import pickle
from dataclasses import asdict, replace

import numpy as np
import pytest
from pypower.api import ppoption, runpf

import opfcore
from casefiles import five_bus
from equipped import edited
from opfcore import Settings
from opfcore.powerflow.jacobian import Jacobian
from peers import published, variants
from peers.ipopt import Ipopt


def ring(rating):
    case = five_bus()
    case["branch"][0, 5], case["bus"][[1, 3, 4], 11] = rating, 1.2
    return case


def slack_mw(case, bus_row, more_mw):
    case = case | {"bus": case["bus"].copy()}
    case["bus"][bus_row, 2] += more_mw
    return runpf(case, ppoption(VERBOSE=0, OUT_ALL=0, PF_TOL=1e-12))[0]["gen"][0, 1]


@pytest.mark.parametrize("rating", [0, 80])
def test_the_parts_are_those_of_ipopts_prices_by_pypowers_loss_factors(rating):
    case = ring(rating)
    result = opfcore.solve(network := opfcore.from_pypower(case))
    case["gen"][:, 1], case["gen"][:, 5] = result.gens.p_mw, result.gens.vm_pu
    factors = np.array([(slack_mw(case, row, 0.01) - slack_mw(case, row, -0.01)) / 0.02 for row in range(5)])
    weights, price = case["bus"][:, 2] / 200, Ipopt(network).solve().price_p
    energy = weights @ price
    loss = energy * (factors / (weights @ factors) - 1)
    assert result.buses.price_energy == pytest.approx([energy] * 5, abs=1e-3)
    assert result.buses.price_loss == pytest.approx(loss, abs=1e-3)
    assert result.buses.price_congestion == pytest.approx(price - energy - loss, abs=1e-3)
    assert (np.abs(result.buses.price_congestion).max() > 1) == bool(rating)


@pytest.mark.parametrize("method", ["newton", "quasi-newton"])
def test_units_at_their_reactive_limits_are_no_congestion(method):
    result = opfcore.solve(published.read("case14_ieee"), Settings(method=method))
    buses = result.buses
    assert "reactive" in {opfcore.LIMIT_KINDS[limit.kind].name for limit in result.binding}
    assert np.abs(buses.price_congestion).max() < 1e-4 * buses.price_energy[0]
    assert np.ptp(buses.price_loss) > 0.1 * buses.price_energy[0]


def test_the_parts_do_not_depend_on_the_slack():
    network = published.read("case118_ieee")
    moved = edited(network, "buses", kind={69: 2, 10: 3})
    ours, theirs = (opfcore.solve(each).buses for each in (network, moved))
    assert ours.price_loss == pytest.approx(theirs.price_loss, abs=1e-3)
    assert ours.price_congestion == pytest.approx(theirs.price_congestion, abs=1e-3)


@pytest.mark.parametrize("opened", [(2, 3), (2, 3, 5), (1, 4)])
def test_each_island_has_its_own_energy_price_and_a_dead_bus_has_none(opened):
    network = opfcore.from_pypower(ring(0))
    for branch in opened:
        network = variants.tripped(network, "branches", branch)
    result = opfcore.solve(network)
    buses, island = result.buses, result._problem.topology.island
    assert buses.price_energy + buses.price_congestion + buses.price_loss == pytest.approx(buses.price_p)
    assert not np.any([part[island < 0] for part in (buses.price_energy, buses.price_loss)])
    for here in (island == 0, island == 1):
        weights = network.buses.p_load_mw[here] + 1e-12
        assert buses.price_energy[here] == pytest.approx(np.average(buses.price_p[here], weights=weights))
        assert np.average(buses.price_loss[here], weights=weights) == pytest.approx(0, abs=1e-6)


def test_they_are_columns_like_any_other_but_cost_nothing_until_read(monkeypatch):
    made, factor = [], Jacobian.factor
    monkeypatch.setattr(Jacobian, "factor", lambda *given: made.append(factor(*given)))
    result = opfcore.solve(network := opfcore.from_pypower(five_bus()))
    copy = pickle.loads(pickle.dumps(result))
    assert not made
    assert result.to_dict()["buses"]["price_loss"] == asdict(result.buses)["price_loss"].tolist()
    assert len(made) == 1
    assert copy.buses.price_loss == pytest.approx(result.buses.price_loss)
    assert replace(result.buses, price_p=np.ones(5)).price_energy.tolist() == [1] * 5
    assert opfcore.power_flow(network).to_dict()["buses"]["price_energy"] == [0] * 5
