"""For every live field: updating a tracker and solving equals a cold solve of the changed network."""

import inspect
from dataclasses import replace

import numpy as np
import pandapower
import powerio
import pytest

import opfcore
from casefiles import append, as_script, five_bus, pandapower_nets, unit
from equipped import with_dc_line, with_zip_loads
from opfcore import LIVE_FIELDS, Polynomial, Settings, Switches, SwitchPlace, Tracker
from opfcore.problem.problem import Problem
from peers import published

OF_FURTHER_ELEMENTS = {
    "load_vm_pu": np.full(14, 1.05),
    "switch_closed": [True, False],
    "dc_in_service": [False],
    "dc_p_from_mw": [-10.0],
    "dc_p_min_mw": [30.0],
    "dc_p_max_mw": [5.0],
}
OF_DEVICES = {
    "held_tap": ("branches", 7, 1.0314),
    "held_shift_deg": ("branches", 8, -4),
    "held_b_mvar": ("shunts", 13, 12),
}


def awkward():
    """Bus 6 hangs on an unrated bus coupler, and two more units share the place of a missing slack."""
    case = five_bus()
    case["bus"][0, 1], case["branch"][:, 5] = 2, 150
    append(case, bus=[6, 2, 25, 5, 0, 0, 1, 1, 0, 230, 1, 1.08, 0.92])
    append(case, branch=[2, 6, 0, 0, 0, 0, 0, 0, 0, 0, 1, -360, 360])
    append(case, branch=[6, 4, 0.01, 0.09, 0, 0, 0, 0, 0, 0, 1, -360, 360])
    return append(case, gen=unit(6, 20, 1.02, 280), gencost=[2, 0, 0, 3, 0.03, 25, 0])


@pytest.fixture(scope="module", params=[".m", ".mat", ".raw", ".json", "pypower"])
def network(request, tmp_path_factory):
    if request.param == "pypower":
        return opfcore.from_pypower(awkward())
    path = tmp_path_factory.mktemp("case") / f"grid{request.param}"
    if request.param == ".json":
        pandapower.to_json(pandapower_nets.build("coupler_between_two_units"), path)
    elif request.param == ".raw":
        (script := path.with_suffix(".m")).write_text(as_script(awkward()))
        path.write_text(powerio.emit(powerio.parse(script), "psse").text)
    else:
        opfcore.write_case(opfcore.from_pypower(awkward()), path)
    return opfcore.read_case(path)


def new_column(name, network, result, random):
    """A change that matters at this result. A new live field needs its case here."""
    gens, old = network.gens, LIVE_FIELDS[name].of(network)
    share, p_mw = random.uniform(0.6, 1.2, len(old)), result.gens.p_mw
    some = share < 1
    match name:
        case "p_load_mw" | "q_load_mvar" | "p_mw":
            return old * share
        case "gen_in_service" | "branch_in_service":
            return np.arange(len(old)) != random.integers(len(old))
        case "p_min_mw":
            return np.minimum(p_mw * share * 0.9, gens.p_max_mw)
        case "p_max_mw":
            return np.maximum(p_mw * share + random.uniform(20, 100, len(old)), gens.p_min_mw)
        case "rate_mva":
            flows = np.hypot(result.branches.p_from_mw, result.branches.q_from_mvar)
            return np.where(random.random(len(old)) < 0.4, np.inf, flows * (share + 0.3) + 1)
        case "cost_per_mwh":
            return np.where(some, 30 * share, np.nan)
        case "q_min_mvar":
            return np.minimum(result.gens.q_mvar + 20 * (share - 1.1), gens.q_max_mvar)
        case "q_max_mvar":
            return np.maximum(result.gens.q_mvar - 20 * (share - 1.1), gens.q_min_mvar)
        case "vm_min_pu":
            return np.minimum(result.buses.vm_pu + 0.03 * (share - 1.1), network.buses.vm_max_pu)
        case "vm_max_pu":
            return np.maximum(result.buses.vm_pu - 0.03 * (share - 0.7), network.buses.vm_min_pu)
        case "rate_emergency_mva":
            return np.where(some, 200 * share, np.nan)
        case "branch_tap":
            return old + 0.03 * (share - 0.9)
        case "branch_shift_deg" | "b_shunt_mvar":
            return old + 3 * (share - 0.9)
        case "held_p_mw" | "held_q_mvar" | "held_vm_pu":
            at = getattr(result.gens, name.removeprefix("held_")) * (0.991 + share / 100)
            return np.where((np.arange(len(old)) == random.integers(len(old))) & (at != 0), at, np.nan)
    raise AssertionError(f"no change is made to {name}")


