"""The kernels of one cycle against a plain numpy Lagrangian and its finite differences."""

from dataclasses import replace

import numpy as np
import pytest
from msgspec import structs

import opfcore
from casefiles import five_bus
from equipped import with_columns, with_dc_line, with_zip_loads
from opfcore import DcLine, Interface, Settings, Shifter, Shunt, Tap
from opfcore.linalg.ordering import order_buses
from opfcore.linalg.trigonometry import cos_sin
from opfcore.model.limits import OVERLOAD
from opfcore.opf.newton.cold.start import place_start
from opfcore.opf.newton.formulation.formulation import Formulation
from opfcore.opf.newton.formulation.imbalance import tax
from opfcore.opf.newton.formulation.regime import Regime
from opfcore.opf.newton.kkt.system import KktSystem
from opfcore.problem.coupling import ControlPlaces, CouplingRows, Damping
from opfcore.problem.method import Budget
from opfcore.problem.problem import Problem

BUSES = 5
CONTROLS = Settings(
    taps=(Tap(branch=5, min=0.9, max=1.1), Tap(branch=2, min=0.9, max=1.1)),
    shifters=(Shifter(branch=2, min_deg=-10, max_deg=10), Shifter(branch=4, min_deg=-10, max_deg=10)),
    shunts=(Shunt(bus=2, min_mvar=-20, max_mvar=20),),
)


REGIMES = Regime(), Regime(priced=True, taxed=frozenset({0}), surplus=frozenset({0}))


def with_every_element(network):
    curve = (0.0, -100.0, 110.0), (100.0, -80.0, 90.0), (200.0, -20.0, 30.0)
    network = with_columns(network, "gens", regulated_bus=[2, 2], q_share=[1.0, 2.0], capability=((), curve))
    network = with_zip_loads(with_dc_line(network, 2, 5, 20, 19, loss_share=0.03))
    interfaces = (
        Interface(name="a", branches=(2, -4), max_mw=50),
        Interface(name="b", branches=(-2, 5), min_mw=0),
    )
    return replace(network, interfaces=interfaces), structs.replace(
        CONTROLS, ratings="current", dc_lines=(DcLine(id=1, min_mw=0, max_mw=60),)
    )


def with_coupling_rows(problem, random):
    """A circle that holds, one that does not, and a voltage."""
    places = ControlPlaces.of(problem.network, len(problem.devices))
    rows = CouplingRows(
        key=np.arange(3),
        is_circle=np.array([True, True, False]),
        bus=np.arange(3),
        controls=np.array([0, 1, 3, 5, 7, 9, 11, places.dc.start]),
        slope=0.1 * random.standard_normal((3, 16)).view(complex),
        constant=np.full(3, 0.5 + 0.5j),
        low=np.array([-np.inf, -np.inf, 0.9]),
        high=np.array([3.0, 0.1, 1.1]),
        price=np.full(3, 1e5),
    )
    damping = Damping(1e3 * random.random(places.dc.stop), np.full(places.dc.stop, 0.3))
    damping.centre[places.p] = 1.0
    return replace(problem, coupling=rows, damping=damping)


@pytest.fixture(params=range(10))
def system(request):
    """At a random point, with a multiplier, a weight and an offset on every quantity."""
    random = np.random.default_rng(request.param)
    network = opfcore.from_pypower(five_bus())
    network = replace(network, gens=replace(network.gens, p_min_mw=np.array([30.0, 10])))
    leaks = {end: 0.01 * random.random(5) - 0.02j * random.random(5) for end in ("y_from_pu", "y_to_pu")}
    network = replace(network, branches=replace(network.branches, **leaks))
    problem = Problem.of(*(with_every_element(network) if request.param >= 4 else (network, CONTROLS)))
    problem = with_coupling_rows(problem, random) if request.param >= 4 else problem
    pairs = np.array([[0, 1], [2, 4]])
    order = order_buses(BUSES, problem.topology.from_bus, problem.topology.to_bus, pairs)
    system = KktSystem(Formulation(problem, order, REGIMES[request.param % 2]))
    place_start(system, Budget(0))
    for vector, size in zip(system.point, (0.1, 0.3, 0.02), strict=True):
        vector += size * random.standard_normal(vector.shape)
    count = system.form.quantities
    system.duals.multiplier[:], system.duals.offset[:] = random.random(count), random.standard_normal(count)
    system.duals.weight[:] = random.uniform(100, 200, count)
    system.evaluate()
    system.differentiate()
    return system


