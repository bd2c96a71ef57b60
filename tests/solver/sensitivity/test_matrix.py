"""The sensitivity matrix (30), against differences between PYPOWER's power flows."""

from dataclasses import replace

import numpy as np
import pytest
from pypower import idx_brch, idx_bus, idx_gen

import opfcore
from equipped import EVERY_CONTROL, pypower_flow, read, with_columns, with_dc_line, with_zip_loads
from opfcore import BusKind, DcLine, InputError, Response, Sensitivity, Settings, Tap
from opfcore.powerflow.power_flow import PowerFlow
from opfcore.problem.method import Budget
from opfcore.problem.problem import Problem
from opfcore.results.report import report
from peers import variants
from peers.pypower import to_pypower

CELLS = {
    "power": ("gen", idx_gen.PG),
    "reactive": ("gen", idx_gen.QG),
    "voltage": ("gen", idx_gen.VG),
    "tap": ("branch", idx_brch.TAP),
    "shift": ("branch", idx_brch.SHIFT),
    "shunt": ("bus", idx_bus.BS),
}


@pytest.fixture(scope="module", params=["newton", "quasi-newton"])
def result(request):
    return opfcore.solve(read("case14"), Settings(method=request.param, **EVERY_CONTROL))


def quantities(network, result, control, change, load_buses=()):
    """PYPOWER's flow at the result's controls, but for a change in one."""
    case = to_pypower(network)
    bus, gen, branch = case["bus"], case["gen"], case["branch"]
    bus[np.isin(network.buses.id, load_buses), idx_bus.BUS_TYPE] = BusKind.LOAD
    bus[network.buses.rows(result.shunts.bus), idx_bus.BS] += result.shunts.b_mvar
    gens, branches = result.gens, result.branches
    gen[:, [idx_gen.PG, idx_gen.QG, idx_gen.VG]] = np.column_stack([gens.p_mw, gens.q_mvar, gens.vm_pu])
    branch[:, idx_brch.TAP], branch[:, idx_brch.SHIFT] = branches.tap, branches.shift_deg
    table, column = CELLS[control.kind]
    rows = gens.bus == control.element_id if control.kind == "voltage" else control.element_id - 1
    case[table][rows, column] += change

    solved = pypower_flow(case)
    va, flows = solved["bus"][:, idx_bus.VA], solved["branch"]
    mva = np.hypot(flows[:, [idx_brch.PF, idx_brch.PT]], flows[:, [idx_brch.QF, idx_brch.QT]])
    across = va[network.branches.from_bus - 1] - va[network.branches.to_bus - 1]
    return Response(solved["bus"][:, idx_bus.VM], va, solved["gen"][:, idx_gen.QG], mva.max(axis=1), across)


def assert_column(network, result, control, **options):
    step = 1e-6 if control.unit == "pu" else 1e-4
    ahead, behind = (quantities(network, result, control, change, **options) for change in (step, -step))
    column = Sensitivity(result).column(control.kind, control.element_id)
    for name, found, high, low in zip(Response._fields, column, ahead, behind, strict=True):
        expected = (high - low) / (2 * step)
        assert found == pytest.approx(expected, rel=1e-3, abs=1e-4 * np.abs(expected).max() + 1e-7), name


@pytest.mark.parametrize("kind", CELLS)
def test_a_column_is_the_difference_between_two_power_flows(result, kind):
    controls = [control for control in Sensitivity(result).controls if control.kind == kind]
    for control in (controls[0], controls[-1]):
        assert_column(read("case14"), result, control, load_buses=[6])


def test_units_on_one_bus_share_a_change_of_reactive_power_by_their_ranges():
    network = read("case24_ieee_rts")
    result = opfcore.solve(network)
    control = next(control for control in Sensitivity(result).controls if control.kind == "voltage")
    assert (network.gens.bus == control.element_id).sum() > 1
    assert_column(network, result, control)


@pytest.mark.parametrize("quantity", Response._fields)
def test_rows_and_columns_are_of_one_matrix(result, quantity):
    matrix = Sensitivity(result)
    columns = [getattr(matrix.column(each.kind, each.element_id), quantity) for each in matrix.controls]
    rows = [matrix.row(quantity, number) for number in range(1, len(columns[0]) + 1)]
    assert np.array(rows) == pytest.approx(np.array(columns).T, abs=1e-8)