def with_column(network, table, column, values):
    return replace(network, **{table: replace(getattr(network, table), **{column: values})})


def assert_same_problem(ours, cold):
    for part in ("topology", "circuit", "controls", "devices"):
        np.testing.assert_equal(vars(getattr(ours, part)), vars(getattr(cold, part)), err_msg=part)
    np.testing.assert_equal(ours.limits, cold.limits)
    np.testing.assert_equal(ours.demand, cold.demand)
    np.testing.assert_equal(ours.objective.p_curves.coefficients, cold.objective.p_curves.coefficients)


@pytest.mark.parametrize("objective", [None, "losses"])
@pytest.mark.parametrize(
    "name", [name for name in LIVE_FIELDS if name not in OF_FURTHER_ELEMENTS | OF_DEVICES]
)
def test_an_update_gives_the_answer_of_a_cold_solve(network, name, objective):
    field, settings, random = LIVE_FIELDS[name], Settings(objective=objective), np.random.default_rng(0)
    tracker = Tracker(network, settings)
    first = tracker.solve()
    for _ in range(4):
        values = new_column(name, network, first, random)
        tracker.update(**{name: values})
        warm = tracker.solve()
        cold = opfcore.solve(with_column(network, field.table, field.column, values), settings)
        assert_same_problem(warm._problem, cold._problem)
        assert warm.status == cold.status != "failed"
        assert {each.kind for each in warm.violations} == {each.kind for each in cold.violations}
        if cold.status == "optimal":
            assert warm.objective == pytest.approx(cold.objective, rel=2e-4)  # 1e-4 for each


def with_further_elements():
    network = with_dc_line(published.read("case14"), 4, 14, 20, 19, loss_share=0.02, vm_to_pu=1.0)
    places = np.array([SwitchPlace.WHOLE, SwitchPlace.TO_END])
    switches = Switches(name=("a", "b"), branch=np.array([7, 5]), place=places, closed=np.ones(2, bool))
    return replace(with_zip_loads(network), switches=switches)


@pytest.mark.parametrize(("name", "values"), OF_FURTHER_ELEMENTS.items())
def test_an_update_of_a_further_element_gives_the_answer_of_a_cold_solve(name, values):
    tracker = Tracker(with_further_elements())
    first = tracker.solve()
    tracker.update(**{name: values})
    warm, cold = tracker.solve(), opfcore.solve(tracker.network)
    assert LIVE_FIELDS[name].of(tracker.network) == pytest.approx(values)
    assert_same_problem(warm._problem, cold._problem)
    assert (warm.status, warm.cost) == ("optimal", pytest.approx(cold.cost, rel=2e-4))
    assert abs(warm.cost - first.cost) > 1


@pytest.mark.parametrize("steps", [None, 9])
@pytest.mark.parametrize("name", OF_DEVICES)
def test_a_held_device_stays_even_between_its_steps_and_moves_again_when_freed(name, steps):
    settings = Settings(
        taps=(opfcore.Tap(branch=8, min=0.9, max=1.1, steps=steps),),
        shifters=(opfcore.Shifter(branch=9, min_deg=-10, max_deg=10, steps=steps),),
        shunts=(opfcore.Shunt(bus=14, min_mvar=0, max_mvar=8, steps=steps),),
    )
    tracker, (table, row, value) = Tracker(published.read("case14"), settings), OF_DEVICES[name]
    first, free = tracker.solve(), LIVE_FIELDS[name].of(tracker.network)
    tracker.update(**{name: np.where(np.arange(len(free)) == row, value, free)})
    warm, cold = tracker.solve(), opfcore.solve(tracker.network, settings)
    assert getattr(getattr(warm, table), name.removeprefix("held_"))[row % 13] == pytest.approx(value)
    assert (warm.status, warm.cost) == ("optimal", pytest.approx(cold.cost, rel=5e-4))
    tracker.update(**{name: free})
    assert tracker.solve().cost == pytest.approx(first.cost, rel=5e-4)


