"""The limits' kernels against the equations that they stand for, on random rows."""

import numpy as np
import pytest

from opfcore.opf.newton.cold import barrier
from opfcore.opf.newton.formulation.inequalities import NO_CAP, Inequalities
from opfcore.opf.newton.layout import Duals
from opfcore.opf.newton.warm import smoothing
from opfcore.opf.newton.warm.central_path import CentralPath, LocalScales

ROWS, QUANTITIES, MU = 61, 20, 0.01


@pytest.fixture(params=range(5))
def random(request):
    return np.random.default_rng(request.param)


@pytest.fixture
def rows(random):
    """Bounds, limits with a cap, and limits with a fixed penalty."""
    kind = random.integers(0, 3, ROWS)
    return Inequalities(
        quantity=random.integers(0, QUANTITIES, ROWS).astype(np.uint32),
        sign=random.choice([-1.0, 1.0], ROWS),
        bound=random.uniform(0.5, 1, ROWS),
        cap=np.where(kind == 1, 50.0, NO_CAP),
        inverse_penalty=np.where(kind == 2, 0.1, 0.0),
        gain=np.zeros(ROWS),
        strictness=np.ones(ROWS),
    )


def value(rows, x):
    return rows.sign * x[rows.quantity] - rows.bound


def summed(rows, column):
    return np.bincount(rows.quantity, column, QUANTITIES)


def test_a_cold_start_is_on_the_central_path(rows, random):
    state = barrier.interior_start(rows, random.uniform(-0.4, 0.4, QUANTITIES), MU, 1.0)
    assert state.t * state.z == pytest.approx(MU)
    assert state.e * state.r == pytest.approx(MU * (rows.cap < NO_CAP))
    assert state.z + state.r == pytest.approx(rows.cap)


def test_the_corrector_solves_the_linearized_conditions_and_stops_at_the_boundary(rows, random):
    x, first, dx = random.uniform(-0.4, 0.4, (3, QUANTITIES)) * [[1], [3], [3]]
    state, duals = barrier.interior_start(rows, x, 1.0, 1.0), Duals(*np.ones((3, QUANTITIES)))
    t, z, e, r, dt, dz, de = state.t, state.z, state.e, state.r, state.dt, state.dz, state.de
    assert barrier.set_weights(rows, state, x, duals)[0] == pytest.approx(t @ z + e @ r)
    assert duals.multiplier == pytest.approx(summed(rows, rows.sign * z))
    barrier.complete_step(rows, state, first, 0.0, 0.0)
    slack_target, excess_target = MU - dt * dz, MU + de * dz
    barrier.set_corrector(rows, state, duals.offset, MU, 1.0)
    primal, dual = barrier.complete_step(rows, state, dx, MU, 1.0)

    capped = rows.cap < NO_CAP
    assert value(rows, x + dx) + t + dt - e - de - rows.inverse_penalty * (z + dz) == pytest.approx(
        0, abs=1e-9
    )
    assert t * z + t * dz + z * dt == pytest.approx(slack_target)
    assert (e * r - e * dz + r * de)[capped] == pytest.approx(excess_target[capped])
    assert duals.offset + duals.weight * dx == pytest.approx(summed(rows, rows.sign * dz))

    predicted = barrier.complementarity_after(state, primal, dual)
    barrier.advance(rows, state, primal, dual, MU, -1e-9)
    assert min(t.min(), e[capped].min()) == pytest.approx(0, abs=1e-12)
    assert min(z.min(), r.min()) == pytest.approx(0, abs=1e-12)
    assert predicted == pytest.approx(t @ z + e @ r)


def test_a_step_past_some_boundaries_leaves_every_row_inside_its_own(rows, random):
    x, duals = random.uniform(-0.4, 0.4, QUANTITIES), Duals(*np.ones((3, QUANTITIES)))
    state = barrier.interior_start(rows, x, MU, 1.0)
    barrier.set_weights(rows, state, x, duals)
    first = barrier.complete_step(rows, state, random.standard_normal(QUANTITIES), 0.0, 0.0)
    primal, dual = barrier.steps_past(state, 3, *first)
    plain_t, plain_z = state.t + 0.99 * primal * state.dt, state.z + 0.99 * dual * state.dz
    assert primal > first[0]
    assert np.count_nonzero(plain_t < 0) <= 3

    barrier.advance(rows, state, 0.99 * primal, 0.99 * dual, MU, 0.005)
    assert min(state.t.min(), state.z.min(), state.r.min()) > 0
    assert state.z + state.r == pytest.approx(rows.cap)
    assert np.count_nonzero(~np.isclose(state.t, plain_t)) <= 3
    assert np.count_nonzero(~np.isclose(state.z, plain_z)) <= 3


def test_a_warm_cycle_puts_each_row_on_its_curve_along_sigma(rows, random):
    x, before, sigma = (
        random.uniform(-2, 2, QUANTITIES),
        random.uniform(-20, 80, ROWS),
        random.uniform(1, 5, ROWS),
    )
    far = np.full(ROWS, np.inf)
    path = CentralPath(
        before.copy(), sigma, far, np.ones(ROWS), *np.zeros((3, ROWS)), np.zeros(ROWS, np.uint32)
    )
    duals, mu = Duals(*np.ones((3, QUANTITIES))), 1e-6
    assert smoothing.project(rows, path, x, duals, mu, LocalScales(*np.ones((2, QUANTITIES))))[0] == ROWS

    z = path.z
    assert ((z > 0) & (z < rows.cap)).all()
    on_curve = -mu / z + mu / (rows.cap - z) + rows.inverse_penalty * z
    slope = mu / z**2 + mu / (rows.cap - z) ** 2 + rows.inverse_penalty
    assert value(rows, x) - path.gap == pytest.approx(on_curve, rel=1e-5, abs=1e-6)
    assert z == pytest.approx(before + sigma * path.gap)
    assert 1 / path.tangent == pytest.approx(slope, rel=1e-4, abs=1e-8)
    assert duals.multiplier == pytest.approx(summed(rows, rows.sign * z))