def test_controls_are_listed_in_users_units(result):
    controls = {(each.kind, each.element_id): each for each in Sensitivity(result).controls}
    for key, unit, value, low, high in (
        (("power", 2), "MW", result.gens.p_mw[1], 0, 140),
        (("reactive", 4), "MVAr", result.gens.q_mvar[3], -6, 24),
        (("voltage", 8), "pu", result.buses.vm_pu[7], 0.94, 1.06),
        (("tap", 8), "pu", result.branches.tap[7], 0.9, 1.1),
        (("shift", 10), "deg", result.branches.shift_deg[9], -10, 10),
        (("shunt", 14), "MVAr", result.shunts.b_mvar[0], -10, 30),
    ):
        control = controls[key]
        assert control.unit == unit
        assert (control.value, control.low, control.high) == pytest.approx((value, low, high))
    assert ("voltage", 6) not in controls


def test_a_stepped_device_is_listed_with_its_whole_range():
    result = opfcore.solve(read("case14"), Settings(taps=(Tap(branch=8, min=0.9, max=1.1, steps=5),)))
    tap = Sensitivity(result).controls[-1]
    assert (tap.value, tap.low, tap.high) == pytest.approx((result.branches.tap[7], 0.9, 1.1))


@pytest.mark.parametrize(
    ("ask", "arguments", "words"),
    [
        ("row", ("voltage", 15), "no bus 15"),
        ("row", ("reactive", 0), "no generator 0"),
        ("row", ("loading", 21), "no branch 21"),
        ("row", ("current", 1), "'current'"),
        ("column", ("tap", 9), "no control 'tap' with id 9"),
    ],
)
def test_what_is_not_there_is_refused_by_name(result, ask, arguments, words):
    with pytest.raises(InputError, match=words):
        getattr(Sensitivity(result), ask)(*arguments)


def test_a_failed_result_has_no_sensitivities():
    with pytest.raises(InputError, match="failed"):
        Sensitivity(opfcore.power_flow(variants.scaled(read("case14"), 6.0)))


def test_with_remote_control_zip_loads_current_ratings_and_a_dc_line_columns_are_differences_of_flows():
    network = with_dc_line(with_zip_loads(read("case14")), 4, 14, 20, 19, loss_share=0.03, vm_to_pu=1.05)
    network = with_columns(network, "gens", regulated_bus=[1, 4, 4, 6, 7], q_share=[1.0, 3, 1, 1, 1])
    problem = Problem.of(network, Settings(ratings="current", dc_lines=(DcLine(id=1, min_mw=0, max_mw=50),)))
    at = PowerFlow(problem).solve()
    sensitivity = Sensitivity(report(problem, at, Budget(0), is_flow=True))
    ends = np.array([problem.topology.from_bus, problem.topology.to_bus])

    def measured(column, row, change):
        moved = getattr(at, column) + change * (np.arange(len(getattr(at, column))) == row)
        flow = PowerFlow(problem, at=replace(at, **{column: moved})).solve()
        result = report(problem, flow, Budget(0), is_flow=True)
        lines = result.branches
        mva = np.hypot([lines.p_from_mw, lines.p_to_mw], [lines.q_from_mvar, lines.q_to_mvar])
        return np.concatenate([flow.vm, result.gens.q_mvar, (mva / flow.vm[ends]).max(axis=0)])

    places = {(control.kind, control.element_id): k for k, control in enumerate(sensitivity.controls)}
    assert ("power", 6) not in places
    for kind, number, column, size in (
        ("voltage", 4, "vm", 1),
        ("power", 3, "p", 100),
        ("transfer", 1, "dc_p", 100),
    ):
        expected = (measured(column, number - 1, 1e-4) - measured(column, number - 1, -1e-4)) / (2e-4 * size)
        found = sensitivity.column(kind, number)
        assert np.concatenate([found.voltage, found.reactive, found.loading]) == pytest.approx(
            expected, rel=1e-3, abs=1e-6
        )
        rows = [sensitivity.row(*each)[places[kind, number]] for each in (("reactive", 2), ("loading", 3))]
        assert rows == pytest.approx([found.reactive[1], found.loading[2]], rel=1e-6)
