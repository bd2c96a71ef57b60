"""The kernels of one cycle against a plain numpy Lagrangian and its finite differences."""

from dataclasses import replace

import numpy as np
import pytest

import opfcore
from casefiles import five_bus
from opfcore import Settings, Shifter, Shunt, Tap
from opfcore.linalg.ordering import order_buses
from opfcore.linalg.trigonometry import cos_sin
from opfcore.model.limits import OVERLOAD
from opfcore.opf.newton.cold.start import place_start
from opfcore.opf.newton.formulation.formulation import Formulation
from opfcore.opf.newton.formulation.imbalance import tax
from opfcore.opf.newton.formulation.regime import Regime
from opfcore.opf.newton.kkt.system import KktSystem
from opfcore.problem.method import Budget
from opfcore.problem.problem import Problem

BUSES = 5
CONTROLS = Settings(
    taps=(Tap(branch=5, min=0.9, max=1.1), Tap(branch=2, min=0.9, max=1.1)),
    shifters=(Shifter(branch=2, min_deg=-10, max_deg=10), Shifter(branch=4, min_deg=-10, max_deg=10)),
    shunts=(Shunt(bus=2, min_mvar=-20, max_mvar=20),),
)


REGIMES = Regime(), Regime(priced=True, taxed=frozenset({0}), surplus=frozenset({0}))


@pytest.fixture(params=range(6))
def system(request):
    """At a random point, with a multiplier, a weight and an offset on every quantity."""
    random = np.random.default_rng(request.param)
    network = opfcore.from_pypower(five_bus())
    network = replace(network, gens=replace(network.gens, p_min_mw=np.array([30.0, 10])))
    leaks = {end: 0.01 * random.random(5) - 0.02j * random.random(5) for end in ("y_from_pu", "y_to_pu")}
    problem = Problem.of(replace(network, branches=replace(network.branches, **leaks)), CONTROLS)
    order = order_buses(BUSES, problem.topology.from_bus, problem.topology.to_bus)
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
    mismatch = problem.demand + np.abs(voltage) ** 2 * np.conj(circuit.y_bus)
    np.add.at(mismatch, topology.from_bus, s_from)
    np.add.at(mismatch, topology.to_bus, s_to)
    np.add.at(mismatch, topology.gen_bus, -x[form.real] - 1j * x[form.reactive])
    angle = np.angle(voltage[topology.from_bus] / far)
    rate, overloads = (
        problem.limits[OVERLOAD][1],
        x[form.overloads][order.branch_place] if form.regime.priced else 0,
    )
    loadings = [
        np.where(s < rate, s**2 / (2 * rate), s - rate / 2) - overloads for s in np.abs([s_from, s_to])
    ]
    added = 0.0
    if form.regime.priced:
        mismatch += x[form.sinks] * form.sink_shares[order.bus_place]
        others, table = slice(form.sinks.start, form.overloads.stop), form.table
        share = table.share[form.of_injections(others)] @ [1, 1j]
        np.add.at(mismatch, table.bus[form.of_injections(others)], -share * x[others])
        added = (
            table.cost[form.of_injections(others), 1] @ x[others]
            + tax(problem, form.regime)[0] * x[form.real].sum()
        )
    quantities = np.concatenate([x, *(column[order.branch_row] for column in (angle, *loadings))])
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
    assert system.mismatch == pytest.approx(np.abs(mismatch).max())
    assert system.point.x == pytest.approx(quantities, abs=1e-12)


def test_the_gradient_is_the_lagrangians(system):
    point = unknowns(system)
    assert gradient(system, point) == pytest.approx(
        slopes(lambda at: lagrangian(system, at), point), abs=1e-6
    )


def test_the_step_is_newtons_with_injections_and_devices_eliminated(system):
    form, point, duals = system.form, unknowns(system), system.duals

    by_unknown = slopes(lambda at: twin(form, at)[2], point)
    matrix = slopes(lambda at: gradient(system, at), point) + by_unknown * duals.weight @ by_unknown.T
    matrix[form.grid.references, form.grid.references] += 1e12
    held = BUSES + np.flatnonzero(form.bounds.held)
    matrix[held, held] += 1e14
    expected = np.linalg.solve(matrix, -gradient(system, point) - by_unknown @ duals.offset)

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