def unknowns(system):
    va, price, x = system.point
    return np.concatenate([va, x[: system.form.variables], price.ravel()])


def twin(form, point):
    """The objective, each bus's mismatch, and every quantity, from complex currents."""
    problem, order, topology = form.problem, form.order, form.problem.topology
    va, x = point[:BUSES], point[BUSES : -2 * BUSES]
    voltage = (x[form.vm] * np.exp(1j * va))[order.bus_place]
    circuit = problem.devices.apply(problem.circuit, x[form.devices])
    near, far = (
        voltage[topology.from_bus] / (circuit.tap * np.exp(1j * circuit.shift)),
        voltage[topology.to_bus],
    )
    s_from = near * np.conj(circuit.series * (near - far) + circuit.y_from * near)
    s_to = far * np.conj(circuit.series * (far - near) + circuit.y_to * far)
    vm, load, linked = np.abs(voltage), problem.load, []
    if problem.dependence:
        load = load.real * (0.2 + 0.3 * vm + 0.5 * vm**2) + 1j * load.imag * (0.2 + 0.5 * vm + 0.3 * vm**2)
    mismatch = load + vm**2 * np.conj(circuit.y_bus)
    if form.links:
        (p, q), (taken, delivered) = (x[form.real], x[form.reactive]), x[form.taken.start :][:2]
        mismatch[[1, 4]] += taken, -delivered
        curves = [
            -q[1] + 0.2 * p[1] - 1.0,
            -q[1] + 0.6 * p[1] - 1.4,
            q[1] + 0.2 * p[1] - 1.1,
            q[1] + 0.6 * p[1] - 1.5,
        ]
        linked = [*curves, q[0] - q[1] / 2, 0.0, delivered - 0.97 * taken + 0.004]
    np.add.at(mismatch, topology.from_bus, s_from)
    np.add.at(mismatch, topology.to_bus, s_to)
    np.add.at(mismatch, topology.gen_bus, -x[form.real] - 1j * x[form.reactive])
    angle = np.angle(voltage[topology.from_bus] / far)
    rate, overloads = (
        problem.limits[OVERLOAD][1],
        x[form.overloads][order.branch_place] if form.regime.priced else 0,
    )
    sizes = np.abs([s_from, s_to]) / (vm[[topology.from_bus, topology.to_bus]] if form.grid.on_current else 1)
    loadings = [np.where(s < rate, s**2 / (2 * rate), s - rate / 2) - overloads for s in sizes]
    coupled, added = [], 0.0
    if rows := problem.coupling:
        u = np.concatenate([x[form.real], x[form.reactive], vm, x[form.devices], x[form.taken]])
        within, beyond, linear = rows.constant + rows.slope @ u[rows.controls]
        sums = s_from.real[1] - s_from.real[3], s_from.real[4] - s_from.real[1]
        coupled = [*sums, abs(within) ** 2 / 6, abs(beyond) - 0.05, linear.real]
        added = problem.damping.weight @ (u - problem.damping.centre) ** 2
    if form.regime.priced:
        mismatch += x[form.sinks] * form.sink_shares[order.bus_place]
        others, table = slice(form.sinks.start, form.overloads.stop), form.table
        share = table.share[form.of_injections(others)] @ [1, 1j]
        shed = slice(form.shed.start - others.start, form.shed.stop - others.start)
        share[shed] = (load / np.maximum(np.abs(problem.load), 1e-30))[order.bus_row]
        np.add.at(mismatch, table.bus[form.of_injections(others)], -share * x[others])
        added += (
            table.cost[form.of_injections(others), 1] @ x[others]
            + tax(problem, form.regime)[0] * x[form.real].sum()
        )
    quantities = np.concatenate(
        [x, *(column[order.branch_row] for column in (angle, *loadings)), linked, coupled]
    )
    curves = zip(problem.network.gens.cost, x[form.real], strict=True)
    cost = sum(np.polynomial.polynomial.polyval(100 * p, curve.coefficients) for curve, p in curves)
    return (cost + added) / form.price_scale, mismatch[order.bus_row].view(float), quantities


