"""Each outage's result is that of a single power flow, and is judged against the emergency limits."""

from dataclasses import replace

import numpy as np
import pytest
from msgspec import structs

import opfcore
from equipped import read, with_columns
from opfcore import Analyser, Outage, Security, SecurityResult, Settings
from peers import variants
from peers.outages import at_setpoints, loadings, single_flow, without
from peers.pypower import judge

PLAIN = Settings(security=Security(q_limits=False, sharing="slack"))
CASE39 = read("case39_epri")


def changed(settings, **security):
    return structs.replace(settings, security=structs.replace(settings.security, **security))


@pytest.fixture(scope="module")
def optimum():
    return opfcore.solve(CASE39)


def test_with_one_slack_the_flows_are_pypowers(optimum):
    result = opfcore.contingencies(
        CASE39, PLAIN, at=optimum, outages=[Outage("", (k,)) for k in range(1, 47)]
    )
    gens, table = optimum.gens, result.outages
    for row in range(0, 46, 3):
        network = without(CASE39, Outage("", (row + 1,)))
        verdict = judge(network, gens.p_mw, gens.vm_pu, start=optimum.buses)
        vm = verdict.vm_pu[verdict.vm_pu > 0]
        assert (table.vm_min_pu[row], table.vm_max_pu[row]) == pytest.approx((vm.min(), vm.max()), abs=1e-4)


def test_the_violations_are_the_overloads_of_each_single_flow(optimum):
    network, settings = at_setpoints(CASE39, optimum), Settings()
    result = opfcore.contingencies(CASE39, at=optimum)
    assert result.status == "violated"
    for outage, status in zip(opfcore.list_outages(CASE39)[0], result.outages.status, strict=True):
        flow = single_flow(network, outage, settings)
        own = [each for each in result.violations if each.outage == outage.name]
        assert status == ("unsolved" if flow.status == "failed" else "violated" if own else "secure")
        if flow.status == "solved":
            shares = loadings(network, flow, settings)
            found = {each.element_id: each.value / each.limit for each in own if each.kind == "overload"}
            assert found == pytest.approx(
                {k + 1: shares[k] for k in np.flatnonzero(shares > 1.0005)}, abs=1e-3
            )


def test_the_emergency_rating_is_the_second_only_if_that_is_higher(optimum):
    first = CASE39.branches.rate_mva
    worst = [
        opfcore.contingencies(
            with_columns(at_setpoints(CASE39, optimum), "branches", rate_b_mva=first * factor),
            changed(PLAIN, outages=("branch:3",)),
            at="case",
        ).outages.worst_loading[0]
        for factor in (1.5, 1.0, 0.5, np.inf)
    ]
    assert np.multiply(worst, [1.5, 1.2, 1.2, 1.2]) == pytest.approx(worst[0] * 1.5)


def test_a_standing_violation_is_named_once_and_again_only_where_it_grows(optimum):
    flows = optimum.branches
    rate = np.full(46, np.inf)
    rate[2] = np.hypot(flows.p_from_mw, flows.q_from_mvar)[2] / 2
    network = with_columns(at_setpoints(CASE39, optimum), "branches", rate_mva=rate, rate_b_mva=None)
    settings = changed(PLAIN, voltage_margin_pu=np.inf)
    analyser = Analyser(network, settings)
    result, before = SecurityResult.joined(analyser.sweep()), loadings(network, analyser.base, settings)[2]
    assert [(each.kind, each.element_id) for each in result.standing] == [("overload", 3)]
    grows = result.outages.worst_loading > before + 0.01
    assert 0 < grows.sum() < (result.outages.worst_loading > 1).sum()
    assert {each.outage for each in result.violations} == set(result.outages.name[grows])


