"""Outages that are solved in vector lanes get what a single power flow of each gives."""

from dataclasses import replace

import numpy as np
import pytest

import opfcore
from equipped import CASES, edited, read, with_columns, with_dc_line, with_zip_loads
from opfcore import Analyser, Outage, Security, SecurityResult, Settings
from opfcore.results.security import ExcessKind
from opfcore.security.findings import Findings
from peers import variants
from peers.outages import at_setpoints, loadings, single_flow

MODES = {
    "plain": Security(q_limits=False, sharing="slack"),
    "shared": Security(q_limits=False),
    "limited": Security(sharing="slack"),
    "default": Security(),
}
CASE30 = read("case30_as")


def random_groups(network, seed, count, most=4):
    rng, branches, gens = np.random.default_rng(seed), len(network.branches), len(network.gens)
    return [
        Outage(
            f"group {k}",
            tuple(rng.choice(branches, rng.integers(1, most + 1), replace=False) + 1),
            tuple(rng.choice(gens, rng.integers(0, 2), replace=False) + 1),
        )
        for k in range(count)
    ]


def assert_as_full_flows(analyser, least_in_lanes=0.75):
    """Every figure, and every quantity beyond its threshold."""
    solver, rows = analyser._solver, np.arange(len(analyser.outages))
    found, in_lanes = solver._batches.findings(rows, analyser.outages)
    assert in_lanes.mean() >= least_in_lanes
    full = Findings.joined(
        solver.flows.findings(row, analyser.outages[row], solver.limits, solver.thresholds)
        for row in found.rows
    )
    ours, theirs = analyser._report(found, 0), analyser._report(full, 0)
    for column, tolerance in (
        *(("worst_loading", 3e-4), ("vm_min_pu", 1e-4), ("vm_max_pu", 1e-4)),
        *(("lost_load_mw", 0.02), ("lost_gen_mw", 0.02)),
    ):
        expected = pytest.approx(getattr(theirs.outages, column), abs=tolerance, nan_ok=True)
        assert getattr(ours.outages, column) == expected
    one, other = (
        {(o, k, e): (v, abs(v - limit)) for o, k, e, v, limit, *_ in zip(*each._excesses, strict=True)}
        for each in (ours, theirs)
    )
    for key in one.keys() | other.keys():
        if key in one and key in other:
            assert one[key][0] == pytest.approx(other[key][0], rel=3e-4, abs=1e-4)
        else:  # it is at its threshold
            place = solver.thresholds.first[key[1]] + key[2]
            assert np.abs(solver.thresholds.listed[:, place] - (one | other)[key][0]).min() < 2e-4
    return ours


@pytest.mark.parametrize(
    ("name", "mode", "seed"),
    [
        ("case57_ieee", "plain", 0),
        ("case24_ieee_rts", "shared", 1),
        ("case39_epri", "limited", 2),
        ("case118_ieee", "default", 3),
    ],
)
def test_each_result_is_that_of_a_single_flow_of_the_networks_own_tables(name, mode, seed):
    network, settings = variants.shuffled(read(name), seed), Settings(security=MODES[mode])
    optimum = opfcore.solve(network)
    outages = [*opfcore.list_outages(network)[0][seed::7], *random_groups(network, seed, 10)]
    table = opfcore.contingencies(network, settings, at=optimum, outages=outages).outages
    for row, outage in enumerate(outages):
        flow = single_flow(at_setpoints(network, optimum), outage, settings)
        assert (table.status[row] == "unsolved") == (flow.status == "failed")
        if flow.status == "solved":
            shares, vm = loadings(network, flow, settings), flow.buses.vm_pu[flow.buses.vm_pu > 0]
            assert table.worst_loading[row] == pytest.approx(shares.max(), abs=3e-4)
            assert shares[table.worst_branch[row] - 1] == pytest.approx(shares.max(), abs=3e-4)
            assert (table.vm_min_pu[row], table.vm_max_pu[row]) == pytest.approx(
                (vm.min(), vm.max()), abs=1e-4
            )


@pytest.mark.parametrize("mode", MODES)
def test_groups_that_split_the_grid_at_setpoints_beyond_reactive_limits(mode):
    outages = random_groups(CASE30, 5, 36, most=9)
    table = assert_as_full_flows(Analyser(CASE30, Settings(security=MODES[mode]), outages), 0.5).outages
    assert table.lost_load_mw.any()
    assert table.lost_gen_mw.any()


def regulating_from_afar(network):
    """Two units share one load bus's voltage, and one behind its own transformer holds another."""
    return with_columns(
        network, "gens", regulated_bus=[1, 2, 7, 7, 9, 13], vm_pu=[1.03, 1.02, 1, 1, 1.02, 1.03]
    )


def with_curves(network):
    gens = network.gens
    columns = gens.p_min_mw, gens.p_max_mw, gens.q_min_mvar, gens.q_max_mvar
    curves = (
        ((low, least, most), (high, least / 4, most / 4))
        for low, high, least, most in zip(*columns, strict=True)
    )
    return with_columns(network, "gens", capability=tuple(curves))


