"""Kernels for the measurement functions h(x) and for Gauss-Newton's step in Hachtel's augmented form.

    [ H' W H   C' ] [ dx  ]   [ H' W r - C' mu ]
    [   C     -R  ] [ dmu ] = [    r + R mu    ]

H has the derivatives of voltages and flows, and W their inverse variances. C has those of the injections,
and R their variances, which are zero where nothing is injected. r = z - h(x). A bus's four unknowns are its
angle, the logarithm of its voltage, and mu for its P and Q, so the matrix has the admittances' pattern.

The measurements are a table: a row (angle, V, P, Q) for each bus, then (P from, Q from, P to, Q to) for each
branch, in the factorization's order. A variance is infinite where a voltage or a flow is not measured.
"""

from typing import Any, NamedTuple

import numpy as np

from opfcore.arrays import Bools, Complexes, Floats, Indices
from opfcore.jit import inlined, kernel
from opfcore.linalg.simd import add_product, add_to, larger, load, quad, store, sums
from opfcore.linalg.trigonometry import cos_sin


class TwoPorts(NamedTuple):
    """A branch's admittances (ff, ft, tf, tt) and a bus's shunt, all conjugated.

    At a state they give `terms`, the parts of each power:  S_from = ff + ft  and  S_to = tf + tt.
    """

    ends: Indices
    slot: Indices  # each branch's block
    pivot: Indices  # each bus's
    branch: Complexes
    shunt: Complexes
    live: Bools


@kernel
def evaluate(
    ports: TwoPorts, state: Floats, z: Floats, phasors: Floats, terms: Complexes, h: Floats, r: Floats
) -> None:
    """`state` has a row (angle, V, mu_P, mu_Q) for each bus. The residual is zero where z is NaN."""
    count = len(state)
    for bus in range(count):
        phasors[0, bus] = state[bus, 0]
    for bus in range(count):
        phasors[0, bus], phasors[1, bus] = cos_sin(phasors[0, bus])
    for bus in range(count):
        vm = state[bus, 1]
        drawn = ports.shunt[bus] * (vm * vm)
        store(h, bus, quad(state[bus, 0], vm, drawn.real, drawn.imag))
    for k in range(len(terms)):
        near, far = ports.ends[k, 0], ports.ends[k, 1]
        v_near, v_far = state[near, 1], state[far, 1]
        turn = complex(phasors[0, near], phasors[1, near]) * complex(phasors[0, far], -phasors[1, far])
        across = complex(turn.real * v_near * v_far, turn.imag * v_near * v_far)
        ff, tt = _scaled(ports.branch[k, 0], v_near * v_near), _scaled(ports.branch[k, 3], v_far * v_far)
        ft, tf = ports.branch[k, 1] * across, ports.branch[k, 2] * across.conjugate()
        terms[k, 0], terms[k, 1], terms[k, 2], terms[k, 3] = ff, ft, tf, tt
        s_from, s_to = ff + ft, tf + tt
        store(h, count + k, quad(s_from.real, s_from.imag, s_to.real, s_to.imag))
        add_to(h, near, quad(0, 0, s_from.real, s_from.imag))
        add_to(h, far, quad(0, 0, s_to.real, s_to.imag))
    for at in range(len(z)):
        r[at] = z[at] - h[at] if z[at] == z[at] else 0.0


@kernel
def right_side(
    ports: TwoPorts, state: Floats, terms: Complexes, variance: Floats, r: Floats, right: Floats
) -> None:
    count = len(state)
    for bus in range(count):
        at, vm, mu_p, mu_q = np.uint64(4 * bus), state[bus, 1], state[bus, 2], state[bus, 3]
        one, two, three = at + np.uint64(1), at + np.uint64(2), at + np.uint64(3)
        drawn = 2 * vm * vm * (mu_p * ports.shunt[bus].real + mu_q * ports.shunt[bus].imag)
        by_angle, by_voltage = r[at] / variance[at], vm * r[one] / variance[one] - drawn
        p, q = r[two] + variance[two] * mu_p, r[three] + variance[three] * mu_q
        store(right, bus, quad(by_angle, by_voltage, p, q))
    for k in range(len(terms)):
        near, far = ports.ends[k, 0], ports.ends[k, 1]
        w_pf, w_qf, w_pt, w_qt = _weights(variance, count + k)
        r_pf, r_qf, r_pt, r_qt = _four(r, count + k)
        a, b = w_pf * r_pf - state[near, 2], w_qf * r_qf - state[near, 3]
        c, d = w_pt * r_pt - state[far, 2], w_qt * r_qt - state[far, 3]
        pf, qf, pt, qt = _derivatives(terms, k)
        by_angle = a * pf[0] + b * qf[0] + c * pt[0] + d * qt[0]
        right[near, 0] += by_angle
        right[near, 1] += a * pf[1] + b * qf[1] + c * pt[1] + d * qt[1]
        right[far, 0] -= by_angle
        right[far, 1] += a * pf[3] + b * qf[3] + c * pt[3] + d * qt[3]


