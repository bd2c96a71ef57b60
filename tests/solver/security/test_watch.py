"""Watched pairs have the slopes of their outages, follow the loads, and come and go without chatter."""

import pickle
from dataclasses import replace

import numpy as np
import pytest

import opfcore
from equipped import read, with_dc_line
from opfcore import DcLine, InputError, Outage, Security, Settings, Shifter, Shunt, Tap, Tracker, Unit, Watch
from opfcore.problem.coupling import ControlPlaces
from opfcore.security.full_flow import FullFlows
from opfcore.security.pairs.rows import Pair
from opfcore.security.pairs.selection import IDLE_REFRESHES, Selection
from opfcore.security.pairs.slopes import pair_slopes
from peers import variants

CASE5 = read("case5_pjm")
OUTAGES = opfcore.list_outages(CASE5, Settings(security=Security(outages=("branches",))))[0]


def secured(network=CASE5):
    tracker, watch = Tracker(network), Watch(OUTAGES)
    return tracker, watch, *settled(tracker, watch)


def settled(tracker, watch):
    result, last = tracker.solve(), None
    for _ in range(20):
        if (pairs := watch.refresh(result)) is last:
            return pairs, result
        tracker.watch(last := pairs)
        result = tracker.solve()
    raise AssertionError("the pairs have not settled")


def worst(result):
    return np.nanmax(opfcore.contingencies(CASE5, at=result, outages=OUTAGES).outages.worst_loading)


@pytest.mark.parametrize(
    ("sharing", "q_limits", "ratings"), [("slack", False, "power"), ("capacity", True, "current")]
)
@pytest.mark.parametrize("outage", [Outage("", branches=(3,)), Outage("", gens=(2,))], ids=["branch", "gen"])
def test_slopes_are_the_differences_of_the_outages_flows(outage, sharing, q_limits, ratings):
    settings = Settings(
        ratings=ratings,
        security=Security(sharing=sharing, q_limits=q_limits),
        taps=(Tap(branch=11, min=0.9, max=1.1),),
        shifters=(Shifter(branch=12, min_deg=-10, max_deg=10),),
        shunts=(Shunt(bus=24, min_mvar=0, max_mvar=30),),
        units=(Unit(id=4, control="reactive"),),
        dc_lines=(DcLine(id=1, min_mw=1, max_mw=20),),
    )
    result = opfcore.solve(with_dc_line(read("case30_as"), 2, 21, 10.0, 9.8), settings)
    problem, point, rng = result._problem, result._solution, np.random.default_rng(0)
    problem = replace(problem, network=replace(problem.network, gens=_unbounded(problem.network.gens)))
    is_flow, place = np.array([True, True, False]), np.array([0, 41 + 11, 29])

    def slopes(solution, rise):
        buses = problem.case.buses
        loads = {
            "p_load_mw": buses.p_load_mw + 100 * rise.real,
            "q_load_mvar": buses.q_load_mvar + 100 * rise.imag,
        }
        case = replace(problem.case, buses=replace(buses, **loads), gens=_unbounded(problem.case.gens))
        flow = FullFlows(problem.under(case), solution, point).solve(outage).flow
        return pair_slopes(flow, solution, is_flow, place)

    here, u = slopes(point, np.zeros(30, complex)), ControlPlaces.of(problem.network, 3)
    for name, part in zip(("p", "q", "vm", "devices", "dc_p"), u, strict=True):
        step = 1e-4 * rng.normal(size=part.stop - part.start)
        ends = (replace(point, **{name: getattr(point, name) + way * step}) for way in (1, -1))
        up, down = (slopes(each, np.zeros(30, complex)).value for each in ends)
        assert here.by_control[:, part] @ step == pytest.approx((up - down) / 2, rel=0.01, abs=2e-7), name
    rise = 1e-4 * rng.normal(size=60)
    up, down = (slopes(point, way * rise.view(complex)).value for way in (1, -1))
    assert (here.by_load @ rise).view(complex)[:, 0] == pytest.approx((up - down) / 2, rel=0.01, abs=2e-7)


def _unbounded(gens):
    """A unit on a bound has no one slope."""
    return replace(gens, p_min_mw=gens.p_min_mw - 50, p_max_mw=gens.p_max_mw + 200)


def test_the_rows_follow_the_loads_with_no_refresh():
    tracker, _, pairs, _ = secured()
    for factor in 1.02, 1.05, 0.97:
        tracker.prepare()
        tracker.update(**variants.loads(variants.scaled(CASE5, factor)))
        result = tracker.solve()
        assert worst(result) == pytest.approx(1, abs=2e-3)
        assert result.security is None
        assert pairs.binding(result)
    tracker.watch(None)
    assert worst(tracker.solve()) > 1.1