@pytest.mark.parametrize("settings", [PLAIN, Settings()])
def test_lost_load_and_generation_are_named(settings):
    network = read("case118_ieee")
    solved = opfcore.solve(network)
    p_mw, load_mw = solved.gens.p_mw, network.buses.p_load_mw
    lost = {
        Outage("radial load", (184,)): (load_mw[116], 0),
        Outage("unit's only line", (9,)): (0, p_mw[4]),
        Outage("condenser with a load", (183,)): (load_mw[115], 0),
        Outage("unit", gens=(5,)): (0, p_mw[4]),
        Outage("slack", gens=(30,)): (0, p_mw[29]),
        Outage("nothing", (1,)): (0, 0),
    }
    table = opfcore.contingencies(network, settings, at=solved, outages=list(lost)).outages
    assert "unsolved" not in table.status
    assert np.c_[table.lost_load_mw, table.lost_gen_mw] == pytest.approx(np.array([*lost.values()]), abs=0.01)


def test_an_outage_with_no_power_flow_is_the_gravest_and_spoils_no_other(optimum):
    network = variants.stressed(at_setpoints(CASE39, optimum), 1.0, 1.6)
    analyser = Analyser(network)
    whole = SecurityResult.joined(analyser.sweep())
    unsolved = np.flatnonzero(whole.outages.status == "unsolved")
    assert len(unsolved)
    assert set(whole.ranking()[: len(unsolved)]) == set(unsolved)
    assert analyser.state(unsolved[0]).status == "failed"
    assert whole.to_dict()["outages"]["worst_loading"][unsolved[0]] is None
    order = np.random.default_rng(0).permutation(len(analyser.outages))
    shuffled = SecurityResult.joined(analyser.sweep(order, chunk=5))
    threaded = opfcore.contingencies(network, at="case", workers=2)
    for other in (shuffled, threaded):
        assert other.to_dict() | {"solve_ms": 0} == whole.to_dict() | {"solve_ms": 0}


def test_a_later_part_replaces_an_earlier_ones_outages(optimum):
    tight, loose = (
        SecurityResult.joined(Analyser(optimum, changed(PLAIN, rating_factor=factor)).sweep(rows))
        for factor, rows in ((1.0, [0, 1, 2]), (9.0, [3, 2]))
    )
    assert {each.outage for each in tight.violations} >= {"branch:2", "branch:3"}
    joined = SecurityResult.joined([tight, loose])
    assert joined.rows.tolist() == [0, 1, 2, 3]
    assert joined.violations == tuple(each for each in tight.violations if each.outage != "branch:3")


def test_no_outages_are_secure_and_no_power_flow_is_a_failure(optimum):
    assert opfcore.contingencies(CASE39, at=optimum, outages=[]).status == "secure"
    collapsed = opfcore.contingencies(variants.scaled(CASE39, 9), at="case")
    assert (collapsed.status, len(collapsed.outages.name)) == ("failed", 0)
    assert opfcore.contingencies(CASE39, at=replace(optimum, status="failed")).status == "failed"


@pytest.mark.parametrize(
    ("security", "message"),
    [
        (Security(outages=("branch:47",)), "security.outages names branch 47, which"),
        (Security(outages="gens"), "must be a list"),
        (Security(rating_factor=0), "rating_factor is 0"),
        (Security(voltage_margin_pu=np.nan), "voltage_margin_pu is nan"),
        (Security(sharing="even"), "must be one of capacity, slack"),
        (Security(groups=(opfcore.OutageGroup(name="a", elements=("bus:1",)),)), "'a' names 'bus:1'"),
    ],
)
def test_a_mistake_in_the_settings_is_named(security, message):
    with pytest.raises(opfcore.SettingsError, match=message):
        opfcore.contingencies(CASE39, Settings(security=security))


def test_an_outage_of_what_the_network_lacks_is_refused(optimum):
    with pytest.raises(opfcore.InputError, match="'far' has 11 among its gens"):
        Analyser(optimum, outages=[Outage("near", (1,)), Outage("far", gens=(11,))])
