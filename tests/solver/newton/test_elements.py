"""What real networks have beyond the paper's: against Ipopt, and put through a power flow."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest
from msgspec import structs

import opfcore
from casefiles import FAULTS
from equipped import edited, read, with_columns, with_dc_line, with_zip_loads
from opfcore import DcLine, Penalty, Settings, Tap
from peers import variants
from peers.ipopt import Ipopt
from peers.islands import bus_rows
from peers.priced import priced_optimum
from peers.published import case_path

PRICED = Penalty(mode="priced")


def plant(network, result, settings):
    """Our power flow at the result's setpoints with reactive limits, less the load that it names."""
    buses, branches, lines = network.buses, network.branches, network.dc_lines
    power, vm = buses.p_load_mw + 1j * buses.q_load_mvar, result.buses.vm_pu
    factors = np.ones((2, len(buses)))
    if network.loads and (shares := network.loads.zip_shares):
        parts = (shares.p_current, shares.p_impedance), (shares.q_current, shares.q_impedance)
        factors = np.array([1 + current * (vm - 1) + impedance * (vm**2 - 1) for current, impedance in parts])
    drawn, loads = power.real * factors[0] + 1j * power.imag * factors[1], network.loads
    served = np.ones(len(buses))
    for each in result.violations:
        row = bus_rows(network, [each.element_id])[0] if each.element == "bus" else None
        if each.kind == "load_unserved":
            served[row] -= each.value / (drawn[row].real if each.unit == "MW" else abs(drawn[row].imag))
        elif each.kind == "generation_surplus":
            power[row] += each.value
    power *= served
    if lines:
        ours = result.dc_lines
        voltages = {
            name: getattr(ours, name)
            for name in ("vm_from_pu", "vm_to_pu")
            if getattr(lines, name) is not None
        }
        lines = replace(lines, p_from_mw=ours.p_from_mw, p_to_mw=ours.p_to_mw, **voltages)
    changed = replace(
        network,
        buses=replace(
            buses, p_load_mw=power.real, q_load_mvar=power.imag, vm_pu=vm, va_deg=result.buses.va_deg
        ),
        gens=replace(network.gens, p_mw=result.gens.p_mw, q_mvar=result.gens.q_mvar, vm_pu=result.gens.vm_pu),
        branches=replace(branches, tap=np.where(result.branches.tap, result.branches.tap, 1.0)),
        loads=loads and replace(loads, p_mw=power.real, q_mvar=power.imag),
        dc_lines=lines,
    )
    return opfcore.power_flow(changed, q_limits="all", ratings=settings.ratings)


def assert_plant_follows(network, result, settings):
    flow = plant(network, result, settings)
    assert flow.status == "solved"
    assert flow.buses.vm_pu == pytest.approx(result.buses.vm_pu, abs=1e-4)
    assert flow.gens.p_mw == pytest.approx(result.gens.p_mw, abs=0.02)


def with_curves(network):
    """Each unit's reactive range shrinks to a third as its output rises, with a corner halfway."""
    gens = network.gens
    curves = [
        ((0.0, low, high), (most / 2, 0.8 * low, 0.85 * high), (most, low / 3, high / 3)) if most > 0 else ()
        for most, low, high in zip(gens.p_max_mw, gens.q_min_mvar, gens.q_max_mvar, strict=True)
    ]
    return with_columns(network, "gens", capability=tuple(curves))


def with_lossy_line(network, from_bus, to_bus, p_mw=20.0, share=0.02, **columns):
    columns = {"p_min_mw": -150.0, "p_max_mw": 150.0, "loss_share": share} | columns
    return with_dc_line(network, from_bus, to_bus, p_mw, p_mw - 0.5 - share * abs(p_mw), **columns)


def with_groups(network, **columns):
    """In the 39-bus case, each of two pairs of units holds the bus where the pair meets."""
    return with_columns(network, "gens", regulated_bus=[30, 31, 32, 19, 19, 22, 22, 37, 38, 39], **columns)


def by_range(network):
    gens = network.gens
    low, span = gens.q_min_mvar / 100, (gens.q_max_mvar - gens.q_min_mvar) / 100
    return lambda x: [
        ((x["q"][a] - low[a]) / span[a] - (x["q"][a + 1] - low[a + 1]) / span[a + 1], 0, 0) for a in (3, 5)
    ]


LISTED = Settings(dc_lines=(DcLine(id=1),))
ELEMENTS = {
    "zip": (with_zip_loads, Settings()),
    "curves": (with_curves, Settings()),
    "current": (lambda network: network, Settings(ratings="current")),
    "dc": (lambda network: with_lossy_line(network, 2, 4), LISTED),
    "dc backwards": (lambda network: with_lossy_line(network, 4, 2), LISTED),
    "groups": (with_groups, Settings()),
    "all": (
        lambda network: with_zip_loads(with_curves(with_lossy_line(network, 2, 4))),
        structs.replace(LISTED, ratings="current"),
    ),
}