@pytest.mark.parametrize("case", ["case30pwl", "case118_ieee"])
def test_a_price_gives_the_dispatch_of_a_case_with_that_cost_in_a_warm_tick(case):
    network, random = published.read(case), np.random.default_rng(1)
    tracker, count = Tracker(network), len(network.gens)
    first = tracker.solve()
    for level in (1, 1, 100, 1):
        prices = np.where(random.random(count) < 0.5, level * random.uniform(15, 45, count), np.nan)
        tracker.update(cost_per_mwh=prices)
        curves = zip(network.gens.cost, prices, strict=True)
        edited = tuple(own if np.isnan(price) else Polynomial((0, price)) for own, price in curves)
        cold = opfcore.solve(with_column(network, "gens", "cost", edited))
        assert tracker.solve().cost == pytest.approx(cold.cost, rel=2e-4)
    tracker.update(cost_per_mwh=prices + 0.01)
    assert tracker.solve().cycles <= 3
    tracker.update(cost_per_mwh=np.full(count, np.nan))
    assert tracker.solve().cost == pytest.approx(first.cost, rel=2e-4)


def test_a_band_that_is_turned_over_is_refused(ring):
    with pytest.raises(opfcore.InputError, match=r"bus 1 would have vm_min_pu 1\.3 above vm_max_pu"):
        Tracker(ring).update(vm_min_pu=np.full(5, 1.3))


def test_a_dc_lines_losses_follow_its_schedule():
    tracker = Tracker(with_further_elements())
    for p_from_mw, p_to_mw in ((30, 28.8), (-10, -10.8), (20, 19)):
        tracker.update(dc_p_from_mw=[p_from_mw])
        assert tracker.solve().dc_lines.p_to_mw == pytest.approx([p_to_mw])
    with pytest.raises(opfcore.InputError, match="Pmin 9 MW above Pmax 8 MW"):
        tracker.update(dc_p_min_mw=[9], dc_p_max_mw=[8])


def test_a_switch_that_is_a_whole_branch_has_one_state_under_both_names():
    tracker = Tracker(with_further_elements())
    tracker.update(switch_closed=[False, True])
    assert np.flatnonzero(~tracker.network.branches.in_service).tolist() == [6]
    assert tracker.solve().branches.p_from_mw[6] == 0
    tracker.update(branch_in_service=np.ones(20))
    assert tracker.network.switches.closed.all()


def test_every_live_field_is_a_keyword_of_update():
    assert list(inspect.signature(Tracker.update).parameters)[1:] == list(LIVE_FIELDS)


def test_a_rating_that_comes_to_a_branch_with_no_impedance_is_a_violation():
    network = published.read("case14_ieee")
    for column, value in (("r_pu", 0), ("x_pu", 0), ("rate_mva", np.inf)):
        values = np.where(np.arange(20) == 11, value, getattr(network.branches, column))
        network = with_column(network, "branches", column, values)
    tracker = Tracker(network)
    assert tracker.solve().status == "optimal"
    tracker.update(rate_mva=np.where(np.arange(20) == 11, 12.35, network.branches.rate_mva))
    warm, cold = tracker.solve(), opfcore.solve(tracker.network)
    assert warm.status == cold.status == "violated"
    assert warm.cost == pytest.approx(cold.cost, rel=1e-3)


@pytest.mark.parametrize(
    ("table", "column", "values"),
    [
        ("buses", "g_shunt_mw", np.full(5, 1.03)),
        ("gens", "cost", (Polynomial((0, 40)), Polynomial((0, 10)))),
        ("branches", "x_pu", np.full(5, 0.11)),
    ],
)
def test_a_column_that_is_not_live_leaves_nothing_stale_either(ring, table, column, values):
    changed = with_column(ring, table, column, values)
    assert_same_problem(Problem.of(ring, Settings()).under(changed), Problem.of(changed, Settings()))