EQUIPMENT = {
    "loads that depend on voltage": with_zip_loads,
    "remote regulation": regulating_from_afar,
    "capability curves": with_curves,
    "a DC line": lambda network: with_dc_line(network, 2, 26, 3, 2.9, vm_to_pu=1.0, vm_from_pu=np.nan),
    "phase shifts": lambda network: edited(
        network, "branches", shift_deg={11: 4.0, 15: -3.0}, tap={15: 0.96}
    ),
    "two slacks": lambda network: edited(network, "buses", kind={13: opfcore.BusKind.SLACK}),
    "two islands": lambda network: edited(network, "branches", in_service={16: False, 34: False}),
}


@pytest.mark.parametrize("equipment", EQUIPMENT)
@pytest.mark.parametrize(("mode", "at"), [("default", "optimum"), ("limited", "case")])
def test_each_kind_of_equipment(equipment, mode, at):
    network, settings = EQUIPMENT[equipment](CASE30), Settings(security=MODES[mode], ratings="current")
    singles = opfcore.list_outages(network)[0]
    outages = [*singles[:41:3], singles[15], *singles[-6:]]
    assert_as_full_flows(
        Analyser(network if at == "case" else opfcore.solve(network, settings), settings, outages), 0.6
    )


def test_a_slack_that_must_exceed_its_capacity_is_a_violation():
    optimum = opfcore.solve(CASE30)
    network = with_columns(at_setpoints(CASE30, optimum), "gens", p_max_mw=optimum.gens.p_mw + 2)
    result = assert_as_full_flows(Analyser(network, outages=opfcore.list_outages(network)[0][-10:]))
    assert ExcessKind.POWER in result._excesses.kind
    assert {(each.kind, each.element_id) for each in result.violations} >= {("power_high", 1)}


def test_bus_couplers_take_double_precision():
    couplers = dict.fromkeys((7, 10, 27), 0.0)
    unrated = dict.fromkeys((7, 10), np.inf)
    network = edited(CASE30, "branches", r_pu=couplers, x_pu=couplers, rate_mva=unrated)
    analyser = Analyser(opfcore.solve(network), outages=opfcore.list_outages(network)[0][::2])
    assert analyser._solver._batches._origin.weights.dtype == np.float64
    assert_as_full_flows(analyser)


def test_a_slack_behind_a_corridor_at_its_limit_is_not_taken_for_no_power_flow():
    outages = [Outage("corridor", (102, 104, 110, 149, 169, 186))]
    analyser = Analyser(opfcore.solve(read("case118_ieee")), outages=outages)
    assert assert_as_full_flows(analyser, 0).outages.status.tolist() == ["violated"]


def test_stiff_branches_keep_their_digits_in_single_precision():
    stiff = (7, 10, 27)
    network = edited(CASE30, "branches", r_pu=dict.fromkeys(stiff, 0.0), x_pu=dict.fromkeys(stiff, 1.1e-5))
    analyser = Analyser(opfcore.solve(network), outages=opfcore.list_outages(network)[0][::2])
    assert analyser._solver._batches._origin.weights.dtype == np.float32
    assert_as_full_flows(analyser)


def test_a_psse_case_with_every_field():
    network = opfcore.read_case(CASES / "every_field.raw")
    assert_as_full_flows(Analyser(network, Settings(security=MODES["shared"])), 0.2)


def test_no_lane_depends_on_its_neighbours_even_when_they_diverge():
    analyser = Analyser(opfcore.solve(CASE30), outages=random_groups(CASE30, 7, 80, most=12))
    batches, outages = analyser._solver._batches, analyser.outages
    together, solved = batches.findings(np.arange(80), outages)
    assert 0 < np.isnan(together.figures[:, 0]).sum() < solved.sum() < 80
    alone = Findings.joined(batches.findings(np.array([k]), outages[k : k + 1])[0] for k in range(80))
    assert np.array_equal(together.figures, alone.figures, equal_nan=True)


def test_more_entries_than_a_job_has_room_for_are_all_kept():
    tight = replace(CASE30, branches=replace(CASE30.branches, rate_mva=CASE30.branches.rate_mva / 1e3))
    problem, solution = (optimum := opfcore.solve(CASE30))._problem, optimum._solution
    outages = [Outage(f"{k}", (1 + k % 9,)) for k in range(200)]
    analyser = Analyser._at(problem.under(tight), solution, outages, near=0.9)
    counts = np.bincount(SecurityResult.joined(analyser.sweep())._excesses.outage)
    assert counts.min() > 60
    assert np.array_equal(counts[9:], counts[:-9])


def test_a_sweep_leaves_the_threads_denormals_as_they_were():
    opfcore.contingencies(CASE30, at="case")
    assert np.float64(1e-308) / 1e4 > 0