@pytest.fixture(params=ELEMENTS)
def equipped(request):
    """A network, its settings, and the constraints that Ipopt must be told of."""
    equip, settings = ELEMENTS[request.param]
    network = equip(variants.scaled(read("case39_epri"), 0.95))
    return network, settings, by_range(network) if request.param == "groups" else None


@pytest.mark.parametrize("has_taps", [False, True])
def test_cold_and_tracked_optima_are_ipopts_and_the_plant_follows(equipped, has_taps):
    network, settings, further = equipped
    if has_taps:
        rows = np.flatnonzero(network.branches.is_transformer).tolist()
        settings = structs.replace(
            settings, taps=tuple(Tap(branch=row + 1, min=0.9, max=1.1) for row in rows)
        )
    tracker, peer = opfcore.Tracker(network, settings), Ipopt(network, settings, further=further)
    cycles = []
    for tick, now in enumerate([network, *variants.walk(network, ticks=9)]):
        tracker.update(**variants.loads(now))
        result = tracker.solve()
        cycles.append(result.cycles)
        assert result.status == "optimal"
        if tick % 9 == 0:
            assert result.cost == pytest.approx(peer.solve(now).cost, rel=1e-4 if tick else 3e-5)
            assert_plant_follows(now, result, settings)
    assert np.median(cycles[1:]) <= 4


@pytest.mark.parametrize(("real", "reactive"), [(1.2, 1.2), (1.0, 2.2)])
def test_under_stress_the_answer_is_the_priced_optimum_and_the_plant_follows(equipped, real, reactive):
    network, settings, further = equipped
    network, settings = variants.stressed(network, real, reactive), structs.replace(settings, penalty=PRICED)
    tracker = opfcore.Tracker(network, settings)
    result, peer = tracker.solve(), priced_optimum(network, settings, further=further)
    assert peer.solved
    if not network.loads:  # the peer prices shed load at one per unit
        assert result.cost + sum(each.penalty for each in result.violations) <= peer.total * (1 + 1e-4)
    assert_plant_follows(network, result, settings)
    for now in variants.walk(network, ticks=3):
        tracker.update(**variants.loads(now))
        assert_plant_follows(now, tracker.solve(), settings)


def test_a_surplus_is_named_and_the_plant_follows(equipped):
    network, settings, _ = equipped
    network = with_columns(network, "gens", p_min_mw=0.55 * network.gens.p_max_mw)
    network = variants.scaled(network, 0.6)
    result = opfcore.solve(network, settings)
    assert {each.kind for each in result.violations} == {"generation_surplus"}
    if not network.loads:
        assert_plant_follows(network, result, settings)


@pytest.mark.parametrize("cycles", [2, 8])
def test_an_answer_whose_budget_ended_is_a_power_flow(equipped, cycles):
    network, settings, _ = equipped
    result = opfcore.Tracker(network, settings).solve(max_cycles=cycles)
    assert result.status == "partial"
    if not any(each.kind.startswith("reactive") for each in result.violations):
        assert_plant_follows(network, result, settings)


@pytest.mark.parametrize("seed", range(6))
def test_with_stated_shares_the_optimum_is_the_best_of_ipopts_for_each_set_of_units_at_a_limit(seed):
    random, network = np.random.default_rng(seed), read("case39_epri")
    share = np.full(10, np.nan)
    share[3:5] = random.permutation([1, random.uniform(2, 6)])
    network = with_columns(network, "gens", regulated_bus=[30, 31, 32, 19, 19, *range(35, 40)], q_share=share)
    network = variants.stressed(network, 0.95, random.uniform(0.6, 1.3))
    low, high, weight = network.gens.q_min_mvar[3:5] / 100, network.gens.q_max_mvar[3:5] / 100, share[3:5]
    corners = [np.clip(weight * level, low, high) for level in np.unique([low / weight, high / weight])]

    def between(start, end):
        (a, b), (c, d) = start, end - start
        return lambda x: [
            (d * (x["q"][3] - a) - c * (x["q"][4] - b), 0, 0),
            (x["q"][3] + x["q"][4], start.sum(), end.sum()),
        ]

    optima = [Ipopt(network, further=between(*pair)).solve() for pair in pairwise(corners)]
    result = opfcore.solve(network)
    assert result.status == "optimal"
    assert result.cost == pytest.approx(min(each.cost for each in optima if each.solved), rel=3e-5)
    assert_plant_follows(network, result, Settings())


def test_a_unit_that_returns_to_a_group_takes_its_share_again():
    network = with_groups(variants.scaled(read("case39_epri"), 0.85))
    tracker = opfcore.Tracker(variants.tripped(network, "gens", 5))
    tracker.solve()
    tracker.update(gen_in_service=network.gens.in_service)
    result = tracker.solve()
    assert result.cost == pytest.approx(Ipopt(network, further=by_range(network)).solve().cost, rel=1e-4)
    assert_plant_follows(network, result, Settings())