def test_a_walk_keeps_its_pairs_and_repeats_from_their_bytes():
    tracker, watch, again, counts = Tracker(CASE5), Watch(OUTAGES), Tracker(CASE5), []
    result, _ = tracker.solve(), again.solve()
    for network in variants.walk(CASE5, ticks=12):
        pairs = watch.refresh(pickle.loads(pickle.dumps(result)))
        counts.append(len(pairs))
        for each, given in (tracker, pairs), (again, opfcore.WatchedPairs.from_bytes(pairs.to_bytes())):
            each.watch(pickle.loads(pickle.dumps(given)))
            each.update(**variants.loads(network))
        result = tracker.solve()
        assert again.solve().gens.p_mw.tolist() == result.gens.p_mw.tolist()
    assert counts == sorted(counts)
    assert worst(result) == pytest.approx(1, abs=2e-3)


def test_noise_in_the_loads_does_not_swing_the_voltage_setpoints():
    network = read("case60_c")
    tracker, watch = Tracker(network), Watch(opfcore.list_outages(network)[0])
    result, voltages = settled(tracker, watch)[1], []
    for step in variants.walk(network, ticks=20):
        tracker.watch(watch.refresh(result, ()))
        tracker.update(**variants.loads(step))
        voltages.append((result := tracker.solve()).gens.vm_pu)
    assert np.abs(np.diff(voltages, axis=0)).max() < 0.015


def test_only_the_outages_that_a_sweep_names_and_the_watched_are_analysed():
    watch, result = Watch(OUTAGES), opfcore.solve(CASE5)
    assert not watch.refresh(result, ())
    found = opfcore.contingencies(CASE5, at=result, outages=OUTAGES)
    suspects = found.rows[found.outages.status != "secure"]
    pairs = watch.refresh(result, suspects)
    assert len(pairs) >= len(found.violations)
    assert watch.refresh(result, ()) is pairs
    assert watch.found.rows.tolist() == suspects.tolist()


def test_a_new_rating_counts_at_once():
    tracker, _, pairs, result = secured()
    pair, ratings = pairs.binding(result)[0], np.full(6, np.nan)
    ratings[pair.element_id - 1] = pair.limit - 1
    tracker.update(rate_emergency_mva=ratings)
    assert tracker.solve().cost - result.cost == pytest.approx(pair.price, rel=0.05)


def test_after_a_switching_the_pairs_settle_at_the_new_networks_optimum():
    tracker, watch, _, _ = secured()
    network = variants.tripped(CASE5, "gens", 1)
    tracker.update(**variants.conditions(network))
    cold = opfcore.solve(network, Settings(security=Security(mode="enforce", outages=("branches",))))
    assert settled(tracker, watch)[1].cost == pytest.approx(cold.cost, rel=1e-3)


def test_a_pair_goes_only_when_it_has_long_been_far():
    pair, selection = Pair(0, True, 0), Selection(5)
    assert selection.choose({}, {pair: -0.03}) == []
    assert selection.choose({}, {pair: -0.01}) == [pair]
    for share in [-0.2] * (IDLE_REFRESHES - 1) + [-0.03] + [-0.2] * (IDLE_REFRESHES - 1):
        assert selection.choose({pair: share}, {}) == [pair]
    assert selection.choose({pair: -0.2}, {}) == []


@pytest.mark.parametrize("seed", range(5))
def test_with_too_little_room_the_choice_comes_to_rest_and_no_element_is_left_out(seed):
    rng, selection, chosen, history = np.random.default_rng(seed), Selection(8), [], []
    for step in range(12):
        pairs = [Pair(outage, True, branch) for outage in range(10) for branch in range(1 if step < 4 else 6)]
        shares = dict(zip(pairs, rng.uniform(0.01, 0.5, len(pairs)), strict=True))
        chosen = selection.choose({pair: shares.pop(pair) for pair in chosen}, shares)
        history.append(chosen)
    assert {pair.element for pair in chosen} == set(range(6))
    assert history[6:] == [chosen] * 6


def test_misuse_is_named():
    _, watch, pairs, _ = secured()
    with pytest.raises(InputError, match="of another network"):
        Tracker(read("case14_ieee")).watch(pairs)
    with pytest.raises(InputError, match="of another network"):
        watch.refresh(opfcore.solve(read("case14_ieee")))
    with pytest.raises(InputError, match="an optimizer's result"):
        watch.refresh(opfcore.power_flow(CASE5))
    with pytest.raises(InputError, match="damaged"):
        opfcore.WatchedPairs.from_bytes(pairs.to_bytes()[:-40])
    with pytest.raises(InputError, match="room for 1 pair"):
        Watch(OUTAGES, most=0)