@kernel
def assemble(ports: TwoPorts, state: Floats, terms: Complexes, variance: Floats, blocks: Floats) -> None:
    """Only the upper triangle of a diagonal block is filled."""
    count = len(state)
    for at in range(len(blocks)):
        blocks[at] = 0.0
    for bus in range(count):
        line, vm, dead = 4 * np.int64(ports.pivot[bus]), state[bus, 1], 0.0 if ports.live[bus] else 1.0
        of_angle, of_vm, of_p, of_q = _four(variance, bus)
        drawn = _scaled(ports.shunt[bus], 2 * vm * vm)
        store(blocks, line, quad(1 / of_angle + dead, 0, 0, 0))
        store(blocks, line + 1, quad(0, vm * vm / of_vm + dead, drawn.real, drawn.imag))
        store(blocks, line + 2, quad(0, 0, -of_p - dead, 0))
        store(blocks, line + 3, quad(0, 0, 0, -of_q - dead))
    for k in range(len(terms)):
        near, far = ports.ends[k, 0], ports.ends[k, 1]
        pf, qf, pt, qt = rows = _derivatives(terms, k)
        w = _weights(variance, count + k)
        aa, an, af = _gain(w, rows, 0, 0), _gain(w, rows, 0, 1), _gain(w, rows, 0, 3)
        nn, nf, ff = _gain(w, rows, 1, 1), _gain(w, rows, 1, 3), _gain(w, rows, 3, 3)
        line = 4 * np.int64(ports.pivot[near])
        add_to(blocks, line, quad(aa, an, pf[0], qf[0]))
        add_to(blocks, line + 1, quad(0, nn, pf[1], qf[1]))
        line = 4 * np.int64(ports.pivot[far])
        add_to(blocks, line, quad(aa, -af, pt[2], qt[2]))
        add_to(blocks, line + 1, quad(0, ff, pt[3], qt[3]))
        line = 4 * np.int64(ports.slot[k])
        if near < far:
            add_to(blocks, line, quad(-aa, af, pt[0], qt[0]))
            add_to(blocks, line + 1, quad(-an, nf, pt[1], qt[1]))
            add_to(blocks, line + 2, quad(pf[2], pf[3], 0, 0))
            add_to(blocks, line + 3, quad(qf[2], qf[3], 0, 0))
        else:
            add_to(blocks, line, quad(-aa, -an, pf[2], qf[2]))
            add_to(blocks, line + 1, quad(af, nf, pf[3], qf[3]))
            add_to(blocks, line + 2, quad(pt[0], pt[1], 0, 0))
            add_to(blocks, line + 3, quad(qt[0], qt[1], 0, 0))


@kernel
def step_size(ports: TwoPorts, step: Floats) -> tuple[float, float]:
    """The largest change of an unknown, and of a voltage or a branch's angle. NaN if any is not finite."""
    anywhere = local = total = 0.0
    for bus in range(len(step)):
        anywhere, local = larger(anywhere, abs(step[bus, 0])), larger(local, abs(step[bus, 1]))
        total += step[bus, 0] + step[bus, 1]
    if not abs(total) < np.inf:
        return np.nan, np.nan
    if anywhere > local:
        for k in range(len(ports.ends)):
            if ports.branch[k, 1] != 0:
                local = larger(local, abs(step[ports.ends[k, 0], 0] - step[ports.ends[k, 1], 0]))
    return larger(anywhere, local), local


@kernel
def advance(state: Floats, step: Floats, share: float) -> None:
    for bus in range(len(state)):
        store(
            state,
            bus,
            add_product(load(state, bus), quad(share, share * state[bus, 1], 1, 1), load(step, bus)),
        )