def test_a_dc_line_whose_losses_outweigh_the_difference_of_prices_rests_at_zero():
    result = opfcore.solve(with_lossy_line(read("case14_ieee"), 2, 4, share=0.2), LISTED)
    assert (result.status, result.dc_lines.p_from_mw[0]) == ("optimal", pytest.approx(0, abs=0.01))


def test_matpowers_case_with_dc_lines_has_its_published_transfers_and_prices():
    """The figures are those that MATPOWER's t_dcline expects."""

    network = opfcore.read_case(case_path("case9").parents[1] / "lib" / "t" / "t_case9_dcline.m")
    result = opfcore.solve(network, Settings(dc_lines=tuple(DcLine(id=line) for line in (1, 2, 3, 4))))
    assert result.dc_lines.p_from_mw == pytest.approx([10, 2.2776, 0, 10], abs=2e-3)
    assert result.dc_lines.p_to_mw == pytest.approx([8.9, 2.2776, 0, 9.5], abs=2e-3)
    prices = {limit.element_id: limit.price for limit in result.binding if limit.kind == "transfer_high"}
    assert prices == pytest.approx({1: 0.8490, 4: 7.2209}, abs=2e-3)


def two_islands(**gens):
    """Unit 1 and the load of bus 5 export 50 MW to the rest of MATPOWER's nine buses."""
    network = edited(read("case9"), "branches", in_service={3: False, 9: False})
    return edited(with_lossy_line(network, 4, 7, 50.0), "gens", **gens)


def test_a_dc_line_carries_what_its_island_can_give():
    network = edited(two_islands(p_max_mw={1: 10}), "branches", in_service={2: False, 3: True})
    result = opfcore.solve(network)
    assert result.dc_lines.p_from_mw == pytest.approx([10], abs=0.02)
    assert (result.violations, "DC line 1 is cut back" in result.warnings[0]) == ((), True)


def test_a_dc_line_is_cut_back_before_load_is_shed_and_returns_with_the_power():
    tracker = opfcore.Tracker(two_islands(p_max_mw={1: 120}))
    result = tracker.solve()
    assert result.violations == ()
    assert (result.gens.p_mw[0], *result.dc_lines.p_from_mw) == pytest.approx((120, 29), abs=0.5)
    tracker.update(p_max_mw=[250, 300, 270])
    assert tracker.solve().dc_lines.p_from_mw == pytest.approx([50], abs=0.01)


def test_a_dc_line_into_a_surplus_is_cut_back_by_just_that():
    network = two_islands(p_min_mw={2: 100, 3: 100})
    tracker = opfcore.Tracker(network)
    for factor in 1.0, 0.99, 0.98, 1.03, 1.05, 1.12:
        now = variants.scaled(network, factor)
        tracker.update(**variants.loads(now))
        result = tracker.solve()
        assert (result.status, result.violations) == ("optimal", ())
        is_whole = result.dc_lines.p_from_mw[0] == pytest.approx(50, abs=0.02)
        assert is_whole == (factor > 1.1)
        assert is_whole or result.gens.p_mw[1:] == pytest.approx([100, 100], abs=0.5)
        assert_plant_follows(now, result, Settings())


def test_a_converter_supports_a_weak_end():
    result = opfcore.solve(opfcore.read_case(FAULTS / "dcline_weak_end.m"))
    assert (result.status, result.cost) == ("optimal", pytest.approx(4604.06, abs=0.05))


def test_a_voltage_limit_of_9999_does_not_disturb_the_start():
    result = opfcore.solve(opfcore.read_case(FAULTS / "wide_vmax.raw"))
    assert (result.status, result.losses_mw) == ("optimal", pytest.approx(2.0886, abs=1e-3))


@pytest.mark.parametrize("name", ["case57_ieee", "case300_ieee"])
@pytest.mark.parametrize("seed", range(2))
def test_absurd_limits_on_a_fifth_of_the_elements_cost_no_more_than_the_cases_own(name, seed):
    random, network = np.random.default_rng(seed), read(name)
    plain = opfcore.solve(network)
    for table, column, value in (
        ("buses", "vm_max_pu", 9.999),
        ("buses", "vm_min_pu", 0.01 if seed else None),
        ("gens", "q_max_mvar", 9999),
    ):
        cells = getattr(getattr(network, table), column)
        chosen = random.random(len(cells)) < 0.2
        network = with_columns(network, table, **{column: np.where(chosen, value or cells, cells)})
    result = opfcore.solve(network)
    assert result.status == "optimal"
    assert result.cost <= plain.cost
    assert result.cycles <= 2 * plain.cycles


def test_a_small_rating_holds_to_its_own_tolerance():
    network = read("case14_ieee")
    network = edited(network, "branches", rate_mva={19: 0.4}, x_pu={19: 2.0})
    tracker = opfcore.Tracker(network)
    for now in network, *variants.walk(network, ticks=10):
        tracker.update(**variants.loads(now))
        assert tracker.solve().status == "optimal"