def lagrangian(system, point):
    cost, mismatch, quantities = twin(system.form, point)
    return cost + point[-2 * BUSES :] @ mismatch + system.duals.multiplier @ quantities


def gradient(system, point):
    """The kernels' own, which the system is moved for."""
    va, price, x = system.point
    va[:], x[: system.form.variables], price.flat = np.split(point, [BUSES, -2 * BUSES])
    system.evaluate()
    system.differentiate()
    of_buses = system.values.bus_residual
    return np.concatenate([*of_buses[:, :2].T, system.values.residual[BUSES:], of_buses[:, 2:].ravel()])


def slopes(function, point, step=1e-5):
    nudges = step * np.eye(len(point))
    return np.array([(function(point + nudge) - function(point - nudge)) / (2 * step) for nudge in nudges])


def test_the_cost_mismatches_and_quantities_are_those_of_the_circuit(system):
    cost, mismatch, quantities = twin(system.form, unknowns(system))
    assert system.objective + system.form.penalty_of_variables(system.point.x) == pytest.approx(
        cost, rel=1e-12
    )
    assert system.values.bus_residual[:, 2:].ravel() == pytest.approx(mismatch, abs=1e-12)
    equations = quantities[system.form.linked][system.form.links.is_equation] if system.form.links else []
    assert system.mismatch == pytest.approx(np.abs([*mismatch, *equations]).max())
    assert system.point.x == pytest.approx(quantities, abs=1e-12)


def test_the_gradient_is_the_lagrangians(system):
    point = unknowns(system)
    assert gradient(system, point) == pytest.approx(
        slopes(lambda at: lagrangian(system, at), point), abs=1e-6
    )


def test_the_step_is_newtons_with_injections_and_devices_eliminated(system):
    form, point, duals = system.form, unknowns(system), system.duals

    by_unknown = slopes(lambda at: twin(form, at)[2], point)
    weight, offset = duals.weight.copy(), duals.offset.copy()
    if form.links:
        equations = form.linked.start + np.flatnonzero(form.links.is_equation)
        weight[equations], offset[equations] = 1e10, 1e10 * twin(form, point)[2][equations]
    matrix = slopes(lambda at: gradient(system, at), point) + by_unknown * weight @ by_unknown.T
    matrix[form.grid.references, form.grid.references] += 1e12
    held = BUSES + np.flatnonzero(form.bounds.held)
    matrix[held, held] += 1e14
    expected = np.linalg.solve(matrix, -gradient(system, point) - by_unknown @ offset)

    assert system.factorize(Budget(0), damping=0.0)
    assert system.delta == 0
    system.solve()
    step = system.step
    ours = np.concatenate([step.bus[:, 0], step.x[: form.variables], step.bus[:, 2:].ravel()])
    assert ours == pytest.approx(expected, rel=1e-4, abs=1e-5)
    assert step.x == pytest.approx(expected @ by_unknown, rel=1e-4, abs=1e-5)


def test_the_quick_cosine_and_sine_are_numpys():
    angles = np.concatenate([np.linspace(-40, 40, 2001), np.pi * np.arange(-4, 5) / 2])
    ours = np.array([cos_sin.py_func(angle) for angle in angles])
    assert ours == pytest.approx(np.stack([np.cos(angles), np.sin(angles)], axis=1), abs=1e-14)