@kernel
def weigh_residuals(
    ports: TwoPorts, state: Floats, terms: Complexes, variance: Floats, r: Floats, step: Floats, y: Floats
) -> None:
    """y = W (r - H dx) after the step, which for an injection is -mu."""
    count = len(state)
    for bus in range(count):
        at = np.uint64(4 * bus + 1)
        of_vm = (r[at] - state[bus, 1] * step[bus, 1]) / variance[at]
        store(y, bus, quad(0, of_vm, -state[bus, 2] - step[bus, 2], -state[bus, 3] - step[bus, 3]))
    for k in range(len(terms)):
        near, far = ports.ends[k, 0], ports.ends[k, 1]
        turn, up_near, up_far = step[near, 0] - step[far, 0], step[near, 1], step[far, 1]
        rows, w, before = _derivatives(terms, k), _weights(variance, count + k), _four(r, count + k)
        for j in range(4):
            moved = rows[j][0] * turn + rows[j][1] * up_near + rows[j][3] * up_far
            y[np.uint64(4 * (count + k) + j)] = w[j] * (before[j] - moved)


@kernel
def spread_of_estimates(
    ports: TwoPorts, state: Floats, terms: Complexes, inverse: Floats, out: Floats
) -> None:
    """The variance of each estimated voltage and flow, and of each mu, from the matrix's inverse."""
    count = len(state)
    for bus in range(count):
        at, vm = 16 * np.int64(ports.pivot[bus]), state[bus, 1]
        store(out, bus, quad(0, vm * vm * inverse[at + 5], -inverse[at + 10], -inverse[at + 15]))
    zero = quad(0, 0, 0, 0)
    for k in range(len(terms)):
        near, far = ports.ends[k, 0], ports.ends[k, 1]
        n, f = 16 * np.int64(ports.pivot[near]), 16 * np.int64(ports.pivot[far])
        at = 16 * np.int64(ports.slot[k])
        aa, av, va, vv = inverse[at], inverse[at + 1], inverse[at + 4], inverse[at + 5]
        if far < near:
            av, va = va, av
        covariance = (
            quad(inverse[n], inverse[n + 1], aa, av),
            quad(inverse[n + 1], inverse[n + 5], va, vv),
            quad(aa, va, inverse[f], inverse[f + 1]),
            quad(av, vv, inverse[f + 1], inverse[f + 5]),
        )
        pf, qf, pt, qt = _derivatives(terms, k)
        forms = _form(zero, pf, covariance), _form(zero, qf, covariance)
        store(out, count + k, sums(*forms, _form(zero, pt, covariance), _form(zero, qt, covariance)))


@inlined
def _derivatives(terms: Complexes, k: int) -> tuple[Any, Any, Any, Any]:
    """Of the branch's four flows, each by (angle from, ln V from, angle to, ln V to)."""
    ff, ft, tf, tt = terms[k, 0], terms[k, 1], terms[k, 2], terms[k, 3]
    return (
        (-ft.imag, 2 * ff.real + ft.real, ft.imag, ft.real),
        (ft.real, 2 * ff.imag + ft.imag, -ft.real, ft.imag),
        (tf.imag, tf.real, -tf.imag, 2 * tt.real + tf.real),
        (-tf.real, tf.imag, tf.real, 2 * tt.imag + tf.imag),
    )


@inlined
def _gain(w: Any, rows: Any, i: int, j: int) -> float:
    at_from = w[0] * rows[0][i] * rows[0][j] + w[1] * rows[1][i] * rows[1][j]
    return at_from + w[2] * rows[2][i] * rows[2][j] + w[3] * rows[3][i] * rows[3][j]


@inlined
def _form(zero: Any, row: Any, matrix: Any) -> Any:
    """Four numbers whose sum is row' matrix row."""
    product = add_product(add_product(zero, row[0], matrix[0]), row[1], matrix[1])
    product = add_product(add_product(product, row[2], matrix[2]), row[3], matrix[3])
    return add_product(zero, quad(row[0], row[1], row[2], row[3]), product)


@inlined
def _four(table: Floats, row: int) -> tuple[float, float, float, float]:
    at = 4 * row
    return table[np.uint64(at)], table[np.uint64(at + 1)], table[np.uint64(at + 2)], table[np.uint64(at + 3)]


@inlined
def _weights(variance: Floats, row: int) -> tuple[float, float, float, float]:
    a, b, c, d = _four(variance, row)
    return 1 / a, 1 / b, 1 / c, 1 / d


@inlined
def _scaled(number: complex, factor: float) -> complex:
    return complex(number.real * factor, number.imag * factor)
